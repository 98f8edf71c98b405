//! The configuration of SRv6 as text.

use std::fmt::{self, Write};

use holdfast_rib_core::{Segments, SidFunction, Srv6Config};
use itertools::Itertools;

use super::parts::{line, part};

pub(super) fn write(srv6: &Srv6Config, out: &mut String) -> fmt::Result {
    if !srv6.locators.is_empty() || !srv6.sids.is_empty() {
        writeln!(out, "segment-routing\n srv6")?;
        locators(srv6, out)?;
        sids(srv6, out)?;
        writeln!(out, " exit\nexit\n!")?;
    }
    Ok(())
}

pub(super) fn segments(segments: &Segments, out: &mut String) -> fmt::Result {
    write!(out, " segments {}", segments.list.iter().format("/"))?;
    let behaviour = segments.reduced.then_some("H_Encaps_Red");
    part(out, " encap-behavior", behaviour)
}

fn locators(srv6: &Srv6Config, out: &mut String) -> fmt::Result {
    if srv6.locators.is_empty() {
        return Ok(());
    }
    writeln!(out, "  locators")?;
    for (name, locator) in &srv6.locators {
        writeln!(out, "   locator {name}")?;
        if let Some(prefix) = locator.prefix {
            write!(out, "    prefix {prefix}")?;
            part(out, " block-len", locator.block_bits)?;
            part(out, " node-len", locator.node_bits)?;
            part(out, " func-bits", locator.function_bits)?;
            writeln!(out)?;
        }
        line(out, "    behavior", locator.micro.then_some("usid"))?;
        line(out, "    flavor", locator.psp.then_some("psp"))?;
        writeln!(out, "   exit")?;
    }
    writeln!(out, "  exit")
}

fn sids(srv6: &Srv6Config, out: &mut String) -> fmt::Result {
    if srv6.sids.is_empty() {
        return Ok(());
    }
    writeln!(out, "  static-sids")?;
    for (prefix, sid) in &srv6.sids {
        write!(out, "   sid {prefix} locator {} behavior ", sid.locator)?;
        let [node, link, table] = match sid.micro {
            true => ["uN", "uA", "uDT"],
            false => ["End", "End.X", "End.DT"],
        };
        match &sid.function {
            SidFunction::End => writeln!(out, "{node}")?,
            SidFunction::EndX(name, to) => writeln!(out, "{link} interface {name} nexthop {to}")?,
            SidFunction::EndDt4(vrf) => writeln!(out, "{table}4 vrf {vrf}")?,
            SidFunction::EndDt6(vrf) => writeln!(out, "{table}6 vrf {vrf}")?,
            SidFunction::EndDt46(vrf) => writeln!(out, "{table}46 vrf {vrf}")?,
        }
    }
    writeln!(out, "  exit")
}
