//! Takes the blocks of a state file from the tables: what has changed, or the next part of a whole copy.

use super::Fib;
use crate::changes::TableKey;
use crate::groups::BucketTable;
use crate::routes::Cursor;
use crate::saved::{self, Block, RouteLog, SavedTable};

/// The weight of one step of a copy, which bounds how long it keeps the writer from updates.
const COPY_STEP: usize = 4096;

/// How far a copy has got.
#[derive(Clone, Copy)]
pub struct CopyCursor(Stage);

#[derive(Clone, Copy)]
enum Stage {
    Tables(TableKey),
    Routes(Cursor),
}

impl CopyCursor {
    pub const START: Self = Self(Stage::Tables(0));
}

impl Fib {
    /// Notes changes from now on, and forgets any noted so far.
    pub fn start_journal(&mut self) {
        self.routes.log = Some(RouteLog::default());
        self.groups.resources.touched = Some(Default::default());
    }

    /// Whether the next block of changes weighs more than `limit`, or the journal is not running.
    /// The time that this takes is bounded by `limit`.
    pub fn changes_outweigh(&self, limit: u64) -> bool {
        let (Some(routes), Some(touched)) = (&self.routes.log, &self.groups.resources.touched)
        else {
            return true;
        };
        let mut weight = routes.count
            + u64::from(self.saved_rules != self.rules.revision)
            + u64::from(self.saved_drains != self.groups.resources.drains.revision);
        let mut tables = touched.iter().map(|&key| self.groups.tables.get(key));
        weight > limit
            || tables.any(|table| {
                weight += table.map_or(1, |it| saved::weight(0, it.members.len(), it.size()));
                weight > limit
            })
    }

    /// Whether a crash before the next block of changes would lose a drain, or break pinned flows.
    pub fn has_urgent_changes(&self) -> bool {
        let resources = &self.groups.resources;
        resources.has_urgent_changes || self.saved_drains != resources.drains.revision
    }

    /// What has changed since the last call. `None` if the journal is not running: it stops when
    /// nobody has called for so long that it has grown too large.
    pub fn take_changes(&mut self) -> Option<Block> {
        let mut block = Block {
            routes: std::mem::take(self.routes.log.as_mut()?),
            ..Block::default()
        };
        let touched = std::mem::take(self.groups.resources.touched.as_mut()?);
        self.groups.resources.has_urgent_changes = false;
        let saved = |key| {
            (
                key,
                self.groups.tables.get(key).and_then(|it| self.save(it)),
            )
        };
        block.described.tables = touched.into_iter().map(saved).collect();
        if std::mem::replace(&mut self.saved_rules, self.rules.revision) != self.rules.revision {
            block.described.rules = Some(self.rules.list());
        }
        let drains = &self.groups.resources.drains;
        if std::mem::replace(&mut self.saved_drains, drains.revision) != drains.revision {
            block.described.drains = Some(drains.all().to_vec());
        }
        Some(block)
    }

    /// The next part of a copy, and the place to go on from.
    pub fn copy_step(&self, CopyCursor(from): CopyCursor) -> (Block, Option<CopyCursor>) {
        let mut block = Block::default();
        let next = match from {
            Stage::Tables(first) => Some(self.copy_tables(first, &mut block)),
            Stage::Routes(cursor) => (self.routes)
                .visit(cursor, COPY_STEP, |key, route| {
                    let details = self.routes.details.get(route.details);
                    block.routes.push(&key, route.leaf, details);
                })
                .map(Stage::Routes),
        };
        (block, next.map(CopyCursor))
    }

    fn copy_tables(&self, first: TableKey, block: &mut Block) -> Stage {
        let tables = &self.groups.tables;
        let mut weight = 0;
        for key in first..tables.capacity() {
            let Some(table) = tables.get(key) else {
                continue;
            };
            if weight >= COPY_STEP as u64 {
                return Stage::Tables(key);
            }
            weight += saved::weight(0, table.members.len(), table.size());
            block.described.tables.push((key, self.save(table)));
        }
        block.described.rules = Some(self.rules.list());
        block.described.drains = Some(self.drains().to_vec()).filter(|it| !it.is_empty());
        Stage::Routes(Cursor::START)
    }

    /// What the blocks of a copy would weigh together.
    pub fn saved_weight(&self) -> u64 {
        let store = &self.groups.resources.store;
        let buckets = store.buckets.in_use() as usize;
        saved::weight(self.routes.count, store.members.in_use(), buckets)
    }

    /// The table of the router's own addresses comes from Linux instead.
    fn save(&self, table: &BucketTable) -> Option<SavedTable> {
        let path_list = &self.groups.path_lists[table.header.path_list];
        path_list.target.as_ref()?;
        Some(SavedTable {
            path_list: table.header.path_list,
            id: path_list.id(),
            spec: path_list.spec.clone(),
            policy: self.groups.policies.prefix(table.header.policy),
            has_hosts: Some(table.header.policy.is_for_hosts()),
            own: self.groups.is_or_was_own(table),
            leaves: table.leaves.iter().map(|leaf| leaf.0).collect(),
            owners: table.owners_in(&path_list.spec),
            handovers: table.saved_handovers(self.groups.resources.now),
        })
    }
}
