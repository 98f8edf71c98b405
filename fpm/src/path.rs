//! One way out: a gateway, an interface and an encapsulation.

use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::netlink::{Attribute, NESTED, Written, attributes, put, put_u32, put_with};
use crate::{DecodeError, EncodeError, IfIndex, Skipped};

/// `RTNH_F_ONLINK`, in the flags of a route, an inline path or a next-hop object.
pub(crate) const ONLINK: u8 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Path {
    /// May be of the other family than the route. For BGP unnumbered, zebra's inline modes send
    /// 169.254.0.1 and give Linux a permanent neighbour of that address.
    pub gateway: Option<IpAddr>,
    pub interface: IfIndex,
    pub onlink: bool,
    pub encap: Option<Encap>,
}

impl Path {
    pub fn via(gateway: IpAddr, interface: IfIndex) -> Self {
        Self {
            gateway: Some(gateway),
            ..Self::direct(interface)
        }
    }

    /// A path on which the destination itself is the neighbour.
    pub fn direct(interface: IfIndex) -> Self {
        Self {
            interface,
            ..Self::default()
        }
    }

    pub fn weighted(self, weight: u16) -> WeightedPath {
        WeightedPath { path: self, weight }
    }

    pub(crate) fn flags(&self) -> u8 {
        if self.onlink { ONLINK } else { 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct WeightedPath {
    pub path: Path,
    /// The weight itself, from 1.
    pub weight: u16,
}

/// What is wrapped around a packet that takes a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Encap {
    /// Labels to push, outermost first.
    Mpls { labels: Vec<u32>, ttl: Option<u8> },
    /// An SRv6 segment list, first hop first. `mode` is Linux's: 0 inline, 1 encap.
    Seg6 { mode: u32, segments: Vec<Ipv6Addr> },
    /// An SRv6 endpoint. `action` and the parameters' numbers are Linux's `SEG6_LOCAL_*`.
    Seg6Local {
        action: u32,
        parameters: Vec<(u16, Vec<u8>)>,
    },
    /// The VNI of an EVPN type 5 route.
    Vxlan { vni: u32 },
    /// Any other type, with its attribute's bytes.
    Other { kind: u16, payload: Vec<u8> },
}

const ENCAP_MPLS: u16 = 1;
const ENCAP_SEG6: u16 = 5;
const ENCAP_SEG6_LOCAL: u16 = 7;
const ENCAP_VXLAN: u16 = 100;

const MPLS_LABELS: u16 = 1;
const MPLS_TTL: u16 = 2;
const SEG6_HEADER: u16 = 1;
const SEG6_LOCAL_ACTION: u16 = 1;
const VXLAN_VNI: u16 = 0;

const LABEL_SHIFT: u32 = 12;
const BOTTOM_OF_STACK: u32 = 0x100;
const ROUTING_TYPE_SEGMENTS: u8 = 4;

/// An encapsulation's type and payload, which are separate attributes in either order.
#[derive(Default)]
pub(crate) struct EncapParts<'a> {
    pub kind: Option<u16>,
    pub payload: Option<&'a [u8]>,
}

impl EncapParts<'_> {
    pub fn decode(self, skipped: &mut Skipped) -> Result<Option<Encap>, DecodeError> {
        let (kind, payload) = match (self.kind, self.payload) {
            (None | Some(0), None) => return Ok(None),
            (None, Some(_)) => return Err(DecodeError::Missing("the encapsulation's type")),
            (Some(kind), payload) => (kind, payload.unwrap_or_default()),
        };
        let mut find = |wanted: &[u16]| {
            let mut found = [None; 2];
            for attribute in attributes(payload) {
                let attribute = attribute?;
                match wanted.iter().position(|&kind| kind == attribute.kind) {
                    Some(position) => found[position] = Some(attribute),
                    None => skipped.attributes += 1,
                }
            }
            let first = found[0].ok_or(DecodeError::Missing("the encapsulation's content"))?;
            Ok((first, found[1]))
        };
        Ok(Some(match kind {
            ENCAP_MPLS => {
                let (labels, ttl) = find(&[MPLS_LABELS, MPLS_TTL])?;
                decode_mpls(labels, ttl)?
            }
            ENCAP_SEG6 => decode_seg6(find(&[SEG6_HEADER])?.0)?,
            ENCAP_SEG6_LOCAL => decode_seg6_local(payload)?,
            ENCAP_VXLAN => Encap::Vxlan {
                vni: find(&[VXLAN_VNI])?.0.u32("the VNI")?,
            },
            kind => Encap::Other {
                kind,
                payload: payload.to_vec(),
            },
        }))
    }
}

pub(crate) fn decode_labels(stack: Attribute, name: &'static str) -> Result<Vec<u32>, DecodeError> {
    let (entries @ [_, ..], []) = stack.value.as_chunks() else {
        return Err(stack.wrong_length(name));
    };
    Ok(entries
        .iter()
        .map(|&entry| u32::from_be_bytes(entry) >> LABEL_SHIFT)
        .collect())
}

fn decode_mpls(stack: Attribute, ttl: Option<Attribute>) -> Result<Encap, DecodeError> {
    let ttl = ttl.map(|ttl| ttl.bytes("MPLS_IPTUNNEL_TTL")).transpose()?;
    Ok(Encap::Mpls {
        labels: decode_labels(stack, "MPLS_IPTUNNEL_DST")?,
        ttl: ttl.map(u8::from_ne_bytes),
    })
}

/// The mode, then a segment routing header (RFC 8754), which lists the last hop first.
fn decode_seg6(tunnel: Attribute) -> Result<Encap, DecodeError> {
    let wrong_length = tunnel.wrong_length("SEG6_IPTUNNEL_SRH");
    let (&mode, header) = tunnel.value.split_first_chunk().ok_or(wrong_length)?;
    let (fixed, list) = header.split_first_chunk::<8>().ok_or(wrong_length)?;
    let last_entry = usize::from(fixed[4]);
    let list = list.as_chunks::<16>().0;
    let segments = list.get(..=last_entry).ok_or(wrong_length)?;
    Ok(Encap::Seg6 {
        mode: u32::from_ne_bytes(mode),
        segments: segments.iter().rev().map(|&sid| sid.into()).collect(),
    })
}

fn decode_seg6_local(payload: &[u8]) -> Result<Encap, DecodeError> {
    let mut action = None;
    let mut parameters = Vec::new();
    for attribute in attributes(payload) {
        let attribute = attribute?;
        match attribute.kind {
            SEG6_LOCAL_ACTION => action = Some(attribute.u32("SEG6_LOCAL_ACTION")?),
            kind => parameters.push((kind, attribute.value.to_vec())),
        }
    }
    let action = action.ok_or(DecodeError::Missing("SEG6_LOCAL_ACTION"))?;
    Ok(Encap::Seg6Local { action, parameters })
}

impl Encap {
    /// Writes the two attributes, whose numbers differ between routes and next-hop objects.
    pub(crate) fn encode(&self, out: &mut Vec<u8>, type_kind: u16, payload_kind: u16) -> Written {
        let kind = match self {
            Self::Mpls { .. } => ENCAP_MPLS,
            Self::Seg6 { .. } => ENCAP_SEG6,
            Self::Seg6Local { .. } => ENCAP_SEG6_LOCAL,
            Self::Vxlan { .. } => ENCAP_VXLAN,
            Self::Other { kind, .. } => *kind,
        };
        put(out, type_kind, &kind.to_ne_bytes())?;
        put_with(out, payload_kind | NESTED, |out| match self {
            Self::Mpls { labels, ttl } => encode_mpls(out, labels, *ttl),
            Self::Seg6 { mode, segments } => encode_seg6(out, *mode, segments),
            Self::Seg6Local { action, parameters } => {
                put_u32(out, SEG6_LOCAL_ACTION, *action)?;
                parameters
                    .iter()
                    .try_for_each(|(kind, value)| put(out, *kind, value))
            }
            Self::Vxlan { vni } => put_u32(out, VXLAN_VNI, *vni),
            Self::Other { payload, .. } => {
                out.extend_from_slice(payload);
                Ok(())
            }
        })
    }
}

pub(crate) fn label_stack(labels: &[u32]) -> Result<Vec<u8>, EncodeError> {
    if labels.is_empty() || labels.iter().any(|label| label >> 20 != 0) {
        return Err(EncodeError::Invalid(
            "a label stack needs one or more 20-bit labels",
        ));
    }
    let entries = labels.iter().zip(1..).map(|(label, count)| {
        label << LABEL_SHIFT
            | if count == labels.len() {
                BOTTOM_OF_STACK
            } else {
                0
            }
    });
    Ok(entries.flat_map(u32::to_be_bytes).collect())
}

fn encode_mpls(out: &mut Vec<u8>, labels: &[u32], ttl: Option<u8>) -> Written {
    put(out, MPLS_LABELS, &label_stack(labels)?)?;
    ttl.map_or(Ok(()), |ttl| put(out, MPLS_TTL, &[ttl]))
}

fn encode_seg6(out: &mut Vec<u8>, mode: u32, segments: &[Ipv6Addr]) -> Written {
    let Ok(count @ 1..=127) = u8::try_from(segments.len()) else {
        return Err(EncodeError::Invalid(
            "a segment list holds 1 to 127 segments",
        ));
    };
    put_with(out, SEG6_HEADER, |out| {
        out.extend(mode.to_ne_bytes());
        let last = count - 1;
        out.extend([0, 2 * count, ROUTING_TYPE_SEGMENTS, last, last, 0, 0, 0]);
        out.extend(segments.iter().rev().flat_map(Ipv6Addr::octets));
        Ok(())
    })
}
