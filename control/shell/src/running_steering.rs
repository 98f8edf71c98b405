//! The configuration of policy routing, label switching and SRv6 as text.

use std::fmt::{self, Write};

use holdfast_fpm::Label;
use holdfast_rib_core::{PbrAction, Segments, SidFunction, Steering};

use crate::edit::IP_PROTOCOLS;
use crate::running::{hop_options, hop_target, line, part};

pub(crate) fn protocol_name(number: u8) -> String {
    let known = IP_PROTOCOLS.iter().find(|it| it.1 == number);
    known.map_or_else(|| number.to_string(), |it| it.0.into())
}

pub(crate) fn write(steering: &Steering, out: &mut String) -> fmt::Result {
    pbr(steering, out)?;
    for (label, ways) in &steering.lsps {
        for (gateway, &outgoing) in ways {
            write!(out, "mpls lsp {label} {gateway} ")?;
            match outgoing {
                Label::IMPLICIT_NULL => writeln!(out, "implicit-null")?,
                Label::IPV4_NULL | Label::IPV6_NULL => writeln!(out, "explicit-null")?,
                _ => writeln!(out, "{outgoing}")?,
            }
        }
    }
    if !steering.lsps.is_empty() {
        writeln!(out, "!")?;
    }
    if !steering.locators.is_empty() || !steering.sids.is_empty() {
        writeln!(out, "segment-routing\n srv6")?;
        locators(steering, out)?;
        sids(steering, out)?;
        writeln!(out, " exit\nexit\n!")?;
    }
    Ok(())
}

pub(crate) fn segments(segments: &Segments, out: &mut String) -> fmt::Result {
    for (index, segment) in segments.list.iter().enumerate() {
        write!(
            out,
            "{}{segment}",
            if index == 0 { " segments " } else { "/" }
        )?;
    }
    part(
        out,
        " encap-behavior",
        segments.reduced.then_some("H_Encaps_Red"),
    )
}

fn pbr(steering: &Steering, out: &mut String) -> fmt::Result {
    if let Some([first, last]) = steering.pbr_tables {
        writeln!(out, "pbr table range {first} {last}\n!")?;
    }
    for (name, map) in &steering.pbr_maps {
        for (sequence, clause) in map {
            writeln!(out, "pbr-map {name} seq {sequence}")?;
            line(out, " match src-ip", clause.source)?;
            line(out, " match dst-ip", clause.destination)?;
            line(
                out,
                " match ip-protocol",
                clause.ip_protocol.map(protocol_name),
            )?;
            line(out, " match src-port", clause.source_port)?;
            line(out, " match dst-port", clause.destination_port)?;
            line(out, " match dscp", clause.dscp)?;
            match &clause.action {
                Some(PbrAction::Vrf(name)) => writeln!(out, " set vrf {name}")?,
                Some(PbrAction::VrfUnchanged) => writeln!(out, " set vrf unchanged")?,
                Some(PbrAction::Table(table)) => writeln!(out, " set table {table}")?,
                Some(PbrAction::Group(name)) => writeln!(out, " set nexthop-group {name}")?,
                Some(PbrAction::Blackhole) => writeln!(out, " set nexthop blackhole")?,
                Some(PbrAction::Nexthop(hop)) => {
                    out.push_str(" set nexthop");
                    hop_target(hop, out)?;
                    hop_options(hop, out)?;
                    writeln!(out)?;
                }
                _ => {}
            }
            writeln!(out, "exit\n!")?;
        }
    }
    Ok(())
}

fn locators(steering: &Steering, out: &mut String) -> fmt::Result {
    if steering.locators.is_empty() {
        return Ok(());
    }
    writeln!(out, "  locators")?;
    for (name, locator) in &steering.locators {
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

fn sids(steering: &Steering, out: &mut String) -> fmt::Result {
    if steering.sids.is_empty() {
        return Ok(());
    }
    writeln!(out, "  static-sids")?;
    for (prefix, sid) in &steering.sids {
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
