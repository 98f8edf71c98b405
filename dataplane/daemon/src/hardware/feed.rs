//! Produces one subscriber's events: a snapshot of the tables, and then their changes.
//!
//! The snapshot goes in short steps. Between them, changes to what it has covered are sent as
//! usual, and the others are left for it to find. So at its end the subscriber has the tables of
//! that moment.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use foldhash::HashMap;
use holdfast_api::hardware::{Event, Interface, Proposal, Snapshot, TRAPPING_VERSION};
use holdfast_api::record;
use holdfast_fib::{Changes, Destination, Fib, NeighbourKey, RouteView};
use holdfast_fpm::{IfIndex, PolicyRule, RouteKey};

use super::backlog::Backlog;
use super::describe;
use super::sent::SentObjects;

/// The weight of events that one step of a snapshot makes, which bounds the writer's time on it.
const STEP: usize = 512;

enum SnapshotCursor {
    Hosts(Vec<NeighbourKey>),
    /// With the last destination that was sent.
    Routes(Option<Destination>),
    Synced,
}

pub struct Feed {
    cursor: SnapshotCursor,
    pub sent: SentObjects,
    interfaces: BTreeMap<IfIndex, Interface>,
    hosts: HashMap<NeighbourKey, [u8; 6]>,
    rules: Vec<PolicyRule>,
    rules_revision: u64,
    tunnel_source: Option<Ipv6Addr>,
}

impl Feed {
    pub fn start(fib: &Fib, version: u32, resync: bool, out: &mut Backlog) -> Self {
        out.push(Event::Snapshot(record!(Snapshot { version, resync })));
        let mut feed = Self {
            cursor: SnapshotCursor::Hosts(fib.neighbours().collect()),
            sent: SentObjects::new(version >= TRAPPING_VERSION),
            interfaces: BTreeMap::new(),
            hosts: HashMap::default(),
            rules: Vec::new(),
            rules_revision: fib.rules_revision(),
            tunnel_source: fib.tunnel_source(),
        };
        out.push(Event::TunnelSource {
            address: feed.tunnel_source,
        });
        feed.send_interfaces(fib, out);
        feed
    }

    pub fn is_synced(&self) -> bool {
        matches!(self.cursor, SnapshotCursor::Synced)
    }

    pub fn step(&mut self, fib: &Fib, out: &mut Backlog) {
        match &mut self.cursor {
            SnapshotCursor::Hosts(keys) if keys.is_empty() => {
                self.cursor = SnapshotCursor::Routes(None)
            }
            SnapshotCursor::Hosts(keys) => {
                for key in keys.split_off(keys.len().saturating_sub(STEP)) {
                    self.send_host(fib, key, out);
                }
            }
            &mut SnapshotCursor::Routes(after) => {
                let last = fib.visit_forwarding(after, |route| {
                    self.send_route(fib, &route, out);
                    out.weight() < STEP
                });
                self.cursor = SnapshotCursor::Routes(last);
                if last.is_none() {
                    self.cursor = SnapshotCursor::Synced;
                    self.rules = rules(fib);
                    out.push(Event::Rules {
                        rules: self.rules.clone(),
                    });
                    out.push(Event::Synced);
                }
            }
            SnapshotCursor::Synced => {}
        }
    }

    fn has_covered(&self, key: Destination) -> bool {
        // The snapshot takes all the sources of a prefix in one step.
        let key = key.prefix().map_or(key, |key| {
            RouteKey {
                source: None,
                ..key
            }
            .into()
        });
        match self.cursor {
            SnapshotCursor::Hosts(_) => false,
            SnapshotCursor::Routes(last) => Some(key) <= last,
            SnapshotCursor::Synced => true,
        }
    }

    /// Sends additions before removals. Returns `None` if the backlog has outgrown `limit`, and the
    /// feed must then be dropped.
    pub fn follow(
        &mut self,
        fib: &Fib,
        changes: &Changes,
        out: &mut Backlog,
        limit: usize,
    ) -> Option<()> {
        let before = out.last();
        let has_room =
            |out: &Backlog| (out.weight() <= limit || out.last() == before).then_some(());
        // The revision covers the interfaces' names too.
        let revision = fib.rules_revision();
        let is_revised = std::mem::replace(&mut self.rules_revision, revision) != revision;
        if changes.interfaces || is_revised {
            self.send_interfaces(fib, out);
        }
        let address = fib.tunnel_source();
        if std::mem::replace(&mut self.tunnel_source, address) != address {
            out.push(Event::TunnelSource { address });
        }
        for &key in &changes.neighbours {
            self.send_host(fib, key, out);
            has_room(out)?;
        }
        if changes.interfaces || changes.neighbours.iter().any(|&key| fib.is_gateway(key)) {
            self.sent.update_adjacencies(fib, out);
        }
        for &table in &changes.tables {
            self.sent.update_table(fib, table, changes, out);
            has_room(out)?;
        }
        for &leaf in &changes.leaves {
            self.sent.update_group(fib, leaf, out);
            has_room(out)?;
        }
        let mut removed = Vec::new();
        for &(key, existed) in &changes.routes {
            match fib.route_for(key) {
                _ if !self.has_covered(key) => {}
                Some(route) => self.send_route(fib, &route, out),
                None => removed.extend(existed.then_some(key)),
            }
            has_room(out)?;
        }
        if is_revised && self.is_synced() && self.rules != rules(fib) {
            self.rules = rules(fib);
            out.push(Event::Rules {
                rules: self.rules.clone(),
            });
        }
        for key in removed {
            out.push(Event::RouteRemoved {
                to: describe::destination(key),
            });
            has_room(out)?;
        }
        self.sent.send_removals(fib, changes, out);
        if changes.interfaces {
            self.interfaces.retain(|&ifindex, _| {
                let stays = fib.interfaces().get(ifindex).is_some();
                if !stays {
                    out.push(Event::InterfaceRemoved { ifindex });
                }
                stays
            });
        }
        has_room(out)
    }

    /// Whether the workers get a bucket's packets. During a snapshot hardware still has its old tables.
    pub fn is_trapped(&self, table: u64, index: u32) -> bool {
        self.is_synced() && self.sent.is_trapped(table, index)
    }

    pub fn propose(&mut self, fib: &mut Fib, changes: &Changes, out: &mut Backlog) {
        for it in &changes.proposals {
            // Hardware knows of no flow there that the workers have not seen.
            if self.is_trapped(it.table.serial(), it.index) {
                fib.answer(it.table, it.index, it.id, true);
            } else if fib.is_open(it.table, it.index, it.id) {
                self.sent.define_table(fib, it.table, out);
                out.push(Event::Proposal(record!(Proposal {
                    id: it.id,
                    table: it.table.serial(),
                    index: it.index
                })));
            }
        }
    }

    fn send_route(&mut self, fib: &Fib, route: &RouteView<Destination>, out: &mut Backlog) {
        let leaf = fib.leaf_of(route);
        self.sent.define_group(fib, leaf, out);
        out.push(Event::Route(describe::route(route, leaf.serial())));
    }

    fn send_interfaces(&mut self, fib: &Fib, out: &mut Backlog) {
        for (&ifindex, &link) in &fib.interfaces().0 {
            let now = describe::interface(fib, ifindex, link);
            if self.interfaces.insert(ifindex, now.clone()).as_ref() != Some(&now) {
                out.push(Event::Interface(now));
            }
        }
    }

    fn send_host(&mut self, fib: &Fib, key: NeighbourKey, out: &mut Backlog) {
        match describe::host(fib, key) {
            Some(host) if self.hosts.insert(key, host.mac) != Some(host.mac) => {
                out.push(Event::Host(host))
            }
            None if self.hosts.remove(&key).is_some() => out.push(Event::HostRemoved {
                ifindex: key.interface,
                address: key.address,
            }),
            _ => {}
        }
    }
}

fn rules(fib: &Fib) -> Vec<PolicyRule> {
    let attached = fib.policy_rules().filter(|it| !it.detached);
    attached.map(|it| it.rule.clone()).collect()
}
