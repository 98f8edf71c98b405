//! Routes as their sources announce them, before resolution.

use std::net::IpAddr;

use holdfast_fpm::{Discard, Encap, Family, IfIndex, NexthopId, Path, Protocol, RouteKey, TableId};
use ipnet::{IpNet, Ipv6Net};
use smart_default::SmartDefault;

macro_rules! sources {
    ($($variant:ident = $name:literal, $code:literal, $distance:literal, $protocol:literal;)*) => {
        /// Where a route is from. The order is that of zebra's listings.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Source {
            $($variant,)*
        }

        impl Source {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// As `ip protocol` and `show ip route` spell it.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The letter in `show ip route`.
            pub fn code(self) -> char {
                match self {
                    $(Self::$variant => $code,)*
                }
            }

            /// The default administrative distance. iBGP announces its own, 200.
            pub fn distance(self) -> u8 {
                match self {
                    $(Self::$variant => $distance,)*
                }
            }

            /// The number that zebra gives such a route in Linux and over FPM.
            pub fn protocol(self) -> Protocol {
                Protocol(match self {
                    $(Self::$variant => $protocol,)*
                })
            }
        }
    };
}

sources! {
    Kernel = "kernel", 'K', 0, 2;
    Connected = "connected", 'C', 0, 2;
    Static = "static", 'S', 1, 196;
    Rip = "rip", 'R', 120, 189;
    Ripng = "ripng", 'R', 120, 190;
    Ospf = "ospf", 'O', 110, 188;
    Ospf6 = "ospf6", 'O', 110, 188;
    Isis = "isis", 'I', 115, 187;
    Bgp = "bgp", 'B', 20, 186;
    Eigrp = "eigrp", 'E', 90, 192;
    Nhrp = "nhrp", 'N', 10, 191;
    Table = "table", 'T', 150, 11;
    Vnc = "vnc", 'v', 20, 11;
    Babel = "babel", 'A', 100, 42;
    Sharp = "sharp", 'D', 150, 194;
    Pbr = "pbr", 'F', 200, 195;
    Openfabric = "openfabric", 'f', 115, 197;
    Operator = "operator", 'M', 1, 11;
}

impl Source {
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| it.name() == name)
    }

    /// Linux has these routes without the RIB's help.
    pub fn is_system(self) -> bool {
        matches!(self, Self::Kernel | Self::Connected)
    }
}

/// A route with this distance is never installed, and resolves nothing.
pub const INFINITE_DISTANCE: u8 = 255;

/// What tells the candidates for one prefix apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin {
    pub source: Source,
    /// A daemon's instance, a code for a static route's distance, a connected route's interface, or
    /// the whole metric of a kernel route or an operator's.
    pub instance: u32,
}

impl Origin {
    /// The bit of `instance` that keeps the configuration's routes apart from a daemon's.
    pub(crate) const CONFIGURED: u32 = 1 << 31;
}

/// A prefix in the unicast RIB, or in the multicast one, which serves only RPF lookups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    pub multicast: bool,
    pub key: RouteKey,
}

impl From<RouteKey> for Prefix {
    fn from(key: RouteKey) -> Self {
        let multicast = false;
        Self { multicast, key }
    }
}

/// `0.0.0.0/0` or `::/0`.
pub fn default_prefix(family: Family) -> IpNet {
    match family {
        Family::Ipv4 => IpNet::default(),
        Family::Ipv6 => Ipv6Net::default().into(),
    }
}

pub fn default_route(table: TableId, family: Family) -> RouteKey {
    RouteKey::new(table, default_prefix(family))
}

/// One next hop, as announced.
#[derive(Clone, Debug, PartialEq, Eq, Hash, SmartDefault)]
pub struct Hop {
    pub gateway: Option<IpAddr>,
    /// Index 0 stands for an interface that does not exist.
    pub interface: Option<IfIndex>,
    /// Set for a hop that has neither of the above.
    pub discard: Option<Discard>,
    /// Where the gateway is looked up. Another VRF's table leaks the route.
    #[default(TableId::MAIN)]
    pub table: TableId,
    /// The gateway needs no route, only its interface.
    pub onlink: bool,
    /// From 1.
    #[default(1)]
    pub weight: u16,
    pub encap: Option<Encap>,
}

impl Hop {
    pub fn discarding(discard: Discard) -> Self {
        Self {
            discard: Some(discard),
            ..Self::default()
        }
    }

    /// The destination is a neighbour on the interface, whose VRF has this table.
    pub fn direct(interface: IfIndex, table: TableId) -> Self {
        Self {
            interface: Some(interface),
            table,
            ..Self::default()
        }
    }

    pub fn of_path(path: &Path, weight: u16) -> Self {
        Self {
            gateway: path.gateway,
            onlink: path.onlink,
            weight,
            encap: path.encap.clone(),
            ..Self::direct(path.interface, TableId::MAIN)
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    Hops(Vec<Hop>),
    /// A `nexthop-group` of the configuration. The route is inactive while there is none.
    Named(String),
    /// An operator's next-hop object, or a named group by its id.
    Object(NexthopId),
}

/// What a route carries beside its next hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub distance: u8,
    pub metric: u32,
    pub tag: u32,
    pub protocol: Protocol,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub prefix: Prefix,
    pub origin: Origin,
    pub attributes: Attributes,
    pub via: Via,
    /// Whether a gateway may resolve over other routes than connected ones.
    pub recursive: bool,
    /// A route map's `set src` overrides it.
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

impl Announcement {
    /// With the source's defaults.
    pub fn new(prefix: impl Into<Prefix>, source: Source, via: Via) -> Self {
        Self {
            prefix: prefix.into(),
            origin: Origin {
                source,
                instance: 0,
            },
            attributes: Attributes {
                distance: source.distance(),
                metric: 0,
                tag: 0,
                protocol: source.protocol(),
            },
            via,
            recursive: matches!(source, Source::Static | Source::Bgp | Source::Sharp),
            preferred_source: None,
            mtu: None,
        }
    }

    /// A route that something else put in Linux. Its metric's top byte is its distance, and its
    /// hops are taken as they are while their interfaces are up.
    pub fn from_kernel(key: RouteKey, metric: u32, hops: Vec<Hop>) -> Self {
        let mut route = Self::new(key, Source::Kernel, Via::Hops(hops));
        route.origin.instance = metric;
        route.attributes.distance = (metric >> 24) as u8;
        route.attributes.metric = metric & 0x00ff_ffff;
        route
    }
}
