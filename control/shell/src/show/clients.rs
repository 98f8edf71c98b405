//! `show zebra client`.

use std::fmt::Write;
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::{Uptime, print_json};
use crate::error::Parsed;

/// A routing daemon's connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ZapiClient {
    pub protocol: String,
    pub instance: u16,
    pub session: u32,
    pub pid: Option<i32>,
    pub dialect: Option<String>,
    pub connected_for: Duration,
    pub vrfs: Vec<String>,
    /// Routes announced and deleted, for IPv4 and for IPv6.
    pub routes: [[u64; 2]; 2],
    pub redistributed: usize,
    pub tracked: usize,
    pub received: u64,
    pub sent: u64,
    pub unknown: u64,
    pub refused: u64,
    pub unsent_bytes: usize,
    pub route_notices: bool,
    /// The longest graceful-restart time among its VRFs.
    pub stale_seconds: u32,
}

impl ZapiClient {
    fn name(&self) -> String {
        match self.instance {
            0 => self.protocol.clone(),
            instance => format!("{}[{instance}]", self.protocol),
        }
    }

    /// The title, the JSON key and the value.
    #[rustfmt::skip]
    fn rows(&self) -> [(&'static str, &'static str, Value); 19] {
        let [[ipv4_added, ipv4_deleted], [ipv6_added, ipv6_deleted]] = self.routes;
        [
            ("Instance", "instance", json!(self.instance)),
            ("Session", "sessionId", json!(self.session)),
            ("Process", "pid", json!(self.pid)),
            ("Dialect", "dialect", json!(self.dialect)),
            ("Connect Time", "connectTime", json!(Uptime(self.connected_for).to_string())),
            ("VRFs", "vrfs", json!(self.vrfs)),
            ("Route notices", "routeNotices", json!(self.route_notices)),
            ("Stale time", "staleSeconds", json!(self.stale_seconds)),
            ("IPv4 adds", "ipv4Adds", json!(ipv4_added)),
            ("IPv4 deletes", "ipv4Deletes", json!(ipv4_deleted)),
            ("IPv6 adds", "ipv6Adds", json!(ipv6_added)),
            ("IPv6 deletes", "ipv6Deletes", json!(ipv6_deleted)),
            ("Redistributed", "redistributed", json!(self.redistributed)),
            ("Tracked", "tracked", json!(self.tracked)),
            ("Messages in", "messagesReceived", json!(self.received)),
            ("Messages out", "messagesSent", json!(self.sent)),
            ("Unknown", "unknownCommands", json!(self.unknown)),
            ("Refused", "refusedRequests", json!(self.refused)),
            ("Unsent bytes", "unsentBytes", json!(self.unsent_bytes)),
        ]
    }
}

pub(super) fn show(clients: &[ZapiClient], summary: bool, json: bool, out: &mut String) -> Parsed {
    if json {
        let mut by_protocol = Map::new();
        for client in clients {
            let fields = client.rows().into_iter().map(|row| (row.1, row.2));
            let list = by_protocol.entry(&client.protocol).or_insert(json!([]));
            if let Some(list) = list.as_array_mut() {
                list.push(fields.collect());
            }
        }
        return print_json(by_protocol.into(), out);
    }
    if summary {
        return write_summary(clients, out);
    }
    for client in clients {
        writeln!(out, "Client: {}\n{:-<24}", client.name(), "")?;
        for (title, _, value) in client.rows() {
            match value {
                Value::Null => {}
                Value::String(text) => writeln!(out, "{title}: {text}")?,
                Value::Array(_) => writeln!(out, "{title}: {}", client.vrfs.join(" "))?,
                other => writeln!(out, "{title}: {other}")?,
            }
        }
        writeln!(out)?;
    }
    Ok(())
}

fn write_summary(clients: &[ZapiClient], out: &mut String) -> Parsed {
    let mut line = |[name, time, dialect, ipv4, ipv6]: [&str; 5]| {
        writeln!(
            out,
            "{name:12} {time:>12} {dialect:>10} {ipv4:>18} {ipv6:>18}"
        )
    };
    line([
        "Name",
        "Connect Time",
        "Dialect",
        "IPv4 Routes",
        "IPv6 Routes",
    ])?;
    for client in clients {
        let [ipv4, ipv6] = (client.routes).map(|[added, deleted]| format!("{added}/{deleted}"));
        let time = Uptime(client.connected_for).to_string();
        let dialect = client.dialect.as_deref().unwrap_or("-");
        line([&client.name(), &time, dialect, &ipv4, &ipv6])?;
    }
    Ok(writeln!(
        out,
        "Routes column shows (added+updated)/deleted"
    )?)
}
