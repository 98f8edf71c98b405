//! The three dialects, and how to tell them apart.

use std::fmt;

use crate::{Codec, Frame, Owner, Request, RouteType};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// Version 6 as FRR 8.4 speaks it.
    Frr8,
    /// Version 6 as FRR 10.3 speaks it.
    Frr10,
    /// Quagga's version 3, as GoBGP speaks it.
    Quagga,
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Frr8, Self::Frr10, Self::Quagga];

    pub fn version(self) -> u8 {
        match self {
            Self::Frr8 | Self::Frr10 => 6,
            Self::Quagga => 3,
        }
    }

    /// The dialect of a client that opens with `frame`.
    ///
    /// `None` means that the frame could open a session in both FRR dialects, as the request for
    /// interfaces can, or in neither. The next frame may tell.
    pub fn detect(frame: &Frame<'_>) -> Option<Self> {
        if frame.version == Self::Quagga.version() {
            return Some(Self::Quagga);
        }
        let opening = |dialect| {
            Codec::new(dialect)
                .decode_request(frame)
                .ok()
                .filter(can_open)
        };
        match (opening(Self::Frr8), opening(Self::Frr10)) {
            (Some(_), None) => Some(Self::Frr8),
            (None, Some(_)) => Some(Self::Frr10),
            // The blocking connect of 8.4 has the number of 10.3's other one, which is bgpd's.
            (Some(_), Some(Request::LabelManagerConnectAsync(Owner { route_type, .. }))) => {
                Some(if route_type == RouteType::Bgp {
                    Self::Frr10
                } else {
                    Self::Frr8
                })
            }
            _ => None,
        }
    }

    /// This dialect's entry in a table laid out like [`Self::ALL`].
    pub(crate) fn pick<T>(self, [frr8, frr10, quagga]: [T; 3]) -> T {
        match self {
            Self::Frr8 => frr8,
            Self::Frr10 => frr10,
            Self::Quagga => quagga,
        }
    }
}

/// The numbers are mostly one apart, so what adds in one dialect undoes in the other, and no
/// session begins by undoing.
fn can_open(request: &Request) -> bool {
    !matches!(
        request,
        Request::Unknown { .. }
            | Request::Unneeded { .. }
            | Request::RouterIdUnsubscribe(_)
            | Request::RouteDelete(_)
            | Request::RedistributeDelete(_)
            | Request::RedistributeDefaultDelete(_)
            | Request::NexthopUnregister(_)
            | Request::GroupDelete(_)
            | Request::LabelsDelete(_)
            | Request::RuleDelete(_)
            | Request::AdvertisementsDisable(_)
            | Request::VrfUnregister
    )
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.pick(["FRR 8.4", "FRR 10.3", "Quagga"]))
    }
}
