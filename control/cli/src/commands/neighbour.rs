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

fn state_named(word: &str) -> Option<&'static str> {
    STATES.into_iter().find(|it| it.eq_ignore_ascii_case(word))
}

fn show(mut words: Words, mut context: Context) -> Result {
    let (mut dev, mut within, mut states) = (None, None, Vec::new());
    while let Some(word) = words.next() {
        match word {
            "dev" => dev = Some(words.value()?),
            "nud" => states.push(words.parsed("nud state is bad", state_named)?),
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
    let is_wanted = |neighbour: &NeighbourInfo| {
        let Some(address) = neighbour.address else {
            return false;
        };
        let state = neighbour.state.to_ascii_lowercase();
        let in_wanted_state = match states.as_slice() {
            [] => !matches!(state.as_str(), "noarp" | "none"),
            states => states.contains(&"all") || states.contains(&state.as_str()),
        };
        in_wanted_state
            && words.family.is_none_or(|it| it == Family::of(address))
            && within.is_none_or(|prefix| prefix.contains(&address))
            && dev.is_none_or(|dev| dev == neighbour.dev)
    };
    context.list(Request::Neighbours, is_wanted, |record, neighbour| {
        print_neighbour(record, neighbour, dev.is_none());
    })
}

fn print_neighbour(record: &mut Record, neighbour: &NeighbourInfo, with_dev: bool) {
    if let Some(address) = neighbour.address {
        record.bare("dst", address);
    }
    if with_dev {
        record.field("dev", &neighbour.dev);
    }
    record.optional("lladdr", neighbour.mac.map(names::mac));
    if neighbour.router {
        record.marker("router");
    }
    record.words("state", &[&neighbour.state]);
}
