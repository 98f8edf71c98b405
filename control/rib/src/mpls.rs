//! From `mpls lsp` lines to label routes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use holdfast_fpm::{Encap, Label};

use crate::{Hop, Origin, Source};

pub const LSP_ORIGIN: Origin = Origin {
    source: Source::Static,
    instance: Origin::CONFIGURED,
};

/// `paths` has the outgoing label of each gateway.
pub fn lsp_hops(paths: &BTreeMap<IpAddr, Label>) -> Vec<Hop> {
    let hops = paths.iter().map(|(&gateway, &out)| Hop {
        gateway: Some(gateway),
        encap: (out != Label::IMPLICIT_NULL).then(|| Encap::Mpls {
            labels: vec![out.0],
            ttl: None,
        }),
        ..Hop::default()
    });
    hops.collect()
}
