//! `holdfast link`: the ports, with the fast path's counters.

use holdfast_api::{LinkInfo, Request};
use nix::net::if_::InterfaceFlags as Flags;
use serde_json::json;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::Record;
use crate::syntax::{Options, Words, is_any, is_show, names};

/// In the order of `ip link`.
const FLAGS: [(Flags, &str); 11] = [
    (Flags::IFF_LOOPBACK, "LOOPBACK"),
    (Flags::IFF_BROADCAST, "BROADCAST"),
    (Flags::IFF_POINTOPOINT, "POINTOPOINT"),
    (Flags::IFF_MULTICAST, "MULTICAST"),
    (Flags::IFF_NOARP, "NOARP"),
    (Flags::IFF_ALLMULTI, "ALLMULTI"),
    (Flags::IFF_PROMISC, "PROMISC"),
    (Flags::IFF_MASTER, "MASTER"),
    (Flags::IFF_SLAVE, "SLAVE"),
    (Flags::IFF_UP, "UP"),
    (Flags::IFF_LOWER_UP, "LOWER_UP"),
];

/// By Linux's `IF_OPER_*` number.
const STATES: [&str; 7] = [
    "UNKNOWN",
    "NOTPRESENT",
    "DOWN",
    "LOWERLAYERDOWN",
    "TESTING",
    "DORMANT",
    "UP",
];

pub fn run(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        // `ip` reads a lone `s` as `set`, which would be of no use here.
        verb if is_show(verb) => show(words, context),
        verb if is_any(verb, &["add", "set", "change", "delete"]) => {
            Err(Error::only_from_linux("link", verb))
        }
        verb => Err(Error::unknown_verb(verb, "link")),
    }
}

fn show(mut words: Words, context: Context) -> Result {
    let (mut name, mut only_up) = (None, false);
    while let Some(word) = words.next() {
        match word {
            "up" => only_up = true,
            _ if name.is_some() => return Err(Error::wrong(word, "a device is already named")),
            "dev" => name = Some(words.value()?),
            _ => name = Some(word),
        }
    }
    let mut links: Vec<LinkInfo> = context.daemon.all(Request::Links)?;
    if let Some(name) = name {
        links.retain(|link| link.name == name);
        if links.is_empty() {
            return Err(Error::Input(match nix::net::if_::if_nametoindex(name) {
                Ok(_) => format!("Device \"{name}\" is not a port of holdfastd."),
                Err(_) => format!("Device \"{name}\" does not exist."),
            }));
        }
    }
    links.retain(|link| !only_up || flags(link).contains(Flags::IFF_UP));
    for link in &links {
        (context.output).item(|record| print_link(record, link, context.options))?;
    }
    Ok(())
}

fn flags(link: &LinkInfo) -> Flags {
    Flags::from_bits_truncate(link.flags as _)
}

fn print_link(record: &mut Record, link: &LinkInfo, options: &Options) {
    let flags = flags(link);
    let no_carrier = flags.contains(Flags::IFF_UP) && !flags.contains(Flags::IFF_RUNNING);
    let set = FLAGS.iter().filter(|(flag, _)| flags.contains(*flag));
    let flag_names: Vec<_> = (no_carrier.then_some("NO-CARRIER").into_iter())
        .chain(set.map(|&(_, name)| name))
        .collect();
    let (index, name) = (link.ifindex, link.name.as_str());
    record.text(format_args!("{index}: {name}: <{}> ", flag_names.join(",")));
    record.json("ifindex", index);
    record.json("ifname", name);
    record.json("flags", flag_names);
    record.field("mtu", link.mtu);
    let state = STATES.get(usize::from(link.operstate));
    record.labelled("state", "operstate", *state.unwrap_or(&STATES[0]));
    record.labelled("port", "port_kind", &link.kind);
    record.labelled("queues", "port_queues", link.queues);

    let (address, broadcast) = (names::mac(link.mac), names::mac([0xff; 6]));
    record.text(format_args!("\n    link/ether {address} brd {broadcast}"));
    record.json("link_type", "ether");
    record.json("address", address);
    record.json("broadcast", broadcast);
    if options.details {
        record.text(format_args!("\n    {} {}", link.kind, link.mode));
    }
    record.json("port_mode", &link.mode);
    if options.statistics {
        print_counters(record, link);
    }
}

/// The fast path counts no errors of its own; their columns stay, for scripts that count columns.
fn print_counters(record: &mut Record, link: &LinkInfo) {
    let rx = [link.rx_bytes, link.rx_packets, 0, link.rx_dropped, 0, 0];
    let tx = [link.tx_bytes, link.tx_packets, 0, link.tx_dropped, 0, 0];
    let least_widths = [10, 7, 6, 7, 7, 7];
    let width = |column: usize| {
        let digits = rx[column].max(tx[column]).to_string().len();
        digits.max(least_widths[column])
    };
    for (direction, values, last) in [
        ("RX:", rx, ["missed", "mcast"]),
        ("TX:", tx, ["carrier", "collsns"]),
    ] {
        let first = width(0) - direction.len();
        record.text(format_args!("\n    {direction}{:>first$} ", "bytes"));
        for (column, title) in (1..).zip(["packets", "errors", "dropped", last[0], last[1]]) {
            record.text(format_args!("{title:>0$} ", width(column)));
        }
        record.text("\n    ");
        for (column, value) in values.iter().enumerate() {
            record.text(format_args!("{value:>0$} ", width(column)));
        }
    }
    let stats = json!({
        "rx": {
            "bytes": link.rx_bytes, "packets": link.rx_packets, "errors": 0,
            "dropped": link.rx_dropped, "over_errors": 0, "multicast": 0,
        },
        "tx": {
            "bytes": link.tx_bytes, "packets": link.tx_packets, "errors": 0,
            "dropped": link.tx_dropped, "carrier_errors": 0, "collisions": 0,
        },
    });
    record.json("stats64", stats);
}
