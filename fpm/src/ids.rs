//! The small identifiers that netlink messages carry.

use std::{fmt, net::IpAddr};

use serde::{Deserialize, Serialize};

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident($number:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $number);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

identifier! {
    /// The id of a next-hop object or group.
    NexthopId(u32)
}
identifier! {
    /// A Linux interface index; 0 names no interface.
    IfIndex(u32)
}
identifier! {
    /// A Linux routing table id, never a VRF id.
    TableId(u32)
}
identifier! {
    /// The origin of a route or next hop, numbered as in `/etc/iproute2/rt_protos`.
    Protocol(u8)
}

identifier! {
    /// An MPLS label, of 20 bits.
    Label(u32)
}

impl Label {
    pub const IPV4_NULL: Self = Self(0);
    pub const IPV6_NULL: Self = Self(2);
    /// Stands for no label at all, and never appears in a packet.
    pub const IMPLICIT_NULL: Self = Self(3);
}

impl TableId {
    pub const MAIN: Self = Self(254);
    pub const LOCAL: Self = Self(255);
}

impl Protocol {
    /// Also what zebra uses for connected and local routes.
    pub const KERNEL: Self = Self(2);
    pub const ZEBRA: Self = Self(11);
    pub const BGP: Self = Self(186);
}

/// An IP address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::Ipv4,
            IpAddr::V6(_) => Self::Ipv6,
        }
    }

    pub(crate) fn from_wire(number: u16) -> Option<Self> {
        match number {
            2 => Some(Self::Ipv4),
            10 => Some(Self::Ipv6),
            _ => None,
        }
    }

    pub(crate) fn to_wire(self) -> u8 {
        match self {
            Self::Ipv4 => 2,
            Self::Ipv6 => 10,
        }
    }
}
