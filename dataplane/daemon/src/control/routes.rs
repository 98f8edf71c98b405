//! Listing, counting and looking up routes, and listing label routes and policy rules.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use holdfast_api::{
    Failure, FailureKind, FlowHandover, FlowQuery, LabelRouteInfo, Lookup, Reply, RouteFilter,
    RouteInfo, RouteKind, RouteSummary, RuleInfo, record,
};
use holdfast_fib::{
    BucketView, Details, Fib, Handover, MemberIndex, MemberView, RouteView, TableView,
};
use holdfast_forward::Flow;
use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};
use holdfast_linux::Links;
use ipnet::IpNet;

use super::describe::{Describer, Inspector, bare_route};
use super::interfaces::find_device;
use super::{Answered, Replies, failure, invalid, not_found};
use crate::status;
use crate::writer::{Tables, Writer};

const ROUTES_A_JOB: usize = 256;
const TCP: u8 = libc::IPPROTO_TCP as u8;

/// The routes with this destination in any routing table, of which there must be one.
pub fn to_exactly(fib: &Fib, prefix: IpNet) -> Result<Vec<RouteView<'_>>, Failure> {
    let tables = fib.routing_tables().into_iter();
    let covering = tables.flat_map(|table| fib.routes_covering(table, prefix));
    let routes = Vec::from_iter(covering.filter(|it| it.key.destination == prefix));
    match routes.is_empty() {
        true => Err(not_found(format!("there is no route {prefix}"))),
        false => Ok(routes),
    }
}

struct RouteMatcher {
    filter: RouteFilter,
    dev: Option<IfIndex>,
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

    fn describe(&self, tables: Describer, route: &RouteView) -> Option<RouteInfo> {
        if !self.matches_key(&route.key, &route.details) {
            return None;
        }
        let info = tables.route(route);
        let paths = || info.paths.iter();
        let by_dev = (self.dev).is_none_or(|dev| paths().any(|path| path.ifindex == dev));
        let by_via = (self.filter.via).is_none_or(|via| paths().any(|it| it.gateway == Some(via)));
        (by_dev && by_via).then_some(info)
    }

    /// One job's worth of routes, and where to go on from.
    fn next_routes(
        &self,
        tables: Describer,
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

pub async fn list(tables: &Inspector, filter: RouteFilter, out: &mut Replies) -> Answered {
    let send = async |routes: Vec<_>| out.send(routes.into_iter().map(Reply::Route)).await;
    walk(tables, filter, send).await
}

/// Gives `take` the matching routes, a job's worth at a time.
async fn walk(
    tables: &Inspector,
    filter: RouteFilter,
    mut take: impl AsyncFnMut(Vec<RouteInfo>) -> Answered,
) -> Answered {
    let dev = find_device(&tables.mirror.links(), &filter.dev)?;
    let matcher = Arc::new(RouteMatcher { filter, dev });
    let filter = &matcher.filter;
    if filter.held {
        return walk_held(&tables.writer, &matcher, take).await;
    }
    let ids = match filter.table {
        Some(table) => vec![table],
        None => tables.ask(|it| it.fib.routing_tables()).await,
    };
    let families = [Family::Ipv4, Family::Ipv6].into_iter();
    for family in families.filter(|&family| filter.family.is_none_or(|it| it == family)) {
        for &table in &ids {
            let mut after = None;
            loop {
                let matcher = Arc::clone(&matcher);
                let job = tables.ask(move |it| matcher.next_routes(it, (table, family), after));
                let (routes, last) = job.await;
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

pub async fn summary(tables: &Inspector, filter: RouteFilter, out: &mut Replies) -> Answered {
    let table = filter.table;
    // The tables keep their own totals, so only a narrower filter needs a walk.
    if filter == record!(RouteFilter { table }) {
        let summary = tables.ask(move |it| status::summary(it.fib, table)).await;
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
        walk(tables, filter, &mut count).await?;
    }
    walk(tables, waiting, &mut count).await?;
    out.send([Reply::RouteSummary(summary)]).await
}

pub async fn lookup(tables: &Inspector, query: FlowQuery) -> Result<Lookup, Failure> {
    let links = tables.mirror.links();
    let input = find_device(&links, &query.input_dev)?;
    let destination = (query.destination).ok_or_else(|| invalid("a lookup needs a destination"))?;
    let source = query.source.unwrap_or(match destination {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    });
    if Family::of(source) != Family::of(destination) {
        return Err(invalid(
            "the source and the destination are of different families",
        ));
    }
    let flow = Flow::new(
        (source, query.source_port),
        (destination, query.destination_port),
        query.ip_protocol,
        query.flow_label,
    );
    let of_input = input.map(|input| tables.mirror.read().table_of(input));
    let table = query.table.or(of_input).unwrap_or(TableId::MAIN);
    let found = (tables.writer).ask(move |it| look_up(it, &links, table, flow));
    found.await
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
    let (fib, hardware) = (&tables.fib, &tables.hardware);
    let route = fib.matching_route(table, to, from).ok_or_else(no_route)?;
    let view = tables.reader.enter();
    // A table that no packet can reach is not compiled, so only the writer knows its routes.
    if (fib.table_index(table)).is_some_and(|index| view.route(index, to, from).0 != route.leaf) {
        return Err(no_route());
    }
    let choice = flow.choose(&view, route.leaf);
    let describer = Describer {
        fib,
        hardware,
        links,
    };
    let buckets = fib.table_of(route.leaf);
    let bucket = buckets.bucket(choice.bucket).ok_or_else(no_route)?;
    let pin = flow.pinned_to(&view, table, route.leaf);
    let is_protected = flow.protocol == TCP || buckets.settings.handover.value != Handover::Tcp;
    let (pin, previous) = match is_protected {
        true => (pin, takes_previous(&buckets, &bucket, &flow)),
        false => (None, None),
    };
    let (next_hop, weight, nhid) = match pin.and_then(|it| member_at(&buckets, it)).or(previous) {
        Some(member) => (member.next_hop, member.weight, member.id),
        None => (bucket.next_hop, bucket.weight, bucket.id),
    };
    let handover = describer.bucket_handover(&bucket).map(|handover| {
        record!(FlowHandover {
            pinned: pin.is_some(),
            owner: describer.path(bucket.next_hop, bucket.weight),
            bucket: handover,
        })
    });
    let route = describer.route(&route);
    let path = match route.kind {
        RouteKind::Blackhole => return Err(unreachable("Invalid argument")),
        RouteKind::Unreachable => return Err(unreachable("No route to host")),
        RouteKind::Prohibit => return Err(unreachable("Permission denied")),
        RouteKind::Unicast => Some(describer.path(next_hop, weight)),
        _ => None,
    };
    Ok(record!(Lookup {
        route,
        path,
        hash: choice.hash,
        bucket: buckets.is_multipath().then_some(choice.bucket),
        nhid,
        handover,
    }))
}

fn member_at<'a>(table: &TableView<'a>, index: MemberIndex) -> Option<MemberView<'a>> {
    table.members().into_iter().find(|it| it.index == index)
}

/// The previous member, if the first packet of a flow goes there. Only a SYN can show that it is new.
fn takes_previous<'a>(
    table: &TableView<'a>,
    bucket: &BucketView,
    flow: &Flow,
) -> Option<MemberView<'a>> {
    let is_seen_as_new = flow.protocol == TCP && table.settings.syn_is_new();
    let (previous, _) = bucket.previous.filter(|_| !is_seen_as_new)?;
    table
        .members()
        .into_iter()
        .find(|it| it.next_hop == previous)
}

pub async fn labels(tables: &Inspector, out: &mut Replies) -> Answered {
    let mut after = None;
    loop {
        let job = tables.ask(move |describer| {
            let routes = describer.fib.label_routes(after).take(ROUTES_A_JOB);
            Vec::from_iter(routes.map(|route| {
                record!(LabelRouteInfo {
                    label: route.key,
                    protocol: route.details.protocol,
                    paths: describer.paths(&route),
                    mark: describer.hardware.mark(route.key.into()),
                    stale: route.stale,
                })
            }))
        });
        let routes = job.await;
        let Some(last) = routes.last() else {
            return Ok(());
        };
        after = Some(last.label);
        out.send(routes.into_iter().map(Reply::LabelRoute)).await?;
    }
}

pub fn rules(fib: &Fib) -> Vec<Reply> {
    Vec::from_iter(fib.policy_rules().map(|view| {
        Reply::Rule(record!(RuleInfo {
            rule: Some(view.rule.clone()),
            detached: view.detached,
            stale: view.stale,
            packets: view.packets,
            bytes: view.bytes,
        }))
    }))
}
