//! Reading the configuration, and moving from one to the next.

use std::cell::{Ref, RefCell};
use std::net::Ipv4Addr;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, anyhow};
use holdfast_fpm::DEFAULT_PORT;
use holdfast_rib_shell::Config;
use tracing::{error, info, warn};

use crate::fpm::Peers;
use crate::linux::Linux;
use crate::report::Counter;
use crate::shared_rib::SharedRib;
use crate::snmp::SubAgent;

pub fn load(path: Option<&Path>) -> Result<Config> {
    let Some(path) = path else {
        return Ok(with_default_peer(Config::default()));
    };
    let name = path.display().to_string();
    let bytes = std::fs::read(path).map_err(|error| {
        anyhow!("cannot read {name}: {error}; give --config an frr.conf that you can read")
    })?;
    let (config, warnings) = Config::parse(&name, &bytes)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    Ok(with_default_peer(config))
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

/// Holds the running configuration, and passes changes to the parts that they concern.
pub struct Configurator {
    running: RefCell<Config>,
    rib: Rc<SharedRib>,
    linux: Rc<Linux>,
    peers: Rc<Peers>,
    snmp: Rc<SubAgent>,
    pub reloads: Counter,
    pub failed_reloads: Counter,
}

impl Configurator {
    pub fn new(
        rib: &Rc<SharedRib>,
        linux: &Rc<Linux>,
        peers: &Rc<Peers>,
        snmp: &Rc<SubAgent>,
    ) -> Self {
        Self {
            running: RefCell::default(),
            rib: Rc::clone(rib),
            linux: Rc::clone(linux),
            peers: Rc::clone(peers),
            snmp: Rc::clone(snmp),
            reloads: Counter::default(),
            failed_reloads: Counter::default(),
        }
    }

    pub fn running(&self) -> Ref<'_, Config> {
        self.running.borrow()
    }

    /// Applies the difference, and returns what Linux refused of it.
    pub fn apply(&self, config: Config) -> Vec<String> {
        let old = self.running.replace(config);
        let new = self.running();
        self.snmp.set_enabled(new.agentx);
        let mut refusals = Vec::new();
        if let Some(writer) = &self.linux.writer {
            refusals = writer.reconfigure(&old, &new, self.linux.mirror.borrow().links());
        }
        // New addresses come first, so that the routes which need them are never seen inactive.
        self.linux.catch_up();
        self.rib.borrow_mut().configure(new.routing.clone());
        self.rib.note_topology_change();
        self.peers.reconfigure(&new.fpm);
        self.rib.commit();
        refusals
    }

    pub fn reload(&self, path: Option<&Path>) {
        let Some(path) = path else {
            return warn!("SIGHUP does nothing, since there is no --config to read again");
        };
        match load(Some(path)) {
            Ok(config) => {
                self.apply(config);
                self.reloads.add(1);
                info!("reloaded {}", path.display());
            }
            Err(cause) => {
                self.failed_reloads.add(1);
                error!("{cause:#}; the running configuration is unchanged");
            }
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
