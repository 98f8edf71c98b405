//! The work that time brings: balancing tables, and merging those of one path list.

use std::time::Duration;

use super::follow::CANDIDATES;
use super::{BucketTable, Groups, Member, PathListKey, TableKey};
use crate::Time;

const MERGE_INTERVAL: Duration = Duration::from_millis(500);
/// Bounds the time for which one round keeps the writer from updates.
const TABLES_A_ROUND: usize = 128;

#[derive(Default)]
pub struct Merging {
    next_round: Time,
    cursor: TableKey,
    /// Shifts the choice of partners, so that every pair meets in the end.
    rotation: usize,
}

impl Groups {
    pub fn upkeep(&mut self) {
        let overdue = self.resources.adjacencies.end_grace(self.resources.now);
        self.resettle(overdue);
        let now = self.resources.now;
        self.resources.awaiting = 0;
        let due = self.unbalanced.union(&self.handing_over).copied();
        for key in Vec::from_iter(due.filter(|&key| self.tables[key].next_upkeep <= now)) {
            let table = &self.tables[key];
            let has_ended = |it: &Member| {
                it.withdrawn_until
                    .is_some_and(|until| until <= now || !it.has_flows())
            };
            // Letting a member go takes no room, so that is refused only while members are at their limit.
            if !table.members.iter().any(has_ended) || self.renew(key).is_err() {
                self.tables[key].upkeep(&mut self.resources, false);
            }
            self.track_balance(key);
        }
        self.expire_deleted();
        if self.extra_tables() > 0 && self.merging.next_round <= self.resources.now {
            self.merging.next_round = self.resources.now + MERGE_INTERVAL;
            self.merge_round();
        }
    }

    /// Balances a table at the cost of busy buckets, and returns how many buckets moved.
    pub fn rebalance(&mut self, key: TableKey) -> u64 {
        self.forget_checks();
        let table = &mut self.tables[key];
        let members = table.members.iter();
        let lacking = members.map(|member| u64::from(member.wanted.saturating_sub(member.held)));
        let moved = lacking.sum();
        table.upkeep(&mut self.resources, true);
        self.track_balance(key);
        moved
    }

    fn merge_round(&mut self) {
        let cursor = self.merging.cursor;
        let has_siblings =
            |table: &BucketTable| self.path_lists[table.header.path_list].tables.len() > 1;
        let tables = self.tables.iter().skip_while(|&(key, _)| key < cursor);
        let tables = tables.filter_map(|(key, table)| has_siblings(table).then_some(key));
        let round: Vec<_> = tables.take(TABLES_A_ROUND).collect();
        self.merging.cursor = round.get(TABLES_A_ROUND - 1).map_or(0, |last| last + 1);
        if self.merging.cursor == 0 {
            self.merging.rotation += CANDIDATES / 2;
        }

        for key in round {
            let Some(table) = self.tables.get(key) else {
                continue;
            };
            let siblings = &self.path_lists[table.header.path_list].tables;
            let rotated = (0..CANDIDATES / 2).map(|step| self.merging.rotation + step);
            let partners = (0..CANDIDATES / 2).chain(rotated).take(siblings.len());
            let partners = partners.map(|position| siblings[position % siblings.len()]);
            let pair = partners.filter(|&other| other != key).find_map(|other| {
                let mut pair = [table, &self.tables[other]];
                pair.sort_by_key(|table| table.header.serial);
                let [older, younger] = pair;
                let mut next_hops = [(younger, older), (older, younger)].into_iter();
                next_hops.find(|(from, to)| self.can_merge(from, to))
            });
            if let Some((from, to)) = pair {
                self.merge(from.header.key, to.header.key);
            }
        }
    }

    /// Lets the routes of a resilient group join its own table, where that moves no busy bucket.
    pub(super) fn merge_into_own(&mut self, path_list: PathListKey) {
        let path_list = &self.path_lists[path_list];
        let tables = path_list.tables.clone();
        let (Some(_), Some((&own, others))) = (path_list.own, tables.split_first()) else {
            return;
        };
        for &other in others {
            if self.tables.contains(other) && self.can_merge(&self.tables[other], &self.tables[own])
            {
                self.merge(other, own);
            }
        }
    }

    fn can_merge(&self, from: &BucketTable, to: &BucketTable) -> bool {
        if from.is_handing_over() || to.is_handing_over() {
            return false;
        }
        if self.is_own(from) || self.is_own(to) {
            return !self.is_own(from)
                && self.suits(to, from.header.path_list, from.header.policy)
                && from.fits_in(&self.resources, to);
        }
        // One bucket has one stamp for all flows, and could not tell idle ones from busy ones.
        if from.header.policy != to.header.policy || (from.size() == 1) != (to.size() == 1) {
            return false;
        }
        // Idle flows may move, but not on the heels of an update unless tables are scarce: then
        // routers that got the same updates a moment apart still agree.
        let scarce =
            self.extra_tables() * 2 >= self.max_extra_tables || self.resources.are_buckets_scarce();
        let is_settled = |table: &BucketTable| {
            scarce || self.resources.now.since(table.changed) >= table.settings.idle_timer.value
        };
        let keeps_balance = to.unbalanced_since.is_none() || from.unbalanced_since.is_some();
        from.has_layout_of(to)
            || (is_settled(from)
                && is_settled(to)
                && keeps_balance
                && from.fits_in(&self.resources, to))
    }

    fn merge(&mut self, from: TableKey, to: TableKey) {
        self.bring_flows(from, to);
        for leaf in self.tables[from].leaves.clone() {
            self.repoint(leaf, to);
        }
    }
}
