//! Buckets follow the route: which table a route gets when it names another source.

use super::table::overlap;
use super::{Backing, Groups, SourceKey, Table, TableKey};
use crate::policy::RuleId;
use crate::{Mode, Refusal, SetId};

/// How many of a source's tables are tried as a home for routes, to bound the cost of a move.
pub(super) const CANDIDATES: usize = 8;
const REMEMBERED_MOVES: usize = 32;

/// Where one table's routes went. Later routes that make the same move share the result.
#[derive(Clone, Copy)]
pub struct Move {
    source: SourceKey,
    rule: RuleId,
    to: TableKey,
    serial: u64,
    /// The generation in which the two tables were last seen to agree on busy buckets.
    checked: u64,
}

impl Table {
    /// The buckets of `to` that would move a busy flow of this table off a member that `to` also
    /// has, each with that member.
    pub(super) fn conflicts<'a>(
        &'a self,
        backing: &'a Backing,
        to: &'a Self,
    ) -> impl Iterator<Item = (usize, u16)> + 'a {
        let survivors = self.survivors_in(to);
        let busy_from = self.busy_from(backing.now);
        let busy = (0..self.size()).filter(move |&index| self.stamp(backing, index) >= busy_from);
        busy.filter_map(move |index| Some((index, survivors[usize::from(self.owners[index])]?)))
            .flat_map(move |(index, heir)| {
                let adjacency = self.owner(index).adjacency;
                overlap(index, self.size(), to.size())
                    .filter(move |&other| to.owner(other).adjacency != adjacency)
                    .map(move |other| (other, heir))
            })
    }

    pub(super) fn fits_in(&self, backing: &Backing, to: &Self) -> bool {
        self.conflicts(backing, to).next().is_none()
    }

    pub(super) fn has_layout_of(&self, other: &Self) -> bool {
        let same = |index| self.owner(index).adjacency == other.owner(index).adjacency;
        self.size() == other.size() && (0..self.size()).all(same)
    }

    /// Keeps this table's flows busy in `to`, wherever they stay on their member.
    pub(super) fn lend_stamps(&self, backing: &Backing, to: &Self) {
        for index in 0..self.size() {
            let (stamp, adjacency) = (self.stamp(backing, index), self.owner(index).adjacency);
            for other in overlap(index, self.size(), to.size()) {
                if to.owner(other).adjacency == adjacency {
                    to.raise_stamp(backing, other, stamp);
                }
            }
        }
    }
}

impl Groups {
    /// Takes a reference to the leaf for a route that names `source` and has used `current`.
    pub fn follow(
        &mut self,
        current: Option<SetId>,
        source: SourceKey,
        rule: RuleId,
        mtu: Option<u16>,
    ) -> Result<SetId, Refusal> {
        let table = match current.map(|set| (set, self.table_of(set).label)) {
            Some((set, from)) if from.source == source => match self.sets[set.0 as usize].mtu {
                same if same == mtu => return Ok(self.acquire_again(set)),
                _ => Ok(from.key),
            },
            Some((_, from)) => self.table_after_move(from.key, source, rule),
            None => self.first_table(source, rule),
        };
        let set = table.and_then(|table| self.acquire(table, rule, mtu));
        if set.is_err() {
            self.remove_source_if_unused(source);
        }
        set
    }

    /// The source's tables that a route under `rule` can use, oldest first.
    pub(super) fn tables_for(
        &self,
        source: SourceKey,
        rule: RuleId,
    ) -> impl Iterator<Item = &Table> {
        let source = &self.sources[source];
        let tables = source.tables.iter().map(|&key| &self.tables[key]);
        tables.filter(move |table| table.label.rule == rule || source.spec.resilience.is_some())
    }

    /// The table for a route that brings no flows.
    fn first_table(&mut self, source: SourceKey, rule: RuleId) -> Result<TableKey, Refusal> {
        if let Some(table) = self.tables_for(source, rule).next() {
            return Ok(table.label.key);
        }
        let members = self.sources[source].spec.members.len();
        let size = self.settings(source, rule).size_for(members);
        self.add_table(source, rule, size, None)
    }

    pub(super) fn table_after_move(
        &mut self,
        from: TableKey,
        source: SourceKey,
        rule: RuleId,
    ) -> Result<TableKey, Refusal> {
        let is_this_move = |known: &Move| known.source == source && known.rule == rule;
        let still_there = |known: &Move| {
            let table = self.tables.get(known.to);
            table.is_some_and(|table| table.label.serial == known.serial)
        };
        let known = self.tables[from].moves.iter().copied().find(is_this_move);
        let known = known.filter(still_there);
        if let Some(known) = known.filter(|known| known.checked == self.generation) {
            return Ok(known.to);
        }

        let to = if self.can_keep_flows(from, source, rule) {
            let to = self.choose_table(from, source, rule, known.map(|known| known.to))?;
            self.tables[from].lend_stamps(&self.backing, &self.tables[to]);
            to
        } else {
            self.first_table(source, rule)?
        };
        let made = Move {
            source,
            rule,
            to,
            serial: self.tables[to].label.serial,
            checked: self.generation,
        };
        let moves = &mut self.tables[from].moves;
        moves.retain(|known| !is_this_move(known));
        moves.truncate(REMEMBERED_MOVES - 1);
        moves.insert(0, made);
        Ok(to)
    }

    fn can_keep_flows(&self, from: TableKey, source: SourceKey, rule: RuleId) -> bool {
        let old = &self.tables[from].members;
        let new = self.sources[source].spec.members.iter();
        let mut new = new.filter_map(|member| self.backing.adjacencies.find(&member.way));
        self.settings(source, rule).mode.value == Mode::Resilient
            && new.any(|adjacency| old.iter().any(|member| member.adjacency == adjacency))
    }

    fn choose_table(
        &mut self,
        from: TableKey,
        source: SourceKey,
        rule: RuleId,
        remembered: Option<TableKey>,
    ) -> Result<TableKey, Refusal> {
        let own = self.sources[source].own;
        let own = own.map(|pin| self.table_of(pin).label.key);
        if let Some(own) = own
            && self.tables[from].fits_in(&self.backing, &self.tables[own])
        {
            return Ok(own);
        }
        // A resilient group's own table is Linux's, bucket for bucket, so it makes room for no one.
        if let Some(to) = remembered.filter(|&to| Some(to) != own)
            && self.make_room(from, to)
        {
            return Ok(to);
        }
        if self.extra_tables() >= self.max_extra_tables
            && let Some(to) = self.least_harmful(from, source, rule)
        {
            return Ok(to);
        }

        let members = self.sources[source].spec.members.len();
        let old_size = self.tables[from].size() as u32;
        let size = self.settings(source, rule).grown_size(old_size, members);
        let new = match self.add_table(source, rule, size, Some(from)) {
            Ok(new) => new,
            // Moving some flows is better than keeping a path that the RIB has withdrawn.
            Err(refusal) => return self.least_harmful(from, source, rule).ok_or(refusal),
        };
        let twin = (self.tables_for(source, rule).take(CANDIDATES))
            .find(|table| table.label.key != new && table.has_layout_of(&self.tables[new]));
        let Some(twin) = twin.map(|table| table.label.key) else {
            return Ok(new);
        };
        self.remove_table(new);
        Ok(twin)
    }

    /// While routes move one by one, flows start on the old table in buckets that the new one
    /// has given away. If those are still idle there, they go back.
    fn make_room(&mut self, from: TableKey, to: TableKey) -> bool {
        let Some((old, new)) = self.tables.get2_mut(from, to) else {
            return false;
        };
        let backing = &mut self.backing;
        let conflicts: Vec<_> = old.conflicts(backing, new).collect();
        if conflicts.is_empty() {
            return true;
        }
        let busy_from = new.busy_from(backing.now);
        let is_idle = |&(index, _): &(usize, u16)| new.stamp(backing, index) < busy_from;
        if !new.size().is_multiple_of(old.size()) || !conflicts.iter().all(is_idle) {
            return false;
        }
        for (index, member) in conflicts {
            new.migrate(backing, index, member, true);
            backing.migrations.idle += 1;
        }
        old.lend_stamps(backing, new);
        new.upkeep(backing, false);
        self.track_balance(to);
        true
    }

    /// At the cap, a route takes the table that moves the fewest of its busy buckets.
    fn least_harmful(
        &mut self,
        from: TableKey,
        source: SourceKey,
        rule: RuleId,
    ) -> Option<TableKey> {
        let harm = |to: &&Table| self.tables[from].conflicts(&self.backing, to).count();
        let candidates = self.tables_for(source, rule).take(CANDIDATES);
        let best = candidates.min_by_key(harm)?.label.key;
        self.cap_hits += 1;
        Some(best)
    }
}
