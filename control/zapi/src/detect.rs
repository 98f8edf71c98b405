//! Telling a client's dialect from its first frames.

use crate::{Codec, Dialect, Frame, Owner, Request, RouteType};

impl Dialect {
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
}

/// The two dialects' command numbers are mostly one apart, so an add in one reads as a delete in
/// the other. No session begins with a delete.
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
