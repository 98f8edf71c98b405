//! What a member does with its packets, and what its encapsulation makes of that.

use std::net::IpAddr;

use holdfast_fpm::{Behaviour, Discard, Encap, Endpoint, IfIndex, Label, Path, TableId};
use serde::{Deserialize, Serialize};

use crate::{NeighbourKey, Treatment};

/// Linux's numbers for H.Encaps and H.Encaps.Red.
const ENCAPSULATE: u32 = 1;
const ENCAPSULATE_REDUCED: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Way {
    Path(Path),
    Discard(Discard),
    /// To the router itself.
    Local,
}

/// Where a path's packets go once they have had their treatment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outlet {
    /// With the gateway, unless the destination is on the link.
    Link(IfIndex, Option<IpAddr>),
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
                Self::Link(on.unwrap_or(path.interface), Some(to.into()))
            }
            (_, Some(Behaviour::EndDt4(id) | Behaviour::EndDt6(id) | Behaviour::EndDt46(id))) => {
                Self::Table(id)
            }
            (_, Some(_)) => Self::Table(TableId::MAIN),
            _ => Self::Link(path.interface, path.gateway),
        }
    }
}

impl Way {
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

    pub(crate) fn interface(&self) -> Option<IfIndex> {
        match self.outlet()? {
            Outlet::Link(interface, _) => Some(interface),
            Outlet::Table(_) => None,
        }
    }

    pub(crate) fn neighbour(&self) -> Option<NeighbourKey> {
        match self.outlet()? {
            Outlet::Link(interface, gateway) => Some(NeighbourKey::new(interface, gateway?)),
            Outlet::Table(_) => None,
        }
    }

    /// Whether workers can apply its encapsulation. If not, it drops its packets.
    pub fn is_supported(&self) -> bool {
        self.treatment().is_some()
    }

    /// The words of its [`Treatment`], which are none for a plain path.
    pub(crate) fn treatment(&self) -> Option<Vec<u64>> {
        let Some(encap) = self.path().and_then(|path| path.encap.as_ref()) else {
            return Some(Vec::new());
        };
        match encap {
            Encap::Mpls { labels, ttl } => {
                let labels = labels
                    .iter()
                    .copied()
                    .filter(|&it| it != Label::IMPLICIT_NULL.0);
                match labels.clone().count() {
                    0 => Some(Vec::new()),
                    1..=Treatment::MAX_LABELS => Some(Treatment::push(labels, *ttl)),
                    _ => None,
                }
            }
            Encap::Seg6 {
                mode: mode @ (ENCAPSULATE | ENCAPSULATE_REDUCED),
                segments,
            } if (1..=Treatment::MAX_SEGMENTS).contains(&segments.len()) => Some(
                Treatment::encapsulate(segments, *mode == ENCAPSULATE_REDUCED),
            ),
            _ => {
                let endpoint = Endpoint::of(encap)?;
                let end = |toward| Treatment::end(endpoint.micro_sid, endpoint.pops_header, toward);
                Some(match endpoint.behaviour {
                    Behaviour::End => end(None),
                    Behaviour::EndX(neighbour, _) => end(Some(neighbour)),
                    Behaviour::EndDt4(_) => Treatment::decapsulate(true, false),
                    Behaviour::EndDt6(_) => Treatment::decapsulate(false, true),
                    Behaviour::EndDt46(_) => Treatment::decapsulate(true, true),
                    _ => return None,
                })
            }
        }
    }
}
