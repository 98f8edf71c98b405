//! `show ip route summary`, counted a few thousand prefixes at a time.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

use holdfast_fpm::{Family, RouteKey, TableId};
use holdfast_rib_core::Source;
use serde_json::{Map, Value, json};

use super::listing::Tables;
use super::route::routes_of;
use super::{View, print_json};
use crate::error::Parsed;

const PREFIXES_PER_CHUNK: usize = 4096;
/// The RIB tells iBGP from eBGP only by distance.
const IBGP_DISTANCE: u8 = 200;

#[derive(Debug, Default)]
struct Tally {
    rib: u64,
    fib: u64,
    offloaded: u64,
}

#[derive(Debug)]
pub(super) struct Summary {
    family: Family,
    tables: Tables,
    /// The tables still to finish; `None` before the first chunk.
    remaining: Option<VecDeque<TableId>>,
    after: Option<RouteKey>,
    tallies: BTreeMap<(Source, &'static str), Tally>,
    json: Map<String, Value>,
}

impl Summary {
    pub fn new(family: Family, tables: Tables) -> Self {
        Self {
            family,
            tables,
            remaining: None,
            after: None,
            tallies: BTreeMap::new(),
            json: Map::new(),
        }
    }

    pub fn next_chunk(&mut self, view: &View, out: &mut String) -> Parsed<bool> {
        let remaining = self.remaining.get_or_insert_with(|| self.tables.list(view));
        let Some(&table) = remaining.front() else {
            if view.json {
                print_json(std::mem::take(&mut self.json).into(), out)?;
            }
            return Ok(false);
        };
        let rest = (view.rib).destinations(false, table, self.family, self.after.take());
        for (destination, count) in rest.zip(1..) {
            for route in routes_of(destination) {
                let source = route.view.origin.source;
                let name = match (source, route.view.attributes.distance) {
                    (Source::Bgp, IBGP_DISTANCE) => "ibgp",
                    (Source::Bgp, _) => "ebgp",
                    _ => source.name(),
                };
                let tally = self.tallies.entry((source, name)).or_default();
                tally.rib += 1;
                tally.fib += u64::from(route.view.selected && route.is_installed());
                tally.offloaded += u64::from(route.is_offloaded());
            }
            if count == PREFIXES_PER_CHUNK {
                self.after = Some(destination.prefix.key);
                return Ok(true);
            }
        }
        remaining.pop_front();
        self.finish_table(view, table, out).map(|()| true)
    }

    fn finish_table(&mut self, view: &View, table: TableId, out: &mut String) -> Parsed {
        let tallies = std::mem::take(&mut self.tallies);
        let rib: u64 = tallies.values().map(|tally| tally.rib).sum();
        let fib: u64 = tallies.values().map(|tally| tally.fib).sum();
        if view.json {
            let routes = tallies.iter().map(|((_, name), it)| {
                json!({"fib": it.fib, "rib": it.rib, "fibOffLoaded": it.offloaded, "type": name})
            });
            let fields = [
                ("routes".to_owned(), routes.collect()),
                ("routesTotal".to_owned(), rib.into()),
                ("routesTotalFib".to_owned(), fib.into()),
            ];
            match self.tables.json_key(view, table) {
                Some(key) => drop(self.json.insert(key, Map::from_iter(fields).into())),
                None => self.json.extend(fields),
            }
            return Ok(());
        }
        let vrf = view.vrf_of(table);
        write!(
            out,
            "Route Source         Routes               FIB  (vrf {vrf}"
        )?;
        match self.tables {
            Tables::OfVrf => writeln!(out, ")")?,
            Tables::One(_) | Tables::All => writeln!(out, ", table {table})")?,
        }
        for ((_, name), tally) in &tallies {
            writeln!(out, "{name:20} {:<20} {}", tally.rib, tally.fib)?;
        }
        Ok(writeln!(out, "------\n{:20} {rib:<20} {fib}\n", "Totals")?)
    }
}
