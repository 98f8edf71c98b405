//! The groups, bucket tables and adjacencies that one reader has been told of.
//!
//! Each is defined when something first names it. Routes need no record: the journal says which
//! were there before.

use foldhash::HashMap;
use holdfast_api::hardware::{Adjacency, BucketTable, Event, Group, Migration};
use holdfast_api::record;
use holdfast_fib::{Changes, Fib, LeafHandle, Mode, TableHandle, TableView, Way};

use super::backlog::Backlog;
use super::describe;

struct KnownAdjacency {
    way: Way,
    told: Adjacency,
    tables: usize,
}

struct KnownTable {
    handle: TableHandle,
    told: BucketTable,
    /// The adjacencies of its members, with buckets or without.
    members: Vec<u64>,
}

#[derive(Default)]
pub struct Known {
    groups: HashMap<u64, Group>,
    tables: HashMap<u64, KnownTable>,
    adjacencies: HashMap<u64, KnownAdjacency>,
    by_way: HashMap<Way, u64>,
    last_adjacency: u64,
}

impl Known {
    /// With the number of buckets that the reader was told.
    pub fn table(&self, id: u64) -> Option<(TableHandle, usize)> {
        self.tables
            .get(&id)
            .map(|it| (it.handle, it.told.buckets.len()))
    }

    pub fn need_group(&mut self, fib: &Fib, leaf: LeafHandle, out: &mut Backlog) {
        if !self.groups.contains_key(&leaf.serial()) {
            self.tell_group(fib, leaf, out);
        }
    }

    pub fn update_group(&mut self, fib: &Fib, leaf: LeafHandle, out: &mut Backlog) {
        if self.groups.contains_key(&leaf.serial()) {
            self.tell_group(fib, leaf, out);
        }
    }

    fn tell_group(&mut self, fib: &Fib, leaf: LeafHandle, out: &mut Backlog) {
        let Some(table) = fib.leaf(leaf) else { return };
        self.need_table(fib, table.handle(), out);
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

    pub fn need_table(&mut self, fib: &Fib, handle: TableHandle, out: &mut Backlog) {
        if !self.tables.contains_key(&handle.serial())
            && let Some(view) = fib.table(handle)
        {
            let new = self.describe_table(fib, &view, out);
            let mut told = new.told.clone();
            told.copy_of = view.copy_of().filter(|id| self.tables.contains_key(id));
            out.push(Event::Table(told));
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
        let (before, now) = (&old.told, &new.told);
        let shape = |it: &BucketTable| (it.buckets.len(), it.idle_timer);
        if shape(before) == shape(now) && now.idle_timer.is_some() {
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
        } else if before != now {
            out.push(Event::Table(now.clone()));
        }
        self.tables.insert(id, new);
        self.release(&old.members, out);
    }

    /// Takes a reference to each member's adjacency.
    fn describe_table(&mut self, fib: &Fib, view: &TableView, out: &mut Backlog) -> KnownTable {
        let members: Vec<_> = view
            .ways()
            .map(|way| self.acquire(fib, way.content(), out))
            .collect();
        let settings = &view.settings;
        let told = record!(BucketTable {
            id: view.serial(),
            buckets: view
                .uses()
                .map(|(owner, _)| members[usize::from(owner)])
                .collect(),
            idle_timer: (settings.mode.value == Mode::Resilient)
                .then_some(settings.idle_timer.value.as_secs_f64()),
        });
        KnownTable {
            handle: view.handle(),
            told,
            members,
        }
    }

    fn acquire(&mut self, fib: &Fib, way: Way, out: &mut Backlog) -> u64 {
        let id = *self.by_way.entry(way.clone()).or_insert_with(|| {
            self.last_adjacency += 1;
            self.last_adjacency
        });
        let known = self.adjacencies.entry(id).or_insert_with(|| {
            let told = describe::adjacency(fib, id, &way);
            out.push(Event::Adjacency(told.clone()));
            KnownAdjacency {
                way,
                told,
                tables: 0,
            }
        });
        known.tables += 1;
        id
    }

    fn release(&mut self, members: &[u64], out: &mut Backlog) {
        for &id in members {
            let known = self.adjacencies.get_mut(&id).expect("a table holds it");
            known.tables -= 1;
            if known.tables == 0 {
                self.by_way.remove(&known.way);
                self.adjacencies.remove(&id);
                out.push(Event::AdjacencyRemoved { id });
            }
        }
    }

    pub fn update_adjacencies(&mut self, fib: &Fib, out: &mut Backlog) {
        for (&id, known) in &mut self.adjacencies {
            let now = describe::adjacency(fib, id, &known.way);
            if now != known.told {
                known.told = now.clone();
                out.push(Event::Adjacency(now));
            }
        }
    }

    /// The routes of these changes must have been told first.
    pub fn remove_the_gone(&mut self, fib: &Fib, changes: &Changes, out: &mut Backlog) {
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
