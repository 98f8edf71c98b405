//! The small identifiers that many messages carry.

use derive_more::Display;
use holdfast_fpm::Family;

use crate::{
    Cause,
    wire::{Reader, Wire, Writer, coded},
};

/// The interface index of a VRF's device, never its table id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Display)]
pub struct VrfId(pub u32);

impl VrfId {
    pub const DEFAULT: Self = Self(0);
    /// What a daemon sends for a VRF that it knows only by name.
    pub const UNKNOWN: Self = Self(u32::MAX);
}

coded! {
    /// An address family as routing protocols number them.
    #[derive(Default)]
    Afi as u8, "AFI" {
        /// Both IP families. Quagga's requests name none, and decode to this.
        #[default]
        Any = 0,
        Ipv4 = 1,
        Ipv6 = 2,
        L2vpn = 3,
    }
}

impl Afi {
    pub fn families(self) -> &'static [Family] {
        match self {
            Self::Any => &[Family::Ipv4, Family::Ipv6],
            Self::Ipv4 => &[Family::Ipv4],
            Self::Ipv6 => &[Family::Ipv6],
            Self::L2vpn => &[],
        }
    }
}

impl From<Family> for Afi {
    fn from(family: Family) -> Self {
        match family {
            Family::Ipv4 => Self::Ipv4,
            Family::Ipv6 => Self::Ipv6,
        }
    }
}

coded! {
    /// The kind of table within a family, in FRR's own numbering.
    Safi as u8, "SAFI" {
        Unspecified = 0,
        Unicast = 1,
        Multicast = 2,
        MplsVpn = 3,
        Encap = 4,
        Evpn = 5,
        LabeledUnicast = 6,
        Flowspec = 7,
    }
}
