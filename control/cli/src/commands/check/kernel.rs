//! Reading the routes that Linux forwards by.

use std::collections::hash_map::Entry;
use std::io;
use std::rc::Rc;

use foldhash::HashMap;
use holdfast_fpm::{
    Decoder, Discard, Family, Frame, IfIndex, Message, NexthopId, NexthopKind, Path, Protocol,
    RouteKey, Target,
};
use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkFlags};
use nix::libc::{AF_INET, AF_INET6, EOPNOTSUPP, RTM_F_CLONED, RTM_GETLINK, RTM_GETROUTE};

use super::forwarding::{Forwarding, Hop};
use super::netlink::{HEADER_LEN, Netlink};
use super::scope::{Routes, Scope};

const RTM_GETNEXTHOP: u16 = 106;
const LINK_HEADER_LEN: usize = 16;
const NEXTHOP_HEADER_LEN: usize = 8;
const ROUTE_HEADER_LEN: usize = 12;

/// The links and next-hop objects that routes refer to.
#[derive(Default)]
struct KernelTables {
    live_links: HashMap<IfIndex, String>,
    /// Without `nexthop_compat_mode`, a route has nothing but the id of its object.
    objects: HashMap<NexthopId, NexthopKind>,
}

impl KernelTables {
    fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut it = Self::default();
        netlink.dump(RTM_GETLINK, &[0; LINK_HEADER_LEN], |bytes| {
            it.live_links.extend(live_link(bytes));
        })?;
        let dumped = netlink.dump(RTM_GETNEXTHOP, &[0; NEXTHOP_HEADER_LEN], |bytes| {
            if let Some(Message::NewNexthop(object)) = decode(bytes) {
                it.objects.insert(object.id, object.kind);
            }
        });
        match dumped {
            // Linux has had objects only since 5.3.
            Err(error) if error.raw_os_error() != Some(EOPNOTSUPP) => Err(error),
            _ => Ok(it),
        }
    }

    fn hop(&self, path: &Path, weight: u16) -> Option<Hop> {
        Some(Hop {
            dev: self.live_links.get(&path.interface)?.clone(),
            gateway: path.gateway,
            encap: path.encap.clone(),
            weight: weight.into(),
        })
    }

    fn forwarding(&self, target: &Target, connected: bool) -> Forwarding {
        let hops: Vec<_> = match target {
            Target::Discard(discard) => return Forwarding::discarding(*discard),
            Target::Paths(paths) => paths
                .iter()
                .map(|it| self.hop(&it.path, it.weight))
                .collect(),
            Target::Nexthop(id) => {
                let members = match self.objects.get(id) {
                    Some(NexthopKind::Group(group)) => {
                        group.members.iter().map(|it| (it.id, it.weight)).collect()
                    }
                    _ => vec![(*id, 1)],
                };
                let mut hops = Vec::new();
                for (id, weight) in members {
                    match self.objects.get(&id) {
                        Some(NexthopKind::Path(path)) => hops.push(self.hop(path, weight)),
                        Some(NexthopKind::Blackhole) => {
                            return Forwarding::discarding(Discard::Blackhole);
                        }
                        _ => {}
                    }
                }
                hops
            }
            _ => Vec::new(),
        };
        Forwarding::over(hops.into_iter().flatten(), connected)
    }
}

pub fn routes(netlink: &Netlink, scope: &Scope) -> io::Result<Routes> {
    let surroundings = KernelTables::read(netlink)?;
    let mut meanings: HashMap<(Target, bool), Rc<Forwarding>> = HashMap::default();
    let mut best = Best::default();
    for (family, number) in [(Family::Ipv4, AF_INET), (Family::Ipv6, AF_INET6)] {
        if scope.family.is_some_and(|only| only != family) {
            continue;
        }
        let mut header = [0; ROUTE_HEADER_LEN];
        header[0] = number as u8;
        netlink.dump(RTM_GETROUTE, &header, |bytes| {
            if let Some(Message::NewRoute(route)) = decode(bytes)
                && is_plain(bytes)
                && scope.covers(&route.key)
            {
                let meaning = meanings.entry((route.target, route.protocol == Protocol::KERNEL));
                let meaning = meaning.or_insert_with_key(|(target, connected)| {
                    Rc::new(surroundings.forwarding(target, *connected))
                });
                best.offer(route.key, route.metric.unwrap_or(0), Rc::clone(meaning));
            }
        })?;
    }
    Ok(best.routes)
}

/// For each prefix, the first route of the lowest metric that has a live path.
#[derive(Default)]
struct Best {
    routes: Routes,
    /// Of the last route taken. Linux lists a prefix's routes together, in order of metric.
    metric: u32,
}

impl Best {
    fn offer(&mut self, key: RouteKey, metric: u32, route: Rc<Forwarding>) {
        match self.routes.entry(key) {
            Entry::Vacant(place) => drop(place.insert(route)),
            Entry::Occupied(mut known) if known.get().is_dead() => drop(known.insert(route)),
            Entry::Occupied(mut known) => {
                if metric == self.metric && known.get().connected && route.connected {
                    let hops = known.get().hops.iter().chain(&route.hops).cloned();
                    known.insert(Rc::new(Forwarding::over(hops, true)));
                }
                return;
            }
        }
        self.metric = metric;
    }
}

/// `None` for the types of route that forward nothing, such as `local` and `multicast`.
fn decode(payload: &[u8]) -> Option<Message> {
    let (kind, mut messages) = (Frame::NETLINK, Vec::new());
    let decoded = Decoder::default().frame(Frame { kind, payload }, &mut messages);
    decoded.ok().and(messages.pop())
}

/// Neither for one TOS only, nor a cached exception.
fn is_plain(route: &[u8]) -> bool {
    match route[HEADER_LEN..].first_chunk::<ROUTE_HEADER_LEN>() {
        Some(&[_, _, _, 0, _, _, _, _, flags @ ..]) => {
            u32::from_ne_bytes(flags) & RTM_F_CLONED == 0
        }
        _ => false,
    }
}

fn live_link(bytes: &[u8]) -> Option<(IfIndex, String)> {
    let message = NetlinkMessage::deserialize(bytes).ok()?;
    let NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewLink(link)) = message.payload else {
        return None;
    };
    let name = link.attributes.into_iter().find_map(|it| match it {
        LinkAttribute::IfName(name) => Some(name),
        _ => None,
    })?;
    let is_up = (link.header.flags).contains(LinkFlags::Up | LinkFlags::LowerUp);
    is_up.then_some((IfIndex(link.header.index), name))
}
