//! `show zebra fpm stats` and `show fpm counters`: the sums, and each peer's share.

use std::fmt::Write;

use serde_json::{Map, Value, json};

use super::{View, print_json};
use crate::error::Parsed;
use crate::{FpmCounters, FpmPeer};

type Reader<T> = fn(&T) -> u64;

const STATS: [(&str, Reader<FpmCounters>); 14] = [
    ("connect_calls", |it| it.connect_calls),
    ("connection_errors", |it| it.connection_errors),
    ("connection_closes", |it| it.connection_closes),
    ("read_cb_calls", |it| it.read_calls),
    ("write_calls", |it| it.write_calls),
    ("partial_writes", |it| it.partial_writes),
    ("bytes_read", |it| it.input_bytes),
    ("bytes_sent", |it| it.output_bytes),
    ("route_adds", |it| it.route_adds),
    ("route_dels", |it| it.route_dels),
    ("nexthop_adds", |it| it.nexthop_adds),
    ("nexthop_dels", |it| it.nexthop_dels),
    ("t_conn_up_starts", |it| it.copies_started),
    ("t_conn_up_finishes", |it| it.copies_finished),
];

/// The title, and the JSON key.
#[rustfmt::skip]
const COUNTERS: [(&str, &str, Reader<FpmPeer>); 10] = [
    ("Input bytes", "bytes-read", |it| it.total.input_bytes),
    ("Output bytes", "bytes-sent", |it| it.total.output_bytes),
    ("Output buffer current size", "obuf-bytes", |it| it.buffered),
    ("Output buffer peak size", "obuf-bytes-peak", |it| it.buffered_peak),
    ("Connection closes", "connection-closes", |it| it.total.connection_closes),
    ("Connection errors", "connection-errors", |it| it.total.connection_errors),
    ("Data plane items processed", "data-plane-contexts", |it| items(&it.total)),
    ("Data plane items enqueued", "data-plane-contexts-queue", |it| it.pending),
    ("Data plane items queue peak", "data-plane-contexts-queue-peak", |it| it.pending_peak),
    ("Buffer full hits", "buffer-full-hits", |it| it.total.buffer_full_hits),
];

fn items(counters: &FpmCounters) -> u64 {
    counters.route_adds + counters.route_dels + counters.nexthop_adds + counters.nexthop_dels
}

pub(super) fn stats(view: &View, out: &mut String) -> Parsed {
    let rows = |peers: &[FpmPeer]| {
        STATS.map(|(name, read)| {
            let total: u64 = peers.iter().map(|peer| read(&peer.total)).sum();
            let recent: u64 = peers.iter().map(|peer| read(&peer.last_10s)).sum();
            (name, total, recent)
        })
    };
    if view.json {
        let cell = |(name, total, recent)| (name, json!({"total": total, "last10Secs": recent}));
        return print_peers_json(view, |peers| rows(peers).map(cell).into(), out);
    }
    print_peers(view, out, |peers, out| {
        writeln!(out, "{:40} {:>10}     Last 10 secs\n", "Counter", "Total")?;
        for (name, total, recent) in rows(peers) {
            writeln!(out, "{name:40} {total:10} {recent:16}")?;
        }
        Ok(())
    })
}

pub(super) fn counters(view: &View, out: &mut String) -> Parsed {
    let rows = |peers: &[FpmPeer]| {
        COUNTERS.map(|(title, key, read)| (title, key, peers.iter().map(read).sum::<u64>()))
    };
    if view.json {
        let cell = |(_, key, value): (_, _, u64)| (key, value.into());
        return print_peers_json(view, |peers| rows(peers).map(cell).into(), out);
    }
    print_peers(view, out, |peers, out| {
        writeln!(out, "{:>30}\n{:>30}", "FPM counters", "============")?;
        for (title, _, value) in rows(peers) {
            writeln!(out, "{title:>28}: {value}")?;
        }
        Ok(())
    })
}

fn print_peers(
    view: &View,
    out: &mut String,
    table: impl Fn(&[FpmPeer], &mut String) -> Parsed,
) -> Parsed {
    let peers = &view.extras.fpm_peers;
    table(peers, out)?;
    for peer in peers {
        let state = if peer.connected { "" } else { "not " };
        writeln!(out, "\nPeer {} is {state}connected", peer.address)?;
        if peers.len() > 1 {
            table(std::slice::from_ref(peer), out)?;
        }
    }
    Ok(())
}

fn print_peers_json(
    view: &View,
    fields: impl Fn(&[FpmPeer]) -> Vec<(&'static str, Value)>,
    out: &mut String,
) -> Parsed {
    let peers = &view.extras.fpm_peers;
    let mut each = Map::new();
    for peer in peers {
        let mut own = fields(std::slice::from_ref(peer));
        own.push(("connected", peer.connected.into()));
        each.insert(peer.address.to_string(), own.into_iter().collect());
    }
    let all = fields(peers).into_iter().chain([("peers", each.into())]);
    print_json(all.collect(), out)
}
