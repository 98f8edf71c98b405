//! What to do with a labelled packet: the routes of family `AF_MPLS`.

use serde::{Deserialize, Serialize};

use crate::netlink::{Written, attributes, put, put_u32};
use crate::path::{decode_labels, label_stack};
use crate::route::{
    PathParts, RTA_DST, RTA_MULTIPATH, RTA_OIF, UNICAST, decode_multipath, encode_multipath,
    encode_path, split_header,
};
use crate::{
    DecodeError, Dialect, EncodeError, Label, Message, Protocol, Skipped, TableId, WeightedPath,
};

pub(crate) const AF_MPLS: u8 = 28;
const LABEL_BITS: u8 = 20;

/// It replaces any earlier route for the same label.
///
/// The label is popped. A path's [`Encap::Mpls`](crate::Encap::Mpls), if it has one, is pushed in
/// its place. A path to the loopback or to a VRF's device looks up what lies beneath.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LabelRoute {
    pub label: Label,
    pub paths: Vec<WeightedPath>,
    pub protocol: Protocol,
}

impl LabelRoute {
    pub fn new(label: Label, paths: Vec<WeightedPath>) -> Self {
        Self {
            label,
            paths,
            protocol: Protocol::ZEBRA,
        }
    }
}

pub(crate) fn decode(
    body: &[u8],
    delete: bool,
    dialect: Dialect,
    skipped: &mut Skipped,
) -> Result<Message, DecodeError> {
    let (&[_, _, _, _, _, protocol, ..], rest) = split_header(body)?;
    let (mut labels, mut multipath, mut single) = (None, None, PathParts::default());
    for attribute in attributes(rest) {
        let attribute = attribute?;
        match attribute.kind {
            RTA_DST => labels = Some(decode_labels(attribute, "RTA_DST")?),
            RTA_MULTIPATH => multipath = Some(attribute.value),
            _ => single.take(attribute, skipped)?,
        }
    }
    let label = match labels.ok_or(DecodeError::Missing("RTA_DST"))?[..] {
        [label] => Label(label),
        _ => return Err(DecodeError::Invalid("a label route matches one label")),
    };
    if delete {
        return Ok(Message::DeleteLabelRoute(label));
    }
    let paths = match multipath {
        Some(paths) => decode_multipath(paths, dialect, skipped)?,
        None => vec![single.finish(0, skipped)?.weighted(1)],
    };
    Ok(Message::NewLabelRoute(LabelRoute {
        label,
        paths,
        protocol: Protocol(protocol),
    }))
}

pub(crate) fn encode_key(out: &mut Vec<u8>, label: Label, by: Protocol) -> Written {
    let table = TableId::MAIN.0 as u8;
    out.extend([
        AF_MPLS, LABEL_BITS, 0, 0, table, by.0, 0, UNICAST, 0, 0, 0, 0,
    ]);
    put(out, RTA_DST, &label_stack(&[label.0])?)
}

pub(crate) fn encode(out: &mut Vec<u8>, route: &LabelRoute, dialect: Dialect) -> Written {
    encode_key(out, route.label, route.protocol)?;
    match &route.paths[..] {
        [] => Err(EncodeError::Invalid("a label route needs a path")),
        [WeightedPath { path, weight: 1 }] if !path.onlink => {
            put_u32(out, RTA_OIF, path.interface.0)?;
            encode_path(out, path, None)
        }
        paths => encode_multipath(out, paths, None, dialect),
    }
}
