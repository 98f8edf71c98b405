//! `route show` and `route summary`.

use holdfast_api::{Request, RouteFilter, RouteInfo, RouteSummary, record};
use holdfast_fpm::{Family, Protocol, TableId};

use super::print::{Omit, print_route};
use crate::commands::status;
use crate::context::Context;
use crate::error::Result;
use crate::output::Record;
use crate::syntax::{Words, abbreviates, names, parse_address};

#[derive(Debug)]
struct Selector {
    filter: RouteFilter,
    /// Any of these will do. Empty for all.
    protocols: Vec<Protocol>,
}

impl Selector {
    fn parse(mut words: Words, table: Option<TableId>) -> Result<Self> {
        let mut filter = record!(RouteFilter { table });
        let mut protocols = Vec::new();
        while let Some(word) = words.next() {
            let is = |keyword| abbreviates(word, keyword);
            match word {
                "dev" | "oif" => filter.dev = Some(words.value()?.into()),
                "held" => filter.held = true,
                "to" => {}
                // A gateway need not be of its route's family.
                "via" => {
                    let is_named = words.take_if("inet") || words.take_if("inet6");
                    filter.via = Some(match is_named {
                        true => words.parsed("invalid address", parse_address)?,
                        false => words.address()?,
                    });
                }
                _ if is("table") => {
                    let table = |word: &str| match word {
                        "all" => Some(TableId(0)),
                        _ => names::table_id(word),
                    };
                    let table = words.parsed("table id value is invalid", table)?;
                    filter.table = Some(table).filter(|&table| table != TableId(0));
                }
                _ if is("protocol") => {
                    protocols = words.parsed("invalid \"protocol\"", |word| match word {
                        "all" => Some(Vec::new()),
                        _ => names::protocols_named(word),
                    })?;
                }
                _ if is("root") => filter.root = Some(words.prefix()?),
                _ if is("match") => filter.covering = Some(words.prefix()?),
                _ if is("exact") => filter.exact = Some(words.prefix()?),
                _ => filter.exact = Some(words.read_prefix(word)?),
            }
        }
        filter.family = words.family;
        Ok(Self { filter, protocols })
    }

    /// One filter for each protocol, since the daemon's takes a single one.
    fn filters(&self) -> Vec<RouteFilter> {
        let mut filters = vec![self.filter.clone(); self.protocols.len().max(1)];
        for (filter, &protocol) in filters.iter_mut().zip(&self.protocols) {
            filter.protocol = Some(protocol);
        }
        filters
    }
}

pub fn show(words: Words, mut context: Context) -> Result {
    let mut selector = Selector::parse(words, Some(TableId::MAIN))?;
    if selector.filter.table.is_some() {
        selector.filter.family.get_or_insert(Family::Ipv4);
    }
    let dev = selector.filter.dev.as_deref();
    let omit = Omit {
        table: selector.filter.table.is_some(),
        protocol: !selector.protocols.is_empty(),
        dev: dev.is_some(),
        gateway: selector.filter.via.is_some(),
    };
    let details = context.options.details;
    let print = |record: &mut Record, route: &RouteInfo| print_route(record, route, omit, details);
    for filter in selector.filters() {
        let listed = context.list(Request::Routes(filter), |_| true, print);
        listed.map_err(|error| error.naming_device(dev))?;
    }
    Ok(())
}

pub fn summary(words: Words, context: Context) -> Result {
    let selector = Selector::parse(words, None)?;
    let mut total = RouteSummary::default();
    for filter in selector.filters() {
        let counted = context.daemon.one(Request::RouteSummary(filter));
        let part: RouteSummary =
            counted.map_err(|error| error.naming_device(selector.filter.dev.as_deref()))?;
        total.ipv4 += part.ipv4;
        total.ipv6 += part.ipv6;
        total.held += part.held;
        total.stale += part.stale;
    }
    status::print_report(&total, context)
}
