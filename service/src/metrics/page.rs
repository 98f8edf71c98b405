//! The text of one scrape.

use std::fmt::Write;

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::{Family, Rendered, Samples};
use crate::text;

/// The unit of the times in `/proc`, which Linux fixes for programs.
const TICKS_A_SECOND: f64 = 100.0;

/// A name that ends in `_total` is a counter's, and any other a gauge's.
pub struct Page<'a> {
    namespace: &'a str,
    registry: prometheus::Result<Registry>,
    /// As text, since the registry's own take only single observations.
    histograms: String,
}

impl<'a> Page<'a> {
    pub fn new(namespace: &'a str) -> Self {
        let registry = Ok(Registry::new());
        Self {
            namespace,
            registry,
            histograms: String::new(),
        }
    }

    pub fn extend(&mut self, families: Vec<Family>) {
        for (name, help, Samples(label, samples)) in families {
            let samples = samples.into_iter().map(|(of, count)| ([of], count as f64));
            match label {
                Some(label) => self.add(name, help, [label], samples),
                None => self.add_one(name, help, samples.map(|it| it.1).sum()),
            }
        }
    }

    pub fn add_one(&mut self, name: &str, help: &str, value: f64) {
        self.add(name, help, [], [([""; 0], value)]);
    }

    /// Samples with the same labels are summed.
    pub fn add<V: AsRef<str>, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([V; N], f64)>,
    ) {
        let Ok(registry) = &self.registry else { return };
        let options = Opts::new(name, help).namespace(self.namespace);
        let escape = |values: [V; N]| values.map(|it| text::escape(it.as_ref()).to_string());
        let samples = (samples.into_iter()).map(|(values, number)| (escape(values), number));
        let registered = if name.ends_with("_total") {
            CounterVec::new(options, &labels).and_then(|family| {
                samples.for_each(|(values, count)| family.with_label_values(&values).inc_by(count));
                registry.register(Box::new(family))
            })
        } else {
            GaugeVec::new(options, &labels).and_then(|family| {
                samples.for_each(|(values, level)| family.with_label_values(&values).add(level));
                registry.register(Box::new(family))
            })
        };
        if let Err(error) = registered {
            self.registry = Err(error);
        }
    }

    /// `buckets` has rising bounds, each with the count of the values up to it.
    pub fn add_histogram(
        &mut self,
        name: &str,
        help: &str,
        buckets: &[(f64, u64)],
        (count, sum): (u64, f64),
    ) {
        let (name, out) = (format!("{}_{name}", self.namespace), &mut self.histograms);
        // Writing to a string cannot fail.
        let _ = writeln!(out, "# HELP {name} {help}\n# TYPE {name} histogram");
        for (bound, count) in buckets.iter().filter(|it| it.0.is_finite()) {
            let _ = writeln!(out, "{name}_bucket{{le=\"{bound}\"}} {count}");
        }
        let _ = writeln!(out, "{name}_bucket{{le=\"+Inf\"}} {count}");
        let _ = writeln!(out, "{name}_sum {sum}\n{name}_count {count}");
    }

    /// The metrics that Prometheus's clients all name alike. Without `/proc` there are none.
    pub fn add_process(&mut self) {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let (status, stat) = (read("/proc/self/status"), read("/proc/self/stat"));
        let bytes = |key| {
            let line = status.lines().find_map(|line| line.strip_prefix(key))?;
            Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
        };
        // The fields are numbered as in proc(5). The second is the name, which may hold spaces.
        let ticks = |field: usize| {
            let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
            fields.nth(field - 3)?.parse::<f64>().ok()
        };
        let cpu = (ticks(14).zip(ticks(15))).map(|(user, system)| (user + system) / TICKS_A_SECOND);
        let own = std::mem::replace(&mut self.namespace, "process");
        for (name, help, value) in [
            ("resident_memory_bytes", "Memory in use.", bytes("VmRSS:")),
            ("virtual_memory_bytes", "Address space.", bytes("VmSize:")),
            ("cpu_seconds_total", "User and system time.", cpu),
        ] {
            self.add(name, help, [], value.map(|value| ([""; 0], value)));
        }
        self.namespace = own;
    }

    pub fn finish(self) -> Rendered {
        Ok(TextEncoder::new().encode_to_string(&self.registry?.gather())? + &self.histograms)
    }
}
