//! The groups, bucket tables and adjacencies that one subscriber has been sent.
//!
//! Each is defined when something first names it. Routes need no record: the journal says which
//! were there before.

use foldhash::HashMap;
use holdfast_api::hardware::{Adjacency, BucketTable, Event, Group, Migration, Trap};
use holdfast_api::record;
use holdfast_fib::{Changes, Fib, LeafHandle, Mode, NextHop, TableHandle, TableView};

use super::backlog::Backlog;
use super::describe;

struct SentAdjacency {
    next_hop: NextHop,
    sent: Adjacency,
    tables: usize,
}

struct SentTable {
    handle: TableHandle,
    sent: BucketTable,
    /// The adjacencies of its members, with buckets or without.
    members: Vec<u64>,
}

#[derive(Default)]
pub struct SentObjects {
    /// The subscriber is told which buckets to trap.
    traps: bool,
    groups: HashMap<u64, Group>,
    tables: HashMap<u64, SentTable>,
    adjacencies: HashMap<u64, SentAdjacency>,
    by_next_hop: HashMap<NextHop, u64>,
    last_adjacency: u64,
}

/// Tells of the buckets in `these` that `those` lacks. Both are in order.
fn send_trap(table: u64, these: &[u32], those: &[u32], trapped: bool, out: &mut Backlog) {
    let buckets = these.iter().filter(|it| those.binary_search(it).is_err());
    let buckets = Vec::from_iter(buckets.copied());
    if !buckets.is_empty() {
        out.push(Event::Trap(record!(Trap {
            table,
            buckets,
            trapped
        })));
    }
}

impl SentObjects {
    pub fn new(traps: bool) -> Self {
        Self {
            traps,
            ..Self::default()
        }
    }

    pub fn is_trapped(&self, table: u64, index: u32) -> bool {
        let table = self.tables.get(&table);
        table.is_some_and(|it| it.sent.trapped.binary_search(&index).is_ok())
    }

    /// With the number of buckets that the subscriber was sent.
    pub fn table(&self, id: u64) -> Option<(TableHandle, usize)> {
        self.tables
            .get(&id)
            .map(|it| (it.handle, it.sent.buckets.len()))
    }

    pub fn define_group(&mut self, fib: &Fib, leaf: LeafHandle, out: &mut Backlog) {
        if !self.groups.contains_key(&leaf.serial()) {
            self.send_group(fib, leaf, out);
        }
    }

    pub fn update_group(&mut self, fib: &Fib, leaf: LeafHandle, out: &mut Backlog) {
        if self.groups.contains_key(&leaf.serial()) {
            self.send_group(fib, leaf, out);
        }
    }

    fn send_group(&mut self, fib: &Fib, leaf: LeafHandle, out: &mut Backlog) {
        let Some(table) = fib.leaf(leaf) else { return };
        self.define_table(fib, table.handle(), out);
        let group = record!(Group {
            id: leaf.serial(),
            table: table.serial(),
            hash_fields: table
                .settings
                .hash_fields
                .value
                .names()
                .map(Into::into)
                .collect(),
            hash_seed: table.settings.hash_seed.value,
        });
        if self.groups.insert(group.id, group.clone()).as_ref() != Some(&group) {
            out.push(Event::Group(group));
        }
    }

    pub fn define_table(&mut self, fib: &Fib, handle: TableHandle, out: &mut Backlog) {
        if !self.tables.contains_key(&handle.serial())
            && let Some(view) = fib.table(handle)
        {
            let new = self.describe_table(fib, &view, out);
            let mut sent = new.sent.clone();
            sent.copy_of = view.copy_of().filter(|id| self.tables.contains_key(id));
            out.push(Event::Table(sent));
            self.tables.insert(handle.serial(), new);
        }
    }

    pub fn update_table(
        &mut self,
        fib: &Fib,
        handle: TableHandle,
        changes: &Changes,
        out: &mut Backlog,
    ) {
        let id = handle.serial();
        let Some(view) = fib.table(handle) else {
            return;
        };
        let Some(old) = self.tables.remove(&id) else {
            return;
        };
        let new = self.describe_table(fib, &view, out);
        let (before, now) = (&old.sent, &new.sent);
        let shape = |it: &BucketTable| (it.buckets.len(), it.idle_timer);
        if shape(before) == shape(now) && now.idle_timer.is_some() {
            // In this order, hardware never forwards by a member that is not yet, or no longer, right.
            send_trap(id, &now.trapped, &before.trapped, true, out);
            for ((&was, &adjacency), index) in before.buckets.iter().zip(&now.buckets).zip(0..) {
                if was != adjacency {
                    let forced = !changes.unforced.contains(&(id, index));
                    out.push(Event::Bucket(record!(Migration {
                        table: id,
                        index,
                        adjacency,
                        forced
                    })));
                }
            }
            send_trap(id, &before.trapped, &now.trapped, false, out);
        } else if before != now {
            out.push(Event::Table(now.clone()));
        }
        self.tables.insert(id, new);
        self.release(&old.members, out);
    }

    /// Takes a reference to each member's adjacency.
    fn describe_table(&mut self, fib: &Fib, view: &TableView, out: &mut Backlog) -> SentTable {
        let members: Vec<_> = view
            .next_hops()
            .map(|next_hop| self.acquire(fib, next_hop.content(), out))
            .collect();
        let settings = &view.settings;
        let sent = record!(BucketTable {
            id: view.serial(),
            buckets: view
                .for_hardware()
                .map(|(member, _)| members[usize::from(member)])
                .collect(),
            trapped: (view.for_hardware().zip(0..))
                .filter_map(|((_, has_pins), index)| (self.traps && has_pins).then_some(index))
                .collect(),
            idle_timer: (settings.mode.value != Mode::Mpath)
                .then_some(settings.idle_timer.value.as_secs_f64()),
        });
        SentTable {
            handle: view.handle(),
            sent,
            members,
        }
    }

    fn acquire(&mut self, fib: &Fib, next_hop: NextHop, out: &mut Backlog) -> u64 {
        let id = *self.by_next_hop.entry(next_hop.clone()).or_insert_with(|| {
            self.last_adjacency += 1;
            self.last_adjacency
        });
        let adjacency = self.adjacencies.entry(id).or_insert_with(|| {
            let sent = describe::adjacency(fib, id, &next_hop);
            out.push(Event::Adjacency(sent.clone()));
            SentAdjacency {
                next_hop,
                sent,
                tables: 0,
            }
        });
        adjacency.tables += 1;
        id
    }

    fn release(&mut self, members: &[u64], out: &mut Backlog) {
        for &id in members {
            let adjacency = self.adjacencies.get_mut(&id).expect("a table holds it");
            adjacency.tables -= 1;
            if adjacency.tables == 0 {
                self.by_next_hop.remove(&adjacency.next_hop);
                self.adjacencies.remove(&id);
                out.push(Event::AdjacencyRemoved { id });
            }
        }
    }

    pub fn update_adjacencies(&mut self, fib: &Fib, out: &mut Backlog) {
        for (&id, adjacency) in &mut self.adjacencies {
            let now = describe::adjacency(fib, id, &adjacency.next_hop);
            if now != adjacency.sent {
                adjacency.sent = now.clone();
                out.push(Event::Adjacency(now));
            }
        }
    }

    /// The routes of these changes must have been sent first.
    pub fn send_removals(&mut self, fib: &Fib, changes: &Changes, out: &mut Backlog) {
        for &leaf in &changes.leaves {
            let id = leaf.serial();
            if fib.leaf(leaf).is_none() && self.groups.remove(&id).is_some() {
                out.push(Event::GroupRemoved { id });
            }
        }
        for &handle in &changes.tables {
            let id = handle.serial();
            if fib.table(handle).is_none()
                && let Some(table) = self.tables.remove(&id)
            {
                out.push(Event::TableRemoved { id });
                self.release(&table.members, out);
            }
        }
    }
}
