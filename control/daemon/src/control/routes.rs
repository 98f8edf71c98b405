//! The operator's routes, under the rules of `ip route`.

use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};
use holdfast_rib_api::{Failure, FailureKind, PathSpec, RouteSpec};
use holdfast_rib_core::{Announcement, Hop, MAX_PATHS, Rib, RouteView, Source, Via, Write};
use ipnet::IpNet;

use super::{failure, find_device, find_optional_device, invalid, nexthops, no_device, refused};
use crate::linux::Linux;

/// What Linux gives an IPv6 route that has no metric.
const IPV6_METRIC: u32 = 1024;

/// The interfaces that a run of route requests has looked up.
#[derive(Default)]
pub struct Devices {
    by_name: HashMap<String, (IfIndex, TableId)>,
    by_gateway: HashMap<(TableId, IpAddr), (IfIndex, TableId)>,
}

impl Devices {
    /// A path's interface, and the table in which its gateway is found.
    fn find(
        &mut self,
        rib: &mut Rib,
        linux: &Linux,
        path: &PathSpec,
        table: TableId,
    ) -> Result<(IfIndex, TableId), Failure> {
        if let Some(name) = &path.dev {
            if let Some(&known) = self.by_name.get(name) {
                return Ok(known);
            }
            let index = find_device(linux, name)?;
            let found = (index, rib.table_of(index));
            self.by_name.insert(name.clone(), found);
            return Ok(found);
        }
        let Some(gateway) = path.via else {
            return Err(no_device("A path needs a gateway or a device"));
        };
        if path.onlink || matches!(gateway, IpAddr::V6(it) if it.is_unicast_link_local()) {
            return Err(invalid("Egress device not specified"));
        }
        if let Some(&known) = self.by_gateway.get(&(table, gateway)) {
            return Ok(known);
        }
        rib.process();
        let found = [table, TableId::MAIN]
            .into_iter()
            .find_map(|table| Some((link_to(rib, table, gateway)?, table)));
        let found = found
            .ok_or_else(|| failure(FailureKind::Unreachable, "Nexthop has invalid gateway"))?;
        self.by_gateway.insert((table, gateway), found);
        Ok(found)
    }
}

/// The interface of the longest route that reaches `gateway` without another gateway.
fn link_to(rib: &Rib, table: TableId, gateway: IpAddr) -> Option<IfIndex> {
    let host = IpNet::from(gateway);
    std::iter::successors(Some(host), IpNet::supernet).find_map(|prefix| {
        let destination = rib.destination(RouteKey::new(table, prefix).into())?;
        let mut paths = destination.selected()?.group.paths.iter();
        Some(paths.find(|it| it.path.gateway.is_none())?.path.interface)
    })
}

fn key_of(spec: &RouteSpec) -> Result<RouteKey, Failure> {
    let to = spec.to.ok_or_else(|| invalid("A route needs a prefix"))?;
    let table = spec.table.filter(|it| it.0 != 0).unwrap_or(TableId::MAIN);
    let source = spec
        .from
        .filter(|it| it.prefix_len() > 0)
        .map(|it| it.trunc());
    let key = RouteKey {
        source,
        ..RouteKey::new(table, to)
    };
    match key.family() {
        _ if table == TableId::LOCAL => Err(invalid("The local table is Linux's own")),
        Family::Ipv4 if key.destination != to => {
            Err(invalid("Invalid prefix for given prefix length"))
        }
        Family::Ipv4 if source.is_some() => {
            Err(invalid("Only an IPv6 route can have a source prefix"))
        }
        _ => Ok(key),
    }
}

fn hop(
    rib: &mut Rib,
    linux: &Linux,
    path: PathSpec,
    table: TableId,
    devices: &mut Devices,
) -> Result<Hop, Failure> {
    nexthops::check_path(&path)?;
    let (interface, table) = devices.find(rib, linux, &path, table)?;
    Ok(Hop {
        gateway: path.via,
        interface: Some(interface),
        discard: None,
        table,
        onlink: path.onlink,
        weight: path.weight.unwrap_or(1),
        encap: path.encap,
    })
}

pub fn write(
    rib: &mut Rib,
    linux: &Linux,
    spec: RouteSpec,
    write: Write,
    devices: &mut Devices,
) -> Result<(), Failure> {
    let key = key_of(&spec)?;
    if spec.src.is_some_and(|it| Family::of(it) != key.family()) {
        return Err(invalid("Invalid prefsrc address"));
    }
    let via = match (spec.nhid, spec.discard, spec.paths.len()) {
        (Some(id), None, 0) => Via::Object(id),
        (None, Some(discard), 0) => Via::Hops(vec![Hop::discarding(discard)]),
        (None, None, 1..=MAX_PATHS) => {
            let hops = spec
                .paths
                .into_iter()
                .map(|path| hop(rib, linux, path, key.table, devices));
            Via::Hops(hops.collect::<Result<_, _>>()?)
        }
        (None, None, 0) => return Err(no_device("A route needs a next hop")),
        (None, None, _) => return Err(invalid(format!("A route has at most {MAX_PATHS} paths"))),
        (Some(_), None, _) => {
            return Err(invalid(
                "Nexthop specification and nexthop id are mutually exclusive",
            ));
        }
        (_, Some(_), _) => {
            return Err(invalid(
                "Gateway, device and multipath can not be specified for this route type",
            ));
        }
    };
    // The route may change where a gateway is found.
    (devices.by_gateway).retain(|(_, gateway), _| !key.destination.contains(gateway));

    let metric = match (spec.metric.unwrap_or(0), key.family()) {
        (0, Family::Ipv6) => IPV6_METRIC,
        (metric, _) => metric,
    };
    let mut route = Announcement::new(key, Source::Operator, via);
    (route.origin.instance, route.attributes.metric) = (metric, metric);
    route.attributes.protocol = spec.protocol.unwrap_or(route.attributes.protocol);
    (route.preferred_source, route.mtu) = (spec.src, spec.mtu.filter(|&mtu| mtu != 0));
    rib.add_operator_route(route, write).map_err(refused)
}

pub fn delete(rib: &mut Rib, linux: &Linux, spec: &RouteSpec) -> Result<(), Failure> {
    let prefix = key_of(spec)?.into();
    let paths = spec.paths.iter();
    let paths = paths.map(|path| Ok((path.via, find_optional_device(linux, &path.dev)?)));
    let paths = paths.collect::<Result<Vec<_>, Failure>>()?;

    rib.process();
    let routes = rib
        .destination(prefix)
        .into_iter()
        .flat_map(|it| it.routes());
    let agreeing = routes.filter(|route| agrees(route, spec, &paths));
    let origin = agreeing.map(|route| route.origin).min();
    let origin = origin.ok_or_else(|| failure(FailureKind::NotFound, "No such process"))?;
    rib.withdraw(prefix, origin);
    Ok(())
}

fn agrees(
    route: &RouteView,
    spec: &RouteSpec,
    paths: &[(Option<IpAddr>, Option<IfIndex>)],
) -> bool {
    fn allows<T: PartialEq>(wanted: Option<T>, actual: Option<T>) -> bool {
        wanted.is_none() || wanted == actual
    }
    let group = &route.group;
    let has_path = |&(gateway, interface)| {
        let mut hops = group.hops.iter().map(|it| it.hop);
        hops.any(|hop| allows(gateway, hop.gateway) && allows(interface, hop.interface))
    };
    route.origin.source == Source::Operator
        && allows(
            spec.metric.filter(|&it| it != 0),
            Some(route.origin.instance),
        )
        && allows(spec.protocol, Some(route.attributes.protocol))
        && allows(spec.nhid, group.id)
        && allows(spec.discard, group.discard)
        && allows(spec.src, group.preferred_source)
        && allows(spec.mtu, group.mtu)
        && paths.iter().all(has_path)
}
