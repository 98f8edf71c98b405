//! The settings that only a restart changes.

use super::Config;

/// Each key with its value, in a form that serves only for comparing.
pub struct RestartOnly(Vec<(&'static str, String)>);

impl RestartOnly {
    pub fn of(config: &Config) -> Self {
        let (options, fpm) = (&config.port_options, &config.fpm);
        let settings: [(_, &dyn std::fmt::Debug); _] = [
            ("fpm-listen", &config.fpm_listen),
            ("metrics-listen", &config.metrics_listen),
            ("run-dir", &config.run_dir),
            ("keep-state", &config.keep_state),
            ("while-down", &config.while_down),
            ("stall-limit", &config.stall_limit),
            ("simd", &config.simd.to_string()),
            ("eal", &options.eal_args),
            ("busy-poll", &options.busy_poll),
            ("xdp-mode", &options.xdp_mode),
            ("max-mtu", &options.max_mtu),
            ("spare-ports", &config.spare_ports),
            ("fpm.inline-weights", &fpm.dialect.inline_weights),
            ("fpm.timer-unit", &fpm.dialect.timer_unit),
            ("fpm.sweep-quiet", &fpm.sweep_quiet),
            ("fpm.sweep-limit", &fpm.sweep_limit),
            ("fpm.offload-replies", &fpm.offload_replies),
            ("limits.fpm-connections", &fpm.max_connections),
            ("limits.pins", &config.pins),
            ("icmp.rate", &config.icmp.total),
            ("icmp.rate-per-host", &config.icmp.per_host),
            // Last, as they mean nothing without ports.
            ("workers", &config.cpus),
            ("real-time", &config.real_time),
        ];
        let count = settings.len() - if config.ports.is_empty() { 2 } else { 0 };
        let settings = settings.into_iter().take(count);
        Self(settings.map(|(key, it)| (key, format!("{it:?}"))).collect())
    }

    pub fn keys_that_differ(&self, other: &Self) -> Vec<&'static str> {
        let pairs = self.0.iter().zip(&other.0);
        pairs.filter(|(a, b)| a != b).map(|(a, _)| a.0).collect()
    }
}
