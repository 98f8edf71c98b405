//! The whole configuration, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use holdfast_fpm::Family;
use holdfast_rib_core::{DEFAULT_VRF, RoutingConfig, VrfConfig};
use ipnet::IpNet;
use smart_default::SmartDefault;
use strum::{IntoStaticStr, VariantArray};

/// The default is what an empty file gives.
#[derive(Clone, Debug, PartialEq, Eq, SmartDefault)]
pub struct Config {
    #[default(Profile::default().new_routing())]
    pub routing: RoutingConfig,
    pub interfaces: BTreeMap<String, InterfaceConfig>,
    pub fpm: FpmConfig,
    /// `[no] ip forwarding`. Linux's setting is left alone if there is neither.
    pub ipv4_forwarding: Option<bool>,
    pub ipv6_forwarding: Option<bool>,
    /// `agentx`: run the SNMP sub-agent.
    pub agentx: bool,
    pub hostname: Option<String>,
    pub profile: Profile,
    /// By route map and sequence number, the lines that only other daemons can evaluate. They are
    /// kept so that `ip protocol` can refuse such a map.
    pub foreign_conditions: BTreeSet<(String, u16, String)>,
}

/// `frr defaults`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Profile {
    #[default]
    Traditional,
    Datacenter,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceConfig {
    pub description: Option<String>,
    /// `[no] shutdown`. The link is left as it is if there is neither.
    pub shutdown: Option<bool>,
    pub addresses: BTreeSet<Address>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// The address with its subnet's length, which is 32 if there is a peer.
    pub local: IpNet,
    /// The far end of a point-to-point link.
    pub peer: Option<IpNet>,
    pub label: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, SmartDefault)]
pub struct FpmConfig {
    pub peers: BTreeSet<SocketAddr>,
    /// The last peer was removed, which differs from never naming one.
    pub is_off: bool,
    #[default(true)]
    pub use_next_hop_groups: bool,
    #[default(true)]
    pub use_route_replace: bool,
}

impl Config {
    /// The VRF's settings, which start as the profile's.
    pub(crate) fn vrf_mut(&mut self, name: &str) -> &mut VrfConfig {
        let profile = self.profile;
        let entry = self.routing.vrfs.entry(name.into());
        entry.or_insert_with(|| profile.new_vrf())
    }
}

impl Profile {
    pub(crate) fn resolves_via_default(self) -> bool {
        self == Self::Traditional
    }

    fn new_routing(self) -> RoutingConfig {
        RoutingConfig {
            vrfs: [(DEFAULT_VRF.into(), self.new_vrf())].into(),
            ..RoutingConfig::default()
        }
    }

    pub(crate) fn new_vrf(self) -> VrfConfig {
        let mut vrf = VrfConfig::default();
        if self.resolves_via_default() {
            vrf.resolve_via_default = [Family::Ipv4, Family::Ipv6].into();
        }
        vrf
    }
}

impl Address {
    pub fn ip(&self) -> IpAddr {
        self.local.addr()
    }
}

/// As it follows `ip address`.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.peer {
            Some(peer) => write!(f, "{} peer {peer}", self.ip())?,
            None => write!(f, "{}", self.local)?,
        }
        match &self.label {
            Some(label) => write!(f, " label {label}"),
            None => Ok(()),
        }
    }
}
