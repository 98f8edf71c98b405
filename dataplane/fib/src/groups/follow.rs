//! Buckets follow the route: which table a route gets when it names another path list.

use super::balance::Cause;
use super::table::{Move, overlap};
use super::{BucketTable, Groups, Member, PathListKey, Resources, TableKey};
use crate::adjacencies::AdjacencyId;
use crate::policy::PolicyId;
use crate::{Handover, LeafId, Mode, Refusal};

/// How many of a path list's tables are tried as a home for routes, to bound the cost of a move.
pub(super) const CANDIDATES: usize = 8;
const REMEMBERED_MOVES: usize = 32;

impl BucketTable {
    /// Where the bucket's flows go, but for those that are pinned.
    fn destination(&self, index: usize) -> AdjacencyId {
        self.members[usize::from(self.incumbent(index))].adjacency
    }

    /// Whether `to` has every member that the drain timer should keep for this table's flows.
    fn drains_in(&self, to: &Self) -> bool {
        let is_kept = |(member, heir): (&Member, Option<u16>)| {
            heir.is_some() || !member.live || !member.has_flows()
        };
        to.settings.drain_timer.value.is_zero()
            || self.members.iter().zip(self.survivors_in(to)).all(is_kept)
    }

    /// The buckets of `to` that would move a busy flow of this table off a member that `to` also
    /// has, each with that member.
    pub(super) fn conflicts<'a>(
        &'a self,
        resources: &'a Resources,
        to: &'a Self,
    ) -> impl Iterator<Item = (usize, u16)> + 'a {
        let survivors = self.survivors_in(to);
        let busy_from = self.busy_from(resources.now);
        let busy = (0..self.size()).filter(move |&index| self.stamp(resources, index) >= busy_from);
        busy.filter_map(move |index| Some((index, survivors[usize::from(self.incumbent(index))]?)))
            .flat_map(move |(index, heir)| {
                let adjacency = self.destination(index);
                overlap(index, self.size(), to.size())
                    .filter(move |&other| to.destination(other) != adjacency)
                    .map(move |other| (other, heir))
            })
    }

    pub(super) fn fits_in(&self, resources: &Resources, to: &Self) -> bool {
        self.conflicts(resources, to).next().is_none()
    }

    pub(super) fn has_layout_of(&self, other: &Self) -> bool {
        let same = |index| {
            self.owner(index).adjacency == other.owner(index).adjacency
                && self.destination(index) == other.destination(index)
        };
        self.size() == other.size() && (0..self.size()).all(same)
    }

    /// Keeps this table's flows busy in `to`, wherever they stay on their member.
    fn lend_stamps(&self, resources: &Resources, to: &Self) {
        for index in 0..self.size() {
            let (stamp, adjacency) = (self.stamp(resources, index), self.destination(index));
            for other in overlap(index, self.size(), to.size()) {
                if to.destination(other) == adjacency {
                    to.raise_stamp(resources, other, stamp);
                }
            }
        }
    }
}

impl Groups {
    /// Prepares a table for routes that come from another.
    pub(super) fn bring_flows(&mut self, from: TableKey, to: TableKey) {
        if from != to
            && let Some((old, new)) = self.tables.get2_mut(from, to)
        {
            old.lend_stamps(&self.resources, new);
            new.take_in(&mut self.resources, old);
            self.track_balance(to);
        }
    }

    /// Takes a reference to the leaf for a route that names `path list` and has used `current`.
    pub fn follow(
        &mut self,
        current: Option<LeafId>,
        path_list: PathListKey,
        policy: PolicyId,
        mtu: Option<u16>,
    ) -> Result<LeafId, Refusal> {
        let table = match current.map(|leaf| (leaf, self.leaves[leaf.0 as usize])) {
            Some((leaf, from)) if (from.path_list, from.policy) == (path_list, policy) => {
                match from.mtu == mtu {
                    true => return Ok(self.acquire_again(leaf)),
                    false => Ok(from.table),
                }
            }
            Some((_, from)) => self.table_after_move(from.table, path_list, policy),
            None => self.first_table(path_list, policy),
        };
        let leaf = table.and_then(|table| self.acquire(table, (path_list, policy), mtu));
        if leaf.is_err() {
            self.remove_path_list_if_unused(path_list);
        }
        leaf
    }

    /// The path list's tables that a route under `policy` can use, oldest first.
    pub(super) fn tables_for(
        &self,
        path_list: PathListKey,
        policy: PolicyId,
    ) -> impl Iterator<Item = &BucketTable> {
        let tables = self.path_lists[path_list].tables.iter();
        (tables.map(|&key| &self.tables[key])).filter(move |it| self.suits(it, path_list, policy))
    }

    /// The table for a route that brings no flows.
    fn first_table(
        &mut self,
        path_list: PathListKey,
        policy: PolicyId,
    ) -> Result<TableKey, Refusal> {
        if let Some(table) = self.tables_for(path_list, policy).next() {
            return Ok(table.header.key);
        }
        let members = self.path_lists[path_list].spec.members.len();
        let size = self.settings(path_list, policy).size_for(members);
        self.add_table(path_list, policy, size, None)
    }

    pub(super) fn table_after_move(
        &mut self,
        from: TableKey,
        path_list: PathListKey,
        policy: PolicyId,
    ) -> Result<TableKey, Refusal> {
        let is_this_move = |known: &Move| known.path_list == path_list && known.policy == policy;
        let still_there = |known: &Move| {
            let table = self.tables.get(known.to);
            table.is_some_and(|it| {
                it.header.serial == known.serial && self.belongs_to(it, path_list)
            })
        };
        let known = self.tables[from].moves.iter().copied().find(is_this_move);
        let known = known.filter(still_there);
        if let Some(known) = known.filter(|known| known.checked == self.generation) {
            return Ok(known.to);
        }

        self.tables[from].collect_stalls(&mut self.resources);
        let to = if self.can_keep_flows(from, path_list, policy)
            || self.can_share(from, path_list, policy)
        {
            let to = self.choose_table(from, path_list, policy, known.map(|known| known.to))?;
            self.bring_flows(from, to);
            to
        } else {
            self.first_table(path_list, policy)?
        };
        let made = Move {
            path_list,
            policy,
            to,
            serial: self.tables[to].header.serial,
            checked: self.generation,
        };
        let moves = &mut self.tables[from].moves;
        moves.retain(|known| !is_this_move(known));
        moves.truncate(REMEMBERED_MOVES - 1);
        moves.insert(0, made);
        Ok(to)
    }

    fn can_keep_flows(&self, from: TableKey, path_list: PathListKey, policy: PolicyId) -> bool {
        let old = &self.tables[from].members;
        let new = self.path_lists[path_list].spec.members.iter();
        let mut new = new.filter_map(|member| self.resources.adjacencies.find(&member.next_hop));
        let (settings, table) = (self.settings(path_list, policy), &self.tables[from]);
        let shares_a_member = new.any(|adjacency| old.iter().any(|it| it.adjacency == adjacency));
        // Its members may be left to drain, or may return.
        let outlives_its_members = (!settings.drain_timer.value.is_zero()
            || settings.handover.value != Handover::Off && table.size() > 1)
            && table.has_busy_buckets(&self.resources);
        settings.mode.value != Mode::Mpath && (shares_a_member || outlives_its_members)
    }

    fn choose_table(
        &mut self,
        from: TableKey,
        path_list: PathListKey,
        policy: PolicyId,
        remembered: Option<TableKey>,
    ) -> Result<TableKey, Refusal> {
        let own = self.path_lists[path_list].own;
        let own = own.map(|pin| self.table_of(pin).header.key);
        if let Some(own) = own
            && self.suits(&self.tables[own], path_list, policy)
            && self.tables[from].fits_in(&self.resources, &self.tables[own])
        {
            return Ok(own);
        }
        if self.can_share(from, path_list, policy) {
            return Ok(from);
        }
        // A resilient group's own table is Linux's, bucket for bucket, so it makes room for no one.
        if let Some(to) = remembered.filter(|&to| to != from && !self.is_own(&self.tables[to]))
            && self.tables[from].drains_in(&self.tables[to])
            && self.make_room(from, to)
        {
            return Ok(to);
        }
        if self.extra_tables() >= self.max_extra_tables
            && let Some(to) = self.least_harmful(from, path_list, policy)
        {
            return Ok(to);
        }

        let size = self.size_for(path_list, policy, self.tables[from].size());
        let new = match self.add_table(path_list, policy, size, Some(from)) {
            Ok(new) => new,
            Err(_) if self.convert(from, (path_list, policy), 1) => return Ok(from),
            // Moving some flows is better than keeping a path that the RIB has withdrawn.
            Err(refusal) => return self.least_harmful(from, path_list, policy).ok_or(refusal),
        };
        let twin = (self.tables_for(path_list, policy).take(CANDIDATES))
            .filter(|table| table.header.key != new && table.has_layout_of(&self.tables[new]))
            .find(|table| self.tables[new].drains_in(table));
        let Some(twin) = twin.map(|table| table.header.key) else {
            return Ok(new);
        };
        self.remove_table(new);
        Ok(twin)
    }

    /// Moves these leaves to another table where theirs does not hand over as their policy asks.
    pub(super) fn sort_leaves(&mut self, leaves: Vec<LeafId>) -> Result<(), Refusal> {
        for leaf in leaves {
            let it = self.leaves[leaf.0 as usize];
            if self.settings_of(leaf).handover.value != self.table_of(leaf).settings.handover.value
            {
                let to = self.table_after_move(it.table, it.path_list, it.policy)?;
                self.repoint(leaf, to);
            }
        }
        Ok(())
    }

    /// While routes move one by one, flows start on the old table in buckets that the new one
    /// has given away. If those are still idle there, they go back.
    fn make_room(&mut self, from: TableKey, to: TableKey) -> bool {
        let Some((old, new)) = self.tables.get2_mut(from, to) else {
            return false;
        };
        let resources = &mut self.resources;
        let conflicts: Vec<_> = old.conflicts(resources, new).collect();
        if conflicts.is_empty() {
            return true;
        }
        let busy_from = new.busy_from(resources.now);
        let is_idle = |&(index, _): &(usize, u16)| {
            new.stamp(resources, index) < busy_from && new.handovers.get(index).is_none()
        };
        if !new.size().is_multiple_of(old.size()) || !conflicts.iter().all(is_idle) {
            return false;
        }
        for (index, member) in conflicts {
            new.migrate(resources, index, member, Cause::Idle);
            new.note_forced(resources, index);
        }
        old.lend_stamps(resources, new);
        match new.settings.mode.value {
            Mode::Consistent => new.settle(resources),
            _ => new.upkeep(resources, false),
        }
        self.track_balance(to);
        true
    }

    /// At the cap, a route takes the table that moves the fewest of its busy buckets.
    fn least_harmful(
        &mut self,
        from: TableKey,
        path_list: PathListKey,
        policy: PolicyId,
    ) -> Option<TableKey> {
        let harm = |to: &&BucketTable| self.tables[from].conflicts(&self.resources, to).count();
        let candidates = self.tables_for(path_list, policy).take(CANDIDATES);
        let best = candidates.min_by_key(harm)?.header.key;
        self.cap_hits += 1;
        Some(best)
    }
}
