//! Reading the routes that Linux forwards by.

use std::collections::hash_map::Entry;
use std::io;
use std::rc::Rc;

use foldhash::HashMap;
use holdfast_fpm::{
    Discard, Family, Message, NexthopId, NexthopKind, Path, Protocol, RouteKey, Target,
};
use holdfast_linux::routing::{RTM_GETNEXTHOP, decode, is_plain};
use holdfast_linux::{Links, Socket};
use nix::libc::{AF_INET, AF_INET6, AF_UNSPEC, EOPNOTSUPP, RTM_GETROUTE};

use super::forwarding::{Forwarding, Hop};
use super::scope::{Routes, Scope};

/// The links and next-hop objects that routes refer to.
struct KernelTables {
    links: Links,
    /// Without `nexthop_compat_mode`, a route has nothing but the id of its object.
    objects: HashMap<NexthopId, NexthopKind>,
}

impl KernelTables {
    fn read(netlink: &Socket) -> io::Result<Self> {
        let mut it = Self {
            links: Links::read(netlink)?,
            objects: HashMap::default(),
        };
        let dumped = netlink.dump(RTM_GETNEXTHOP, AF_UNSPEC, |bytes| {
            if let Ok(Some(Message::NewNexthop(object))) = decode(bytes) {
                it.objects.insert(object.id, object.kind);
            }
        });
        match dumped {
            // Linux has had objects only since 5.3.
            Err(error) if error.errno != EOPNOTSUPP => Err(error.into()),
            _ => Ok(it),
        }
    }

    fn hop(&self, path: &Path, weight: u16) -> Option<Hop> {
        let link = self.links.get(path.interface).filter(|it| it.is_up())?;
        Some(Hop {
            dev: link.name.clone(),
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

pub fn routes(netlink: &Socket, scope: &Scope) -> io::Result<Routes> {
    let surroundings = KernelTables::read(netlink)?;
    let mut meanings: HashMap<(Target, bool), Rc<Forwarding>> = HashMap::default();
    let mut best = Best::default();
    for (family, number) in [(Family::Ipv4, AF_INET), (Family::Ipv6, AF_INET6)] {
        if scope.family.is_some_and(|only| only != family) {
            continue;
        }
        netlink.dump(RTM_GETROUTE, number, |bytes| {
            if let Ok(Some(Message::NewRoute(route))) = decode(bytes)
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
