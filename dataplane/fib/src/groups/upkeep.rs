//! The work that time brings: balancing tables, and merging those of one source.

use std::time::Duration;

use super::follow::CANDIDATES;
use super::{Groups, SourceKey, Table, TableKey};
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
        let unexcused = self.backing.adjacencies.end_excuses(self.backing.now);
        self.resettle(unexcused);
        let (backing, tables) = (&mut self.backing, &mut self.tables);
        self.unbalanced.retain(|&key| {
            let table = &mut tables[key];
            if table.next_upkeep <= backing.now {
                table.upkeep(backing, false);
            }
            table.unbalanced_since.is_some()
        });
        if self.extra_tables() > 0 && self.merging.next_round <= self.backing.now {
            self.merging.next_round = self.backing.now + MERGE_INTERVAL;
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
        table.upkeep(&mut self.backing, true);
        self.track_balance(key);
        moved
    }

    fn merge_round(&mut self) {
        let cursor = self.merging.cursor;
        let has_siblings = |table: &Table| self.sources[table.label.source].tables.len() > 1;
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
            let siblings = &self.sources[table.label.source].tables;
            let rotated = (0..CANDIDATES / 2).map(|step| self.merging.rotation + step);
            let partners = (0..CANDIDATES / 2).chain(rotated).take(siblings.len());
            let partners = partners.map(|position| siblings[position % siblings.len()]);
            let pair = partners.filter(|&other| other != key).find_map(|other| {
                let mut pair = [table, &self.tables[other]];
                pair.sort_by_key(|table| table.label.serial);
                let [older, younger] = pair;
                let mut ways = [(younger, older), (older, younger)].into_iter();
                ways.find(|(from, to)| self.can_merge(from, to))
            });
            if let Some((from, to)) = pair {
                self.merge(from.label.key, to.label.key);
            }
        }
    }

    /// Lets the routes of a resilient group join its own table, where that moves no busy bucket.
    pub(super) fn merge_into_own(&mut self, source: SourceKey) {
        let source = &self.sources[source];
        let tables = source.tables.clone();
        let (Some(_), Some((&own, others))) = (source.own, tables.split_first()) else {
            return;
        };
        for &other in others {
            if self.can_merge(&self.tables[other], &self.tables[own]) {
                self.merge(other, own);
            }
        }
    }

    fn can_merge(&self, from: &Table, to: &Table) -> bool {
        let source = &self.sources[from.label.source];
        let is_own = |table: &Table| source.own.is_some() && source.tables[0] == table.label.key;
        if is_own(from) || is_own(to) {
            return is_own(to) && from.fits_in(&self.backing, to);
        }
        // One bucket has one stamp for all flows, and could not tell idle ones from busy ones.
        if from.label.rule != to.label.rule || (from.size() == 1) != (to.size() == 1) {
            return false;
        }
        // Idle flows may move, but not on the heels of an update unless tables are scarce: then
        // routers that got the same updates a moment apart still agree.
        let scarce = self.extra_tables() * 2 >= self.max_extra_tables;
        let is_settled = |table: &Table| {
            scarce || self.backing.now.since(table.changed) >= table.settings.idle_timer.value
        };
        let keeps_balance = to.unbalanced_since.is_none() || from.unbalanced_since.is_some();
        from.has_layout_of(to)
            || (is_settled(from)
                && is_settled(to)
                && keeps_balance
                && from.fits_in(&self.backing, to))
    }

    fn merge(&mut self, from: TableKey, to: TableKey) {
        self.tables[from].lend_stamps(&self.backing, &self.tables[to]);
        for set in std::mem::take(&mut self.tables[from].sets) {
            self.sets[set.0 as usize].table = to;
            self.tables[to].sets.push(set);
            self.publish(set);
            self.note_leaf(set);
        }
        self.backing.touch(to);
        self.remove_table(from);
    }
}
