//! Reading the configuration, and moving from one to the next.

use std::net::Ipv4Addr;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, anyhow};
use holdfast_fpm::DEFAULT_PORT;
use holdfast_rib_shell::{Config, Services};
use tracing::{error, info, warn};

use crate::daemon::Daemon;
use crate::{fpm, kernel};

pub fn load(path: Option<&Path>) -> Result<(Config, Services)> {
    let mut services = Services::default();
    let Some(path) = path else {
        return Ok((with_default_peer(Config::default()), services));
    };
    let name = path.display().to_string();
    let bytes = std::fs::read(path).map_err(|error| {
        anyhow!("cannot read {name}: {error}; give --config an frr.conf that you can read")
    })?;
    let (config, warnings) = services.parse(&name, &bytes)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    Ok((with_default_peer(config), services))
}

/// A file that neither names an FPM server nor says that there is none gets the local holdfastd.
fn with_default_peer(mut config: Config) -> Config {
    if config.fpm.peers.is_empty() && !config.fpm.is_off {
        config
            .fpm
            .peers
            .insert((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
    }
    config
}

/// Applies the difference, and returns what Linux refused of it.
pub fn apply(daemon: &Rc<Daemon>, config: Config, services: Services) -> Vec<String> {
    daemon.rib.borrow_mut().index_selected(services.agentx);
    let steering = services.steering.clone();
    daemon.services.send_replace(services);
    let old = daemon.config.replace(config);
    let new = daemon.config.borrow();
    let mut refusals = Vec::new();
    if let Some(linux) = &daemon.linux {
        refusals = linux.reconfigure(&old, &new, &daemon.mirror.borrow().links);
    }
    // New addresses come first, so that the routes which need them are never seen inactive.
    kernel::catch_up(daemon);
    daemon.rib.borrow_mut().configure(new.routing.clone());
    daemon.rib.borrow_mut().steer(steering);
    daemon.zapi.note_topology_change();
    fpm::reconfigure(daemon, &new.fpm);
    daemon.commit();
    refusals
}

pub fn reload(daemon: &Rc<Daemon>) {
    let Some(path) = &daemon.arguments.config else {
        return warn!("SIGHUP does nothing, since there is no --config to read again");
    };
    match load(Some(path)) {
        Ok((config, services)) => {
            apply(daemon, config, services);
            daemon.counters.reloads.add(1);
            info!("reloaded {}", path.display());
        }
        Err(cause) => {
            daemon.counters.failed_reloads.add(1);
            error!("{cause:#}; the running configuration is unchanged");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_local_dataplane_is_fed_unless_the_file_says_otherwise() {
        let peers = |text: &str| {
            let (config, _) = Config::parse("test", text.as_bytes()).unwrap();
            let peers = with_default_peer(config).fpm.peers;
            peers.iter().map(ToString::to_string).collect::<Vec<_>>()
        };
        assert_eq!(peers("no fpm use-next-hop-groups\n"), ["127.0.0.1:2620"]);
        assert_eq!(peers("fpm address 192.0.2.1 port 7\n"), ["192.0.2.1:7"]);
        assert_eq!(peers("\u{feff}no fpm address\r\n"), [""; 0]);
    }
}
