//! The part of the configuration that routing depends on, as plain data.

mod pbr;
mod srv6;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use holdfast_fpm::{Discard, Family, Label, Resilience, TableId};
use ipnet::{IpNet, Ipv6Net};
use strum::{IntoStaticStr, VariantArray};

use crate::Source;
pub use pbr::*;
pub use srv6::*;

pub const DEFAULT_VRF: &str = "default";
pub const DEFAULT_KEEP: Duration = Duration::from_secs(180);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RoutingConfig {
    /// By name, [`DEFAULT_VRF`] included.
    pub vrfs: BTreeMap<String, VrfConfig>,
    /// By interface name. It applies only to a VRF that has a `table` and no Linux device.
    pub interface_vrfs: BTreeMap<String, String>,
    pub prefix_lists: BTreeMap<(Family, String), PrefixList>,
    pub route_maps: BTreeMap<String, RouteMap>,
    pub nexthop_groups: BTreeMap<String, NexthopGroup>,
    /// How long an unused group keeps its id; [`DEFAULT_KEEP`] if unset.
    pub nexthop_group_keep: Option<Duration>,
    /// [`RpfMode::MribThenUrib`] if unset.
    pub rpf_mode: Option<RpfMode>,
    pub pbr: PbrConfig,
    /// `mpls lsp`: by incoming label and gateway, the outgoing label.
    pub lsps: BTreeMap<Label, BTreeMap<IpAddr, Label>>,
    pub srv6: Srv6Config,
}

/// A VRF's routes wait until Linux has a VRF device of its name, unless `table` is set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VrfConfig {
    pub table: Option<TableId>,
    pub static_routes: BTreeSet<StaticRoute>,
    /// The families in which a gateway may resolve over the default route.
    pub resolve_via_default: BTreeSet<Family>,
    /// `ip protocol SOURCE route-map NAME`, where `None` is `any`.
    pub protocol_maps: BTreeMap<(Family, Option<Source>), String>,
    pub router_id: Option<Ipv4Addr>,
    pub ipv6_router_id: Option<Ipv6Addr>,
}

/// One line. Lines that agree up to and including `distance` are the hops of one route, which
/// takes the highest of their tags.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StaticRoute {
    /// `ip mroute`.
    pub multicast: bool,
    /// In place of the VRF's own table. Gateways still resolve in the VRF's.
    pub table: Option<TableId>,
    pub destination: IpNet,
    pub source: Option<Ipv6Net>,
    pub distance: u8,
    pub via: StaticVia,
    pub tag: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StaticVia {
    Hop(ConfiguredHop),
    Blackhole,
    /// The same as a blackhole but for its spelling.
    Null0,
    Reject,
    /// A `nexthop-group`, which overrides the route's other lines.
    Group(String),
}

impl StaticVia {
    pub(crate) fn discard(&self) -> Option<Discard> {
        match self {
            Self::Blackhole | Self::Null0 => Some(Discard::Blackhole),
            Self::Reject => Some(Discard::Unreachable),
            Self::Hop(_) | Self::Group(_) => None,
        }
    }
}

/// It has a gateway, an interface, or both.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConfiguredHop {
    pub gateway: Option<IpAddr>,
    pub interface: Option<String>,
    pub onlink: bool,
    /// Outermost first. Label 3, implicit null, pushes nothing.
    pub labels: Vec<u32>,
    /// `nexthop-vrf`.
    pub vrf: Option<String>,
    pub weight: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NexthopGroup {
    pub hops: BTreeSet<ConfiguredHop>,
    /// It must have a bucket count.
    pub resilience: Option<Resilience>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixList {
    pub description: Option<String>,
    /// By sequence number. The first match decides, no match denies, and an empty list permits.
    pub entries: BTreeMap<u32, PrefixRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixRule {
    pub permit: bool,
    /// `None` is `any`.
    pub prefix: Option<IpNet>,
    pub ge: Option<u8>,
    pub le: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteMap {
    /// By sequence number. The first match decides, and no match denies, as does a missing map.
    pub clauses: BTreeMap<u16, Clause>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clause {
    pub permit: bool,
    pub description: Option<String>,
    /// All must hold.
    pub matches: BTreeSet<Match>,
    pub set_source: Option<IpAddr>,
    /// After a permit, go on to the first clause from this number, or to the next one for `None`.
    pub on_match: Option<Option<u16>>,
}

/// A route map is applied to each next hop of a route.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Match {
    /// `match ip address prefix-list`. A list that does not exist matches nothing.
    PrefixList(Family, String),
    PrefixLength(Family, u8),
    Tag(u32),
    SourceProtocol(Source),
    /// `match ip next-hop prefix-list`.
    NexthopList(Family, String),
    NexthopAddress(IpAddr),
    Interface(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum RpfMode {
    UribOnly,
    MribOnly,
    MribThenUrib,
    LowerDistance,
    LongerPrefix,
}
