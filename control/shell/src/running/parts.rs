//! Pieces of configuration lines that several sections and shows print.

use std::fmt::{self, Write};

use holdfast_rib_core::ConfiguredHop;
use itertools::Itertools;

/// Writes `before` and the value, if there is one.
pub(crate) fn part(
    out: &mut String,
    before: &str,
    value: Option<impl fmt::Display>,
) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(out, "{before} {value}"))
}

pub(crate) fn line(
    out: &mut String,
    before: &str,
    value: Option<impl fmt::Display>,
) -> fmt::Result {
    value.map_or(Ok(()), |value| writeln!(out, "{before} {value}"))
}

pub(crate) fn hop_target(hop: &ConfiguredHop, out: &mut String) -> fmt::Result {
    part(out, "", hop.gateway)?;
    part(out, "", hop.interface.as_ref())
}

pub(crate) fn hop_options(hop: &ConfiguredHop, out: &mut String) -> fmt::Result {
    if !hop.labels.is_empty() {
        write!(out, " label {}", hop.labels.iter().format("/"))?;
    }
    part(out, " nexthop-vrf", hop.vrf.as_ref())?;
    if hop.onlink {
        out.push_str(" onlink");
    }
    part(out, " weight", hop.weight)
}
