//! `route get`: where the workers would send one packet.

use std::net::{IpAddr, Ipv6Addr};

use holdfast_api::{
    ClientError, FailureKind, FlowQuery, Lookup, Request, RouteFilter, RouteInfo, RouteKind, record,
};
use holdfast_fpm::{Family, TableId};

use super::print::{Omit, metric, print_mtu, print_preference, print_route};
use crate::client::Dataplane;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Record, handover, path};
use crate::syntax::{Words, abbreviates, names, number};

const UDP: u8 = 17;
const FLOW_LABEL_BITS: u32 = 20;

#[derive(Debug)]
struct Query {
    destination: IpAddr,
    flow: FlowQuery,
    /// Asks for the whole route that matches.
    fibmatch: bool,
}

impl Query {
    fn parse(mut words: Words) -> Result<Self> {
        let mut flow = FlowQuery::default();
        let (mut protocol, mut fibmatch) = (None, false);
        while let Some(word) = words.next() {
            let is = |keyword| abbreviates(word, keyword);
            match word {
                "to" => flow.destination = Some(words.prefix()?.addr()),
                "flowlabel" => {
                    let label = |word: &str| number(word).filter(|n| n >> FLOW_LABEL_BITS == 0);
                    flow.flow_label = words.parsed::<u32>("invalid flowlabel", label)?;
                }
                _ if is("from") => flow.source = Some(words.prefix()?.addr()),
                _ if is("iif") => flow.input_dev = Some(words.value()?.into()),
                _ if is("fibmatch") => fibmatch = true,
                _ if is("table") => flow.table = Some(words.table()?),
                _ if is("sport") => flow.source_port = words.parsed("invalid sport", number)?,
                _ if is("dport") => {
                    flow.destination_port = words.parsed("invalid dport", number)?
                }
                _ if is("ipproto") => {
                    protocol = Some(words.parsed("Invalid \"ipproto\" value", names::ip_protocol)?);
                }
                _ => flow.destination = Some(words.read_prefix(word)?.addr()),
            }
        }
        // Ports mean nothing without a protocol, and Linux assumes this one.
        let has_ports = flow.source_port != 0 || flow.destination_port != 0;
        flow.ip_protocol = protocol.unwrap_or(if has_ports { UDP } else { 0 });
        let missing = || Error::Input("need at least a destination address".into());
        Ok(Self {
            destination: flow.destination.ok_or_else(missing)?,
            flow,
            fibmatch,
        })
    }
}

pub fn get(words: Words, context: Context) -> Result {
    let query = Query::parse(words)?;
    let flow = &query.flow;
    let lookup: Lookup = match context.daemon.one(Request::Lookup(flow.clone())) {
        Ok(lookup) => lookup,
        // The daemon words each kind of rejection as Linux does.
        Err(Error::Daemon(ClientError::Failed(failure)))
            if failure.kind == FailureKind::Unreachable =>
        {
            return Err(Error::errno(&failure.message));
        }
        Err(error) => return Err(error.naming_device(flow.input_dev.as_deref())),
    };
    let details = context.options.details;
    if query.fibmatch {
        return context.output.item(|record| {
            print_route(record, &lookup.route, Omit::default(), details);
            print_choice(record, &lookup, false);
        });
    }
    let own_source = match flow.source {
        None if flow.input_dev.is_none() => own_source(&query, &lookup, context.daemon)?,
        _ => None,
    };
    context
        .output
        .item(|record| print_answer(record, &query, &lookup, own_source, details))
}

/// The address that the router would send from: the route's, or its nearest on that interface.
fn own_source(query: &Query, lookup: &Lookup, daemon: &mut Dataplane) -> Result<Option<IpAddr>> {
    let destination = query.destination;
    if lookup.route.kind == RouteKind::Local {
        return Ok(Some(destination));
    }
    let (None, Some(path)) = (lookup.route.preferred_source, &lookup.path) else {
        return Ok(lookup.route.preferred_source);
    };
    let target = match path.gateway {
        Some(gateway) if gateway.is_ipv4() && destination.is_ipv4() => gateway,
        _ => destination,
    };
    let own: Vec<RouteInfo> = daemon.all(Request::Routes(record!(RouteFilter {
        table: Some(TableId::LOCAL),
        family: Some(Family::of(destination)),
    })))?;
    let candidates = own.iter().filter_map(|route| {
        let key = route.key.filter(|_| route.kind == RouteKind::Local)?;
        let address = key.destination.addr();
        let elsewhere = !route.paths.iter().any(|own| own.ifindex == path.ifindex);
        let other_scope = is_link_local(address) != is_link_local(target);
        let distance = bits(address) ^ bits(target);
        Some((other_scope, elsewhere, distance, address))
    });
    Ok(candidates.min().map(|(.., address)| address))
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn print_answer(
    record: &mut Record,
    query: &Query,
    lookup: &Lookup,
    own_source: Option<IpAddr>,
    details: bool,
) {
    let (flow, route) = (&query.flow, &lookup.route);
    let family = Family::of(query.destination);
    let ipv6 = family == Family::Ipv6;
    if route.kind != RouteKind::Unicast || details {
        record.bare("type", names::variant(route.kind));
    }
    record.bare("dst", query.destination);
    let unspecified = ipv6.then_some(Ipv6Addr::UNSPECIFIED.into());
    record.optional("from", flow.source.or(unspecified));
    match (route.kind, lookup.path.as_ref().or(route.paths.first())) {
        (RouteKind::Local | RouteKind::Anycast, _) => record.field("dev", "lo"),
        (_, Some(path)) => path::print(record, path, Some(family)),
        (_, None) => {}
    }
    let table = route.key.map_or(TableId::MAIN, |key| key.table);
    if table != TableId::MAIN && (ipv6 || table != TableId::LOCAL) {
        record.field("table", names::table(table));
    }
    if ipv6 {
        record.labelled("proto", "protocol", names::protocol(route.protocol));
    }
    record.optional_labelled("src", "prefsrc", own_source);
    record.optional("metric", metric(route, family).filter(|_| ipv6));
    record.words("flags", &[]);
    if !ipv6 && flow.input_dev.is_none() {
        record.field("uid", nix::unistd::getuid().as_raw());
    }
    print_choice(record, lookup, true);
    if !ipv6 {
        print_cache_flags(record, route.kind);
    }
    print_mtu(record, route.mtu);
    record.optional("iif", flow.input_dev.as_ref());
    if ipv6 {
        print_preference(record);
    }
}

fn print_cache_flags(record: &mut Record, kind: RouteKind) {
    let flags: &[&str] = match kind {
        RouteKind::Local => &["local"],
        RouteKind::Broadcast => &["local", "brd"],
        _ => &[],
    };
    record.text("\n    cache ");
    if !flags.is_empty() {
        record.text(format_args!("<{}> ", flags.join(",")));
    }
    record.json("cache", flags);
}

/// Our own fields: what matched, and how the path was chosen.
fn print_choice(record: &mut Record, lookup: &Lookup, in_text: bool) {
    if !in_text && !record.is_json() {
        return;
    }
    record.optional("prefix", lookup.route.key.map(|key| key.destination));
    record.optional("bucket", lookup.bucket);
    if let Some(id) = lookup.nhid {
        record.json("member_nhid", id);
    }
    record.json("hash", lookup.hash);
    if let Some(flow) = &lookup.handover {
        record.text(if flow.pinned { "pinned " } else { "" });
        record.nested("handover", |record| {
            record.json("pinned", flow.pinned);
            record.text("\n    ");
            handover::print_path(record, "owner", &flow.owner);
            handover::print_bucket(record, &flow.bucket);
        });
    }
}
