//! Which routing tables are compiled for the workers.
//!
//! A table has an index while an interface, a rule or an adjacency leads to it. Its users get
//! [`TableIndex::EMPTY`] if none is free, and so drop their packets until one is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Release;

use holdfast_fpm::TableId;

use crate::TableIndex;
use crate::shared::{Garbage, Store};

#[derive(Default)]
struct Table {
    index: TableIndex,
    users: usize,
}

/// A table that has got an index, and is yet to be compiled.
pub(crate) struct Opened {
    pub id: TableId,
    pub index: TableIndex,
    /// Some of its users have [`TableIndex::EMPTY`].
    pub has_waited: bool,
}

#[derive(Default)]
pub(crate) struct TableIndices {
    tables: BTreeMap<TableId, Table>,
    opened: Vec<Opened>,
    waiting: BTreeSet<TableId>,
    /// Those that lost their last user, and may have a new one by now.
    released: BTreeSet<TableId>,
    /// How many tables have had to wait, since the caller last took this.
    pub refused: usize,
}

impl TableIndices {
    pub fn get(&self, id: TableId) -> TableIndex {
        self.tables
            .get(&id)
            .map_or(TableIndex::EMPTY, |it| it.index)
    }

    pub fn id_of(&self, index: TableIndex) -> Option<TableId> {
        let (&id, _) = self.tables.iter().find(|(_, it)| it.index == index)?;
        (index != TableIndex::EMPTY).then_some(id)
    }

    /// Each table, with how many users it has.
    pub fn users(&self) -> impl Iterator<Item = (TableId, usize)> {
        self.tables.iter().map(|(&id, table)| (id, table.users))
    }

    pub fn has_room_for(&self, store: &Store, id: TableId) -> bool {
        self.get(id) != TableIndex::EMPTY || store.tables.available() > 0
    }

    pub fn acquire(&mut self, store: &mut Store, id: TableId) -> TableIndex {
        self.tables.entry(id).or_default().users += 1;
        if self.get(id) == TableIndex::EMPTY && !self.open(store, id) {
            self.refused += usize::from(self.waiting.insert(id));
        }
        self.get(id)
    }

    pub fn release(&mut self, id: TableId) {
        let table = self.tables.get_mut(&id).expect("it was acquired");
        table.users -= 1;
        if table.users == 0 {
            self.released.insert(id);
        }
    }

    fn open(&mut self, store: &mut Store, id: TableId) -> bool {
        let Some(index) = store.tables.take().map(TableIndex) else {
            return false;
        };
        self.tables.entry(id).or_default().index = index;
        store.shared.table_ids[index.0 as usize].store(id.0, Release);
        let has_waited = self.waiting.remove(&id);
        self.opened.push(Opened {
            id,
            index,
            has_waited,
        });
        true
    }

    pub fn has_opened(&self) -> bool {
        !self.opened.is_empty()
    }

    /// First gives the indices that have come free to the tables that wait.
    pub fn take_opened(&mut self, store: &mut Store) -> Vec<Opened> {
        while self
            .waiting
            .first()
            .copied()
            .is_some_and(|id| self.open(store, id))
        {}
        std::mem::take(&mut self.opened)
    }

    /// Retires the indices that nothing leads to, and returns their tables.
    pub fn close_unused(&mut self, store: &mut Store) -> Vec<TableId> {
        let mut closed = Vec::from_iter(std::mem::take(&mut self.released));
        closed.retain(|id| self.tables[id].users == 0);
        for id in &closed {
            let index = self.tables.remove(id).unwrap_or_default().index;
            self.waiting.remove(id);
            if index != TableIndex::EMPTY {
                store.retire(Garbage::Table(index));
            }
        }
        closed
    }
}
