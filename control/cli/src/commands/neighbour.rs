//! `holdfast neigh`: the daemon's mirror of Linux's neighbours.

use holdfast_api::{NeighbourInfo, NexthopFilter, NexthopInfo, Request, record};
use holdfast_fpm::Family;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::Record;
use crate::syntax::{Words, is_any, is_show, names};

const STATES: [&str; 10] = [
    "all",
    "permanent",
    "noarp",
    "reachable",
    "stale",
    "none",
    "incomplete",
    "delay",
    "probe",
    "failed",
];

pub fn run(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        verb if is_show(verb) => show(words, context),
        verb if is_any(verb, &["add", "change", "replace", "delete", "flush"]) => {
            Err(Error::only_from_linux("neigh", verb))
        }
        verb => Err(Error::unknown_verb(verb, "neigh")),
    }
}

fn show(mut words: Words, context: Context) -> Result {
    let (mut dev, mut within, mut states) = (None, None, Vec::new());
    while let Some(word) = words.next() {
        match word {
            "dev" => dev = Some(words.value()?),
            "nud" => states.push(words.parsed("nud state is bad", |word| {
                STATES
                    .into_iter()
                    .find(|state| state.eq_ignore_ascii_case(word))
            })?),
            "to" => within = Some(words.prefix()?),
            _ => within = Some(words.read_prefix(word)?),
        }
    }
    if let Some(name) = dev {
        // Only the daemon knows the interfaces of its namespace, and this request checks a name.
        let on_device = Request::Nexthops(record!(NexthopFilter {
            dev: Some(name.into())
        }));
        let checked = context.daemon.each(on_device, |_: NexthopInfo| Ok(()));
        checked.map_err(|error| error.naming_device(dev))?;
    }
    context
        .daemon
        .each(Request::Neighbours, |neighbour: NeighbourInfo| {
            let Some(address) = neighbour.address else {
                return Ok(());
            };
            let state = neighbour.state.to_ascii_lowercase();
            let in_wanted_state = match states.as_slice() {
                [] => !matches!(state.as_str(), "noarp" | "none"),
                states => states
                    .iter()
                    .any(|&wanted| wanted == "all" || wanted == state),
            };
            let wanted = in_wanted_state
                && words
                    .family
                    .is_none_or(|family| family == Family::of(address))
                && within.is_none_or(|prefix| prefix.contains(&address))
                && dev.is_none_or(|dev| dev == neighbour.dev);
            if !wanted {
                return Ok(());
            }
            context.output.item(|record| {
                record.bare("dst", address.to_string());
                print_neighbour(record, &neighbour, dev.is_none());
            })
        })
}

fn print_neighbour(record: &mut Record, neighbour: &NeighbourInfo, with_dev: bool) {
    if with_dev {
        record.field("dev", neighbour.dev.as_str());
    }
    if let Some(mac) = neighbour.mac {
        record.field("lladdr", names::mac(mac));
    }
    if neighbour.router {
        record.marker("router");
    }
    record.words("state", &[&neighbour.state]);
}
