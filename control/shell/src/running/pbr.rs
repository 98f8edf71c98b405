//! `pbr-map`s as text.

use std::fmt::{self, Write};

use holdfast_rib_core::{PbrAction, PbrConfig};

use super::parts::{hop_options, hop_target, line};
use crate::edit::IP_PROTOCOLS;

pub(crate) fn protocol_name(number: u8) -> String {
    let known = IP_PROTOCOLS.iter().find(|it| it.1 == number);
    known.map_or_else(|| number.to_string(), |it| it.0.into())
}

pub(super) fn write(pbr: &PbrConfig, out: &mut String) -> fmt::Result {
    if let Some([first, last]) = pbr.table_range {
        writeln!(out, "pbr table range {first} {last}\n!")?;
    }
    for (name, map) in &pbr.maps {
        for (sequence, clause) in map {
            writeln!(out, "pbr-map {name} seq {sequence}")?;
            line(out, " match src-ip", clause.source)?;
            line(out, " match dst-ip", clause.destination)?;
            let protocol = clause.ip_protocol.map(protocol_name);
            line(out, " match ip-protocol", protocol)?;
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
                None => {}
            }
            writeln!(out, "exit\n!")?;
        }
    }
    Ok(())
}
