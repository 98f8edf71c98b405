//! Whole tables, a few hundred prefixes at a time.

use std::collections::VecDeque;
use std::fmt::{self, Write};

use holdfast_fpm::{Family, RouteKey, TableId};
use holdfast_rib_core::{DEFAULT_VRF, Destination, Source};
use ipnet::IpNet;
use serde_json::Value;

use super::query::Vrfs;
use super::route::{Route, label, routes_of};
use super::{View, without_nulls};
use crate::error::Parsed;

const PREFIXES_PER_CHUNK: usize = 512;
/// Ends a chunk early, for a route may have 512 paths.
const BYTES_PER_CHUNK: usize = 64 << 10;

const IPV4_CODES: &str = "\
Codes: K - kernel route, C - connected, S - static, R - RIP,
       O - OSPF, I - IS-IS, B - BGP, E - EIGRP, N - NHRP,
       T - Table, v - VNC, A - Babel, D - SHARP, F - PBR,
";
const IPV6_CODES: &str = "\
Codes: K - kernel route, C - connected, S - static, R - RIPng,
       O - OSPFv3, I - IS-IS, B - BGP, N - NHRP, T - Table,
       v - VNC, A - Babel, D - SHARP, F - PBR,
";
const COMMON_CODES: &str = "       f - OpenFabric, M - operator,
       > - selected route, * - FIB route, r - rejected, o - offload failure
";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tables {
    OfVrf,
    One(TableId),
    All,
}

impl Tables {
    pub fn list(self, view: &View) -> VecDeque<TableId> {
        let is_chosen = |&table: &TableId| view.chosen.iter().any(|it| it.0 == view.vrf_of(table));
        match self {
            Self::OfVrf => view.chosen.iter().map(|vrf| vrf.1).collect(),
            Self::One(table) => [table].into(),
            Self::All => view.rib.tables().into_iter().filter(is_chosen).collect(),
        }
    }

    /// What a table's JSON stands under, if the command is for several.
    pub fn json_key(self, view: &View, table: TableId) -> Option<String> {
        match (self, view.vrfs) {
            (Self::All, _) => Some(table.to_string()),
            (Self::OfVrf, Vrfs::All) => Some(view.vrf_of(table).into()),
            _ => None,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Filter {
    pub source: Option<Source>,
    pub tag: Option<u32>,
    pub within: Option<IpNet>,
    pub group_ids: bool,
}

#[derive(Debug)]
pub(super) struct Listing {
    family: Family,
    multicast: bool,
    tables: Tables,
    filter: Filter,
    /// The tables still to finish; `None` before the first chunk.
    remaining: Option<VecDeque<TableId>>,
    after: Option<RouteKey>,
    table_has_rows: bool,
    has_rows: bool,
}

impl Listing {
    pub fn new(family: Family, multicast: bool, tables: Tables, filter: Filter) -> Self {
        Self {
            family,
            multicast,
            tables,
            filter,
            remaining: None,
            after: None,
            table_has_rows: false,
            has_rows: false,
        }
    }

    pub fn next_chunk(&mut self, view: &View, out: &mut String) -> Parsed<bool> {
        if self.remaining.is_none() && view.json {
            out.push('{');
        }
        let remaining = self.remaining.get_or_insert_with(|| self.tables.list(view));
        let Some(&table) = remaining.front() else {
            out.push_str(if view.json { "\n}\n" } else { "" });
            return Ok(false);
        };
        let full = out.len() + BYTES_PER_CHUNK;
        let rest = (view.rib).destinations(self.multicast, table, self.family, self.after);
        for (destination, count) in rest.zip(1..) {
            self.write(view, destination, out)?;
            if count == PREFIXES_PER_CHUNK || out.len() >= full {
                self.after = Some(destination.prefix.key);
                return Ok(true);
            }
        }
        if view.json && self.table_has_rows && self.tables.json_key(view, table).is_some() {
            out.push_str("\n}");
        }
        (self.after, self.table_has_rows) = (None, false);
        self.remaining.as_mut().and_then(VecDeque::pop_front);
        Ok(true)
    }

    fn write(&mut self, view: &View, destination: Destination, out: &mut String) -> fmt::Result {
        let (key, filter) = (destination.prefix.key, &self.filter);
        if (filter.within).is_some_and(|it| !it.contains(&key.destination)) {
            return Ok(());
        }
        let routes = routes_of(destination).filter(|Route { view, .. }| {
            filter.source.is_none_or(|it| it == view.origin.source)
                && filter.tag.is_none_or(|it| it == view.attributes.tag)
        });
        let mut routes = routes.peekable();
        if routes.peek().is_none() {
            return Ok(());
        }
        if view.json {
            out.push_str(if self.has_rows { ",\n" } else { "\n" });
            if !self.table_has_rows
                && let Some(name) = self.tables.json_key(view, key.table)
            {
                writeln!(out, "{}:{{", Value::from(name))?;
            }
            let routes = without_nulls(routes.map(|route| route.json(view)).collect());
            write!(out, "\"{}\":{routes}", label(&destination))?;
        } else {
            if !self.table_has_rows {
                self.write_heading(view, key.table, out)?;
            }
            routes.try_for_each(|route| route.write_rows(view, filter.group_ids, out))?;
        }
        (self.has_rows, self.table_has_rows) = (true, true);
        Ok(())
    }

    fn write_heading(&self, view: &View, table: TableId, out: &mut String) -> fmt::Result {
        if !self.has_rows {
            out.push_str(match self.family {
                Family::Ipv4 => IPV4_CODES,
                Family::Ipv6 => IPV6_CODES,
            });
            out.push_str(COMMON_CODES);
        }
        let vrf = view.vrf_of(table);
        match self.tables {
            Tables::OfVrf if vrf == DEFAULT_VRF && *view.vrfs != Vrfs::All => writeln!(out),
            Tables::OfVrf => writeln!(out, "\nVRF {vrf}:"),
            Tables::One(_) | Tables::All => writeln!(out, "\nVRF {vrf} table {table}:"),
        }
    }
}
