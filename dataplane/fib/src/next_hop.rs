//! Where a route sends its packets, as the RIB said it.

use std::net::{IpAddr, Ipv6Addr};

use holdfast_fpm::{Behaviour, Discard, Encap, Endpoint, IfIndex, Label, MicroSid, Path, TableId};
use serde::{Deserialize, Serialize};

use crate::NeighbourKey;

/// Linux's numbers for H.Encaps and H.Encaps.Red.
const ENCAPSULATE: u32 = 1;
const ENCAPSULATE_REDUCED: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NextHop {
    Path(Path),
    Discard(Discard),
    /// To the router itself.
    Local,
}

/// Where a path's packets go after its [`EncapAction`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlet {
    /// With the gateway, unless the destination is on the link.
    Interface(IfIndex, Option<IpAddr>),
    /// To another lookup. The path's interface then plays no part.
    Table(TableId),
}

impl Outlet {
    pub fn of(path: &Path) -> Self {
        let endpoint = path.encap.as_ref().and_then(Endpoint::of);
        match (&path.encap, endpoint.map(|it| it.behaviour)) {
            // An IPv4 gateway is zebra's placeholder for an IPv6 one.
            (Some(Encap::Seg6 { .. }), _) if path.gateway.is_none_or(|it| it.is_ipv4()) => {
                Self::Table(TableId::MAIN)
            }
            (_, Some(Behaviour::EndX(to, on))) if on.is_some() || to.is_unicast_link_local() => {
                Self::Interface(on.unwrap_or(path.interface), Some(to.into()))
            }
            (_, Some(Behaviour::EndDt4(id) | Behaviour::EndDt6(id) | Behaviour::EndDt46(id))) => {
                Self::Table(id)
            }
            (_, Some(_)) => Self::Table(TableId::MAIN),
            _ => Self::Interface(path.interface, path.gateway),
        }
    }
}

impl NextHop {
    /// Members are the same if this is: `onlink` changes nothing about where packets go.
    pub fn content(&self) -> Self {
        let mut content = self.clone();
        if let Self::Path(path) = &mut content {
            path.onlink = false;
        }
        content
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Path(path) => Some(path),
            _ => None,
        }
    }

    pub fn outlet(&self) -> Option<Outlet> {
        self.path().map(Outlet::of)
    }

    pub(crate) fn neighbour(&self) -> Option<NeighbourKey> {
        match self.outlet()? {
            Outlet::Interface(interface, gateway) => Some(NeighbourKey::new(interface, gateway?)),
            Outlet::Table(_) => None,
        }
    }

    /// Whether workers can apply its encapsulation. If not, it drops its packets.
    pub fn is_supported(&self) -> bool {
        self.encap_action().is_ok()
    }

    pub(crate) fn encap_action(&self) -> Result<Option<EncapAction>, Unsupported> {
        let encap = self.path().and_then(|path| path.encap.as_ref());
        encap.map_or(Ok(None), EncapAction::of)
    }
}

/// What a next hop does to a packet's headers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EncapAction {
    /// Outermost first. Without a TTL the labels take the packet's.
    PushLabels { labels: Vec<u32>, ttl: Option<u8> },
    /// H.Encaps. If `reduced`, the routing header leaves out the first segment.
    Srv6Encapsulate {
        segments: Vec<Ipv6Addr>,
        reduced: bool,
    },
    /// End and End.X. The packet goes on to its next segment: by this next hop, or else by the
    /// route to `toward`, or else by the route to that segment.
    Srv6End {
        micro_sid: Option<MicroSid>,
        pops_header: bool,
        toward: Option<Ipv6Addr>,
    },
    /// End.DT4, End.DT6 and End.DT46, with the families that may be inside.
    Srv6Decapsulate { ipv4: bool, ipv6: bool },
}

pub(crate) struct Unsupported;

impl EncapAction {
    pub const MAX_LABELS: usize = 30;
    pub const MAX_SEGMENTS: usize = 16;

    fn of(encap: &Encap) -> Result<Option<Self>, Unsupported> {
        Ok(Some(match encap {
            Encap::Mpls { labels, ttl } => {
                let (mut labels, ttl) = (labels.clone(), ttl.filter(|&ttl| ttl > 0));
                labels.retain(|&label| label != Label::IMPLICIT_NULL.0);
                match labels.len() {
                    0 => return Ok(None),
                    1..=Self::MAX_LABELS => Self::PushLabels { labels, ttl },
                    _ => return Err(Unsupported),
                }
            }
            Encap::Seg6 {
                mode: mode @ (ENCAPSULATE | ENCAPSULATE_REDUCED),
                segments,
            } if (1..=Self::MAX_SEGMENTS).contains(&segments.len()) => Self::Srv6Encapsulate {
                segments: segments.clone(),
                reduced: *mode == ENCAPSULATE_REDUCED,
            },
            _ => {
                let endpoint = Endpoint::of(encap).ok_or(Unsupported)?;
                let end = |toward| Self::Srv6End {
                    micro_sid: endpoint.micro_sid,
                    pops_header: endpoint.pops_header,
                    toward,
                };
                let decapsulate = |ipv4, ipv6| Self::Srv6Decapsulate { ipv4, ipv6 };
                match endpoint.behaviour {
                    Behaviour::End => end(None),
                    Behaviour::EndX(neighbour, _) => end(Some(neighbour)),
                    Behaviour::EndDt4(_) => decapsulate(true, false),
                    Behaviour::EndDt6(_) => decapsulate(false, true),
                    Behaviour::EndDt46(_) => decapsulate(true, true),
                    _ => return Err(Unsupported),
                }
            }
        }))
    }
}
