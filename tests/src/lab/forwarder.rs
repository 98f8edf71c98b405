//! Linux or Holdfast in a router's place, so that the same steps can run through either.

use super::{Host, Lab, Network};
use crate::{FpmMode, Frr, FrrBuilder, Netns, wait_for};

/// Linux's `FIB_MULTIPATH_HASH_FIELD_*` for both addresses, the protocol and both ports.
const FIVE_TUPLE: &str = "0x37";
/// Policy 1 would take the sender's socket hash, which crosses a veth, in place of the 5-tuple.
const CUSTOM_HASH_POLICY: &str = "3";

/// Has Linux choose among equal paths by the 5-tuple.
pub(super) fn hash_five_tuple(netns: &Netns) {
    for family in ["ipv4", "ipv6"] {
        let set = |key, value| netns.sysctl(&format!("net.{family}.{key}"), value);
        set("fib_multipath_hash_fields", FIVE_TUPLE);
        set("fib_multipath_hash_policy", CUSTOM_HASH_POLICY);
    }
}

#[derive(Debug)]
pub(super) enum Forwarder {
    Linux(Network),
    Holdfast(Lab),
}

impl Forwarder {
    pub fn linux(hosts: u8) -> Self {
        let network = Network::new(hosts, None);
        hash_five_tuple(&network.router);
        Self::Linux(network)
    }

    pub fn hosts(&self) -> &[Host] {
        match self {
            Self::Linux(network) => &network.hosts,
            Self::Holdfast(lab) => &lab.hosts,
        }
    }

    /// Linux needs no FPM, and ignores the `mode`.
    pub fn frr(&self, mode: FpmMode) -> FrrBuilder {
        match self {
            Self::Linux(network) => Frr::builder(&network.router),
            Self::Holdfast(lab) => lab.frr(mode),
        }
    }

    #[track_caller]
    pub fn holdfast(&self) -> &Lab {
        match self {
            Self::Holdfast(lab) => lab,
            Self::Linux(_) => panic!("Linux forwards in this lab"),
        }
    }

    #[track_caller]
    pub fn holdfast_mut(&mut self) -> &mut Lab {
        match self {
            Self::Holdfast(lab) => lab,
            Self::Linux(_) => panic!("Linux forwards in this lab"),
        }
    }

    /// Waits until the route leads to exactly these hosts.
    #[track_caller]
    pub fn wait_for_route(&self, prefix: &str, hosts: &[u8]) {
        let router = match self {
            Self::Holdfast(lab) => return lab.wait_for_route(prefix, hosts),
            Self::Linux(network) => &network.router,
        };
        let family = if prefix.contains(':') { "-6" } else { "-4" };
        wait_for(&format!("Linux routes to hosts {hosts:?}"), || {
            let route = router.ip(&format!("{family} route show {prefix}"));
            let has_path = |number| route.contains(&format!("dev eth{number} "));
            let exact = route.matches(" dev ").count() == hosts.len();
            (exact && hosts.iter().all(has_path))
                .then_some(())
                .ok_or(route)
        });
    }
}
