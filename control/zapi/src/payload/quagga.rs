//! Version 3's routes and paths. The command gives the family, and each direction has its layout.
//!
//! The tag precedes the MTU, which is the order in which GoBGP reads and writes them.

use holdfast_fpm::{Family, IfIndex};

use crate::{
    Blackhole, Cause, Command, Nexthop, Route, RouteFlags, RouteType, Safi, Via,
    payload::nexthop::Count,
    wire::{Reader, Writer, bits, family_of, unpack, unspecified},
};

const FLAGS: [(u8, RouteFlags); 5] = [
    (0x01, RouteFlags::ALLOW_RECURSION),
    (0x02, RouteFlags::SELF_ROUTE),
    (0x08, RouteFlags::IBGP),
    (0x10, RouteFlags::SELECTED),
    (0x20, RouteFlags::FIB_OVERRIDE),
];
const BLACKHOLE: u8 = 0x04;
const REJECT: u8 = 0x80;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Layout {
    /// Has a SAFI and typed paths.
    Request,
    /// Has a list of gateways and a list of interfaces.
    Event,
}

pub(crate) fn read_route(
    r: &mut Reader<'_>,
    command: Command,
    layout: Layout,
) -> Result<Route, Cause> {
    let ipv6 = matches!(command, Command::Ipv6RouteAdd | Command::Ipv6RouteDelete);
    let family = if ipv6 { Family::Ipv6 } else { Family::Ipv4 };
    let (route_type, flags) = (r.get::<RouteType>()?, r.get::<u8>()?);
    let [nexthops, interfaces, distance, metric, mtu, tag] =
        unpack("set of route fields", r.get::<u8>()?)?;
    let safi = r
        .get_if::<u16>(layout == Layout::Request)?
        .map_or(Ok(Safi::Unicast), Safi::from_code)?;
    let mut route = Route {
        safi,
        ..Route::new(route_type, r.packed_prefix(family)?)
    };
    for (_, flag) in FLAGS.into_iter().filter(|(bit, _)| flags & bit != 0) {
        route.flags = route.flags | flag;
    }
    route.nexthops = match layout {
        Layout::Request => nexthops.then(|| read_paths(r)).transpose()?,
        Layout::Event => read_lists(r, family, nexthops, interfaces)?,
    };
    if flags & (BLACKHOLE | REJECT) != 0 {
        let kind = match flags & REJECT {
            0 => Blackhole::Drop,
            _ => Blackhole::Reject,
        };
        route.nexthops = Some(vec![Via::Blackhole(kind).into()]);
    }
    route.distance = r.get_if(distance)?;
    route.metric = r.get_if(metric)?;
    route.tag = r.get_if(tag)?;
    route.mtu = r.get_if(mtu)?;
    Ok(route)
}

/// Returns the command to send it under.
pub(crate) fn write_route(w: &mut Writer<'_>, route: &Route, add: bool, layout: Layout) -> Command {
    w.require(route.source.is_none(), "a source prefix");
    if layout == Layout::Request {
        w.require(
            route.table.is_none() && route.group.is_none(),
            "a table or a group",
        );
    }
    let family = family_of(&route.prefix);
    let discard = match route.paths().first().map(|path| path.via) {
        Some(Via::Blackhole(Blackhole::Drop)) => BLACKHOLE,
        Some(Via::Blackhole(Blackhole::Reject | Blackhole::Prohibit)) => REJECT,
        Some(Via::Blackhole(Blackhole::Unspecified)) if layout == Layout::Event => BLACKHOLE,
        _ => 0,
    };
    let set = FLAGS
        .into_iter()
        .filter(|&(_, flag)| route.flags.contains(flag));
    let flags = set.fold(discard, |flags, (bit, _)| flags | bit);
    let fields = bits([
        route.nexthops.is_some(),
        route.nexthops.is_some() && layout == Layout::Event,
        route.distance.is_some(),
        route.metric.is_some(),
        route.mtu.is_some(),
        route.tag.is_some(),
    ]);
    w.put(&route.owner.route_type).put(&[flags, fields as u8]);
    w.put_some(&(layout == Layout::Request).then_some(route.safi as u16))
        .packed_prefix(&route.prefix);
    match (&route.nexthops, layout) {
        (Some(paths), Layout::Request) => write_paths(w, paths),
        (Some(paths), Layout::Event) => write_lists(w, family, paths),
        (None, _) => {}
    }
    w.put_some(&route.distance)
        .put_some(&route.metric)
        .put_some(&route.tag)
        .put_some(&route.mtu);
    match (family, add) {
        (Family::Ipv4, true) => Command::RouteAdd,
        (Family::Ipv4, false) => Command::RouteDelete,
        (Family::Ipv6, true) => Command::Ipv6RouteAdd,
        (Family::Ipv6, false) => Command::Ipv6RouteDelete,
    }
}

/// The paths name no VRF, and decode with the default one: they belong to the message's.
pub(crate) fn read_paths(r: &mut Reader<'_>) -> Result<Vec<Nexthop>, Cause> {
    let count: u8 = r.get()?;
    let mut read = || {
        let kind: u8 = r.get()?;
        let family = if kind < 6 { Family::Ipv4 } else { Family::Ipv6 };
        Ok(Nexthop::from(match kind {
            1 => Via::Interface(r.get()?),
            3 | 6 => Via::Gateway {
                address: r.address(family)?,
                resolved: IfIndex(0),
            },
            4 | 7 => Via::GatewayOn {
                address: r.address(family)?,
                interface: r.get()?,
            },
            9 => Via::Blackhole(Blackhole::Unspecified),
            _ => return Err(Cause::invalid("next-hop type", kind)),
        }))
    };
    (0..count).map(|_| read()).collect()
}

pub(crate) fn write_paths(w: &mut Writer<'_>, paths: &[Nexthop]) {
    // GoBGP reads a byte after a blackhole that Quagga does not send, so events name no interface
    // instead, which still says that the address is reachable.
    let event = w.path_limit.is_some();
    w.paths_with(paths, Count::Byte, |path, w| {
        match path.via {
            Via::Interface(index) => w.put(&1u8).put(&index),
            Via::Gateway { address, .. } => w
                .put(&if address.is_ipv4() { 3u8 } else { 6 })
                .address(address),
            Via::GatewayOn { address, interface } => w
                .put(&if address.is_ipv4() { 4u8 } else { 7 })
                .address(address)
                .put(&interface),
            Via::Blackhole(_) if event => w.put(&1u8).put(&IfIndex(0)),
            Via::Blackhole(_) => w.put(&9u8),
        };
    });
}

fn read_lists(
    r: &mut Reader<'_>,
    family: Family,
    gateways: bool,
    interfaces: bool,
) -> Result<Option<Vec<Nexthop>>, Cause> {
    let count = r.get_if::<u8>(gateways)?.unwrap_or(0);
    let addresses = (0..count)
        .map(|_| r.address(family))
        .collect::<Result<Vec<_>, _>>()?;
    let count = r.get_if::<u8>(interfaces)?.unwrap_or(0);
    let indexes: Vec<IfIndex> = r.list(count)?;
    let paths = (0..addresses.len().max(indexes.len())).map(|at| {
        let interface = indexes.get(at).copied().unwrap_or_default();
        let gateway = addresses.get(at).filter(|it| !it.is_unspecified());
        Nexthop::from(match gateway {
            Some(&address) if interface.0 == 0 => Via::Gateway {
                address,
                resolved: interface,
            },
            Some(&address) => Via::GatewayOn { address, interface },
            None => Via::Interface(interface),
        })
    });
    Ok((gateways || interfaces).then(|| paths.collect()))
}

fn write_lists(w: &mut Writer<'_>, family: Family, paths: &[Nexthop]) {
    let written = w.paths_with(paths, Count::Byte, |path, w| {
        let gateway = path.via.gateway().filter(|&it| Family::of(it) == family);
        w.address(gateway.unwrap_or(unspecified(family)));
    });
    w.put(&(written as u8));
    for path in &paths[..written] {
        w.put(&path.via.interface().unwrap_or_default());
    }
}
