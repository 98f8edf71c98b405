//! The tables of services whose route has been deleted, kept for one idle timer.
//!
//! When a switch reboots, the RIB withdraws one server after another and then the route. The route
//! that comes back continues its old table, so each server gets the buckets that it had.

use std::collections::BTreeMap;

use super::Groups;
use crate::{Destination, LeafId, Time};

/// Each leaf is reserved until its time.
pub(super) type Deleted = BTreeMap<Destination, (LeafId, Time)>;

impl Groups {
    /// Comes before the route gives up its leaf.
    pub fn note_deletion(&mut self, route: &Destination, leaf: LeafId) {
        let table = self.table_of(leaf);
        if table.hands_over()
            && table.size() > 1
            && !self.resources.are_buckets_scarce()
            && table.has_busy_buckets(&self.resources)
        {
            let until = self.resources.now + table.settings.idle_timer.value;
            self.reserve(leaf);
            self.forget_deletion(route);
            self.deleted.insert(*route, (leaf, until));
        }
    }

    pub fn last_leaf(&self, route: &Destination) -> Option<LeafId> {
        self.deleted.get(route).map(|&(leaf, _)| leaf)
    }

    pub fn forget_deletion(&mut self, route: &Destination) {
        if let Some((leaf, _)) = self.deleted.remove(route) {
            self.unreserve(leaf);
        }
    }

    /// Routes that exist need the memory more.
    pub(super) fn expire_deleted(&mut self) {
        let (now, is_scarce) = (self.resources.now, self.resources.are_buckets_scarce());
        let expired = self
            .deleted
            .iter()
            .filter(|(_, it)| is_scarce || it.1 <= now);
        for route in Vec::from_iter(expired.map(|(&route, _)| route)) {
            self.forget_deletion(&route);
        }
    }
}
