//! Listing, counting and looking up routes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use holdfast_api::{
    Failure, FailureKind, FlowQuery, Lookup, Reply, RouteFilter, RouteInfo, RouteKind,
    RouteSummary, record,
};
use holdfast_fib::{Details, RouteView};
use holdfast_forward::Flow;
use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};
use holdfast_linux::Links;
use ipnet::IpNet;

use super::interfaces::find_device;
use super::{Answered, Replies, failure};
use crate::describe::{Describer, bare_route};
use crate::kernel::SharedMirror;
use crate::status;
use crate::writer::{Tables, Writer};

const ROUTES_A_JOB: usize = 256;

struct RouteMatcher {
    filter: RouteFilter,
    dev: Option<IfIndex>,
    links: Links,
}

impl RouteMatcher {
    fn matches_key(&self, key: &RouteKey, details: &Details) -> bool {
        let (filter, to) = (&self.filter, key.destination);
        filter.table.is_none_or(|table| table == key.table)
            && filter.family.is_none_or(|family| family == key.family())
            && filter.exact.is_none_or(|exact| exact.trunc() == to)
            && filter.root.is_none_or(|root| root.contains(&to))
            && filter.covering.is_none_or(|inner| to.contains(&inner))
            && filter.protocol.is_none_or(|it| it == details.protocol)
    }

    fn describe(&self, tables: &Tables, route: &RouteView) -> Option<RouteInfo> {
        if !self.matches_key(&route.key, &route.details) {
            return None;
        }
        let (fib, links) = (&tables.fib, &self.links);
        let mut info = Describer { fib, links }.route(route);
        info.mark = tables.hardware.route_mark(fib, route);
        let paths = || info.paths.iter();
        let by_dev = (self.dev).is_none_or(|dev| paths().any(|path| path.ifindex == dev));
        let by_via = (self.filter.via).is_none_or(|via| paths().any(|it| it.gateway == Some(via)));
        (by_dev && by_via).then_some(info)
    }

    /// One job's worth of routes, and where to go on from.
    fn next_routes(
        &self,
        tables: &Tables,
        (table, family): (TableId, Family),
        after: Option<IpNet>,
    ) -> (Vec<RouteInfo>, Option<IpNet>) {
        let mut found = Vec::new();
        let mut visit = |route: RouteView| found.extend(self.describe(tables, &route));
        let last = match self.filter.exact.or(self.filter.covering) {
            Some(prefix) if Family::of(prefix.addr()) != family => None,
            Some(prefix) if table != TableId::LOCAL => {
                let mut covering = tables.fib.routes_covering(table, prefix.trunc());
                covering.retain(|route| route.key.table == table);
                covering.sort_by_key(|route| route.key.destination);
                covering.into_iter().for_each(&mut visit);
                None
            }
            _ => (tables.fib).visit_routes((table, family), after, ROUTES_A_JOB, visit),
        };
        (found, last)
    }
}

pub async fn list(
    writer: &Writer,
    mirror: &SharedMirror,
    filter: RouteFilter,
    out: &mut Replies,
) -> Answered {
    let send = async |routes: Vec<_>| out.send(routes.into_iter().map(Reply::Route)).await;
    walk(writer, mirror, filter, send).await
}

/// Gives `take` the matching routes, a job's worth at a time.
async fn walk(
    writer: &Writer,
    mirror: &SharedMirror,
    filter: RouteFilter,
    mut take: impl AsyncFnMut(Vec<RouteInfo>) -> Answered,
) -> Answered {
    let links = mirror.links();
    let dev = find_device(&links, &filter.dev)?;
    let matcher = Arc::new(RouteMatcher { filter, dev, links });
    let filter = &matcher.filter;
    if filter.held {
        return walk_held(writer, &matcher, take).await;
    }
    let ids = match filter.table {
        Some(table) => vec![table],
        None => writer.ask(|it| it.fib.routing_tables()).await,
    };
    let families = [Family::Ipv4, Family::Ipv6].into_iter();
    for family in families.filter(|&family| filter.family.is_none_or(|it| it == family)) {
        for &table in &ids {
            let mut after = None;
            loop {
                let matcher = Arc::clone(&matcher);
                let job = move |it: &mut Tables| matcher.next_routes(it, (table, family), after);
                let (routes, last) = writer.ask(job).await;
                take(routes).await?;
                after = last;
                if after.is_none() {
                    break;
                }
            }
        }
    }
    Ok(())
}

async fn walk_held(
    writer: &Writer,
    matcher: &RouteMatcher,
    mut take: impl AsyncFnMut(Vec<RouteInfo>) -> Answered,
) -> Answered {
    let has_no_path_filter = matcher.dev.is_none() && matcher.filter.via.is_none();
    let mut after = None;
    loop {
        let job = move |it: &mut Tables| it.fib.held_routes(after).take(ROUTES_A_JOB).collect();
        let held: Vec<_> = writer.ask(job).await;
        let Some(&(last, ..)) = held.last() else {
            return Ok(());
        };
        after = Some(last);
        for (key, id, details) in held {
            if has_no_path_filter && matcher.matches_key(&key, &details) {
                let mut route = bare_route(key, Some(id), details);
                route.held = true;
                take(vec![route]).await?;
            }
        }
    }
}

pub async fn summary(
    writer: &Writer,
    mirror: &SharedMirror,
    filter: RouteFilter,
    out: &mut Replies,
) -> Answered {
    let table = filter.table;
    // The tables keep their own totals, so only a narrower filter needs a walk.
    if filter == record!(RouteFilter { table }) {
        let job = move |tables: &mut Tables| status::summary(&tables.fib, table);
        let summary = writer.ask(job).await;
        return out.send([Reply::RouteSummary(summary)]).await;
    }
    let mut summary = RouteSummary::default();
    let mut count = async |routes: Vec<RouteInfo>| {
        for route in routes {
            let Some(key) = route.key.filter(|key| key.table != TableId::LOCAL) else {
                continue;
            };
            summary.stale += u64::from(route.stale);
            match key.family() {
                _ if route.held => summary.held += 1,
                Family::Ipv4 => summary.ipv4 += 1,
                Family::Ipv6 => summary.ipv6 += 1,
            }
        }
        Ok(())
    };
    let mut waiting = filter.clone();
    waiting.held = true;
    if !filter.held {
        walk(writer, mirror, filter, &mut count).await?;
    }
    walk(writer, mirror, waiting, &mut count).await?;
    out.send([Reply::RouteSummary(summary)]).await
}

pub async fn lookup(
    writer: &Writer,
    mirror: &SharedMirror,
    query: FlowQuery,
    out: &mut Replies,
) -> Answered {
    let links = mirror.links();
    let input = find_device(&links, &query.input_dev)?;
    let invalid = |message| failure(FailureKind::Invalid, message);
    let destination = (query.destination).ok_or_else(|| invalid("a lookup needs a destination"))?;
    let source = query.source.unwrap_or(match destination {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    });
    if Family::of(source) != Family::of(destination) {
        return Err(invalid("the source and the destination are of different families").into());
    }
    let flow = Flow::new(
        (source, query.source_port),
        (destination, query.destination_port),
        query.ip_protocol,
        query.flow_label,
    );
    let of_input = input.map(|input| mirror.read().table_of(input));
    let table = query.table.or(of_input).unwrap_or(TableId::MAIN);
    let found = writer.ask(move |tables| look_up(tables, &links, table, flow));
    out.send([Reply::Lookup(found.await?)]).await
}

/// The messages are Linux's for each kind of route.
fn look_up(
    tables: &mut Tables,
    links: &Links,
    table: TableId,
    flow: Flow,
) -> Result<Lookup, Failure> {
    let unreachable = |message| failure(FailureKind::Unreachable, message);
    let no_route = || unreachable("Network is unreachable");
    let (to, from) = (flow.destination, flow.source);
    let fib = &tables.fib;
    let route = fib.matching_route(table, to, from).ok_or_else(no_route)?;
    let view = tables.reader.enter();
    // A table that no packet can reach is not compiled, so only the writer knows its routes.
    if (fib.table_index(table)).is_some_and(|index| view.route(index, to, from).0 != route.leaf) {
        return Err(no_route());
    }
    let choice = flow.choose(&view, route.leaf);
    let (describer, buckets) = (Describer { fib, links }, fib.table_of(route.leaf));
    let bucket = buckets.bucket(choice.bucket).ok_or_else(no_route)?;
    let mark = tables.hardware.route_mark(fib, &route);
    let mut route = describer.route(&route);
    route.mark = mark;
    let path = match route.kind {
        RouteKind::Blackhole => return Err(unreachable("Invalid argument")),
        RouteKind::Unreachable => return Err(unreachable("No route to host")),
        RouteKind::Prohibit => return Err(unreachable("Permission denied")),
        RouteKind::Unicast => Some(describer.path(bucket.next_hop, bucket.weight)),
        _ => None,
    };
    Ok(record!(Lookup {
        route,
        path,
        hash: choice.hash,
        bucket: buckets.is_multipath().then_some(choice.bucket),
        nhid: bucket.id,
    }))
}
