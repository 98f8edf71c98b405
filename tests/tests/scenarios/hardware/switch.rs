//! A switch that knows only the stream, and panics at any breach of its order.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use holdfast_api::hardware::*;
use holdfast_fpm::{Family, IfIndex, PolicyRule, RouteKey, TableId};

use super::hash::{Flow, hash};

#[derive(Debug, Default, PartialEq)]
pub struct Switch {
    pub seq: u64,
    pub version: u32,
    pub synced: bool,
    pub interfaces: HashMap<IfIndex, Interface>,
    pub hosts: HashMap<(IfIndex, IpAddr), [u8; 6]>,
    pub adjacencies: HashMap<u64, Adjacency>,
    pub tables: HashMap<u64, Vec<u64>>,
    /// By table.
    pub trapped: HashMap<u64, BTreeSet<u32>>,
    pub groups: HashMap<u64, Group>,
    pub routes: HashMap<Destination, Route>,
    pub rules: Vec<PolicyRule>,
}

#[derive(Debug)]
pub struct Choice<'a> {
    pub route: &'a Route,
    pub hash: u32,
    pub bucket: u32,
    pub adjacency: &'a Adjacency,
}

impl Switch {
    pub fn apply(&mut self, Numbered { seq, event }: &Numbered) {
        assert!(self.allows(event), "{event:?} is out of order");
        match event.clone() {
            Event::Snapshot(it) => {
                assert!(*seq > self.seq);
                *self = Self {
                    seq: seq - 1,
                    version: it.version,
                    ..Self::default()
                };
            }
            Event::Synced => self.synced = true,
            Event::Interface(it) => drop(self.interfaces.insert(it.ifindex, it)),
            Event::InterfaceRemoved { ifindex } => drop(self.interfaces.remove(&ifindex).unwrap()),
            Event::Host(it) => drop(self.hosts.insert((it.ifindex, it.address.unwrap()), it.mac)),
            Event::HostRemoved { ifindex, address } => {
                assert!(self.hosts.remove(&(ifindex, address)).is_some())
            }
            Event::Adjacency(it) => drop(self.adjacencies.insert(it.id, it)),
            Event::AdjacencyRemoved { id } => drop(self.adjacencies.remove(&id).unwrap()),
            Event::Table(it) => {
                self.tables.insert(it.id, it.buckets);
                self.trapped.insert(it.id, it.trapped.into_iter().collect());
            }
            Event::Trap(it) => {
                let trapped = self.trapped.get_mut(&it.table).unwrap();
                for index in it.buckets {
                    assert_eq!(trapped.take(&index).is_none(), it.trapped, "bucket {index}");
                    trapped.extend(it.trapped.then_some(index));
                }
            }
            Event::TableRemoved { id } => drop(self.tables.remove(&id).unwrap()),
            Event::Bucket(it) => {
                self.tables.get_mut(&it.table).unwrap()[it.index as usize] = it.adjacency
            }
            Event::Group(it) => drop(self.groups.insert(it.id, it)),
            Event::GroupRemoved { id } => drop(self.groups.remove(&id).unwrap()),
            Event::Route(it) => drop(self.routes.insert(it.to, it)),
            Event::RouteRemoved { to } => assert!(self.routes.remove(&to).is_some(), "{to:?}"),
            Event::Rules { rules } => self.rules = rules,
            _ => {}
        }
        self.seq += 1;
        assert_eq!(*seq, self.seq);
    }

    /// Nothing is named before it is defined, or removed while in use.
    fn allows(&self, event: &Event) -> bool {
        match event {
            Event::Trap(_) if self.version < TRAPPING_VERSION => false,
            Event::Table(it) if self.version < TRAPPING_VERSION && !it.trapped.is_empty() => false,
            Event::Trap(it) => self.tables.contains_key(&it.table),
            Event::Host(it) => self.interfaces.contains_key(&it.ifindex),
            Event::Adjacency(it) => it
                .ifindex
                .is_none_or(|it| self.interfaces.contains_key(&it)),
            Event::Table(it) => {
                it.buckets
                    .iter()
                    .all(|it| self.adjacencies.contains_key(it))
                    && it.copy_of.is_none_or(|it| self.tables.contains_key(&it))
            }
            Event::Bucket(it) => self.adjacencies.contains_key(&it.adjacency),
            Event::Proposal(it) => self.tables.contains_key(&it.table),
            Event::Group(it) => self.tables.contains_key(&it.table),
            Event::Route(it) => self.groups.contains_key(&it.group),
            Event::InterfaceRemoved { ifindex } => {
                self.hosts.keys().all(|it| it.0 != *ifindex)
                    && self
                        .adjacencies
                        .values()
                        .all(|it| it.ifindex != Some(*ifindex))
            }
            Event::AdjacencyRemoved { id } => self.tables.values().all(|it| !it.contains(id)),
            Event::TableRemoved { id } => self.groups.values().all(|it| it.table != *id),
            Event::GroupRemoved { id } => self.routes.values().all(|it| it.group != *id),
            Event::Unknown => false,
            _ => true,
        }
    }

    pub fn table_of(&self, to: Destination) -> u64 {
        self.groups[&self.routes[&to].group].table
    }

    /// The gateway of each of a route's buckets.
    pub fn gateways(&self, to: Destination) -> Vec<Option<IpAddr>> {
        let buckets = self.tables[&self.table_of(to)].iter();
        buckets.map(|it| self.adjacencies[it].gateway).collect()
    }

    pub fn choose<'a>(&'a self, route: &'a Route, flow: &Flow) -> Choice<'a> {
        let group = &self.groups[&route.group];
        let (buckets, hash) = (
            &self.tables[&group.table],
            hash(flow, &group.hash_fields, group.hash_seed),
        );
        let bucket = ((u64::from(hash) * buckets.len() as u64) >> 32) as u32;
        let adjacency = &self.adjacencies[&buckets[bucket as usize]];
        Choice {
            route,
            hash,
            bucket,
            adjacency,
        }
    }

    pub fn look_up(&self, table: TableId, flow: &Flow) -> Option<Choice<'_>> {
        let has_source = |key: &RouteKey| match (key.source, flow.source) {
            (Some(prefix), IpAddr::V6(source)) => prefix.contains(&source),
            (prefix, _) => prefix.is_none(),
        };
        let matching = self.routes.values().filter_map(|route| match route.to {
            Destination::Prefix(key)
                if key.table == table
                    && key.destination.contains(&flow.destination)
                    && has_source(&key) =>
            {
                let source = key.source.map(|it| it.prefix_len());
                Some(((key.destination.prefix_len(), source), route))
            }
            _ => None,
        });
        Some(self.choose(matching.max_by_key(|it| it.0)?.1, flow))
    }

    /// For what comes in by the main table. Of the rules it knows those that match on sources.
    pub fn route(&self, flow: &Flow) -> Option<Choice<'_>> {
        let matching = self.rules.iter().filter(|rule| {
            rule.family == Family::of(flow.source)
                && rule.source.is_none_or(|it| it.contains(&flow.source))
        });
        let mut tables = matching.map(|rule| rule.table).chain([TableId::MAIN]);
        tables.find_map(|table| self.look_up(table, flow))
    }

    /// The interface, and the frame as far as its labels, whose TTL is left as 0.
    pub fn header(&self, adjacency: &Adjacency, destination: IpAddr) -> Option<(IfIndex, Vec<u8>)> {
        let ifindex = adjacency.ifindex?;
        let mac = match adjacency.action {
            Action::Forward => adjacency.mac?,
            Action::Attached => *self.hosts.get(&(ifindex, destination))?,
            _ => return None,
        };
        let mut header = [mac, self.interfaces[&ifindex].mac].concat();
        match &adjacency.treatment {
            Some(Treatment::Push { labels, .. }) => {
                header.extend([0x88, 0x47]);
                for (at, label) in labels.iter().enumerate() {
                    header.extend(
                        (label << 12 | u32::from(at + 1 == labels.len()) << 8).to_be_bytes(),
                    );
                }
            }
            None if destination.is_ipv4() => header.extend([0x08, 0x00]),
            None => header.extend([0x86, 0xdd]),
            Some(other) => panic!("this switch cannot do {other:?}"),
        }
        Some((ifindex, header))
    }
}
