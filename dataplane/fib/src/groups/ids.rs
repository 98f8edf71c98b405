//! What happens to tables when the RIB defines, changes or deletes the id behind them.

use holdfast_fpm::{NexthopId, Target};

use super::member::Identity;
use super::sharing::Weights;
use super::table::TableHeader;
use super::{Groups, PathListKey, PathListSpec, TableKey};
use crate::policy::PolicyId;
use crate::{LeafId, Refusal};

impl Groups {
    /// Applies an id's new meaning to every table behind it.
    pub fn define(&mut self, id: NexthopId, spec: PathListSpec) -> Result<(), Refusal> {
        let target = Target::Nexthop(id);
        let path_list = match self.find(&target) {
            Some(path_list) => return self.redefine(path_list, spec),
            None if spec.resilience.is_some() => self.add_path_list(Some(target), spec),
            None => return Ok(()),
        };
        if let Some(table) = self.take_former(path_list, id) {
            return self.make_own(path_list, table);
        }
        let former = self.former.get(&id);
        let seed = former.map(|&leaf| self.table_of(leaf).header.key);
        let made = self.make_own_table(path_list, seed);
        self.remove_path_list_if_unused(path_list);
        made
    }

    fn redefine(&mut self, key: PathListKey, spec: PathListSpec) -> Result<(), Refusal> {
        self.forget_checks();
        let path_list = &mut self.path_lists[key];
        let identity = match (path_list.spec.resilience, spec.resilience) {
            (Some(_), Some(_)) => Identity::Id,
            _ => Identity::Content,
        };
        let buckets = |spec: &PathListSpec| spec.resilience.and_then(|named| named.buckets);
        let resized = buckets(&path_list.spec) != buckets(&spec);
        let displaced = path_list.own.take_if(|_| resized);
        let changes_kind = path_list.spec.resilience.is_some() != spec.resilience.is_some();
        path_list.spec = spec;

        let mut result = Ok(());
        for table in path_list.tables.clone() {
            result = result.and(match self.is_shared(&self.tables[table]) {
                true if self.can_share(table, key, self.tables[table].header.policy) => {
                    self.rename(table, key);
                    Ok(())
                }
                true => self.unshare(table, key),
                false => self.refit(table, identity),
            });
        }
        if changes_kind {
            let tables = self.path_lists[key].tables.iter();
            let leaves = tables.flat_map(|&it| &self.tables[it].leaves).copied();
            result = result.and(self.sort_leaves(leaves.collect()));
        }
        let path_list = &self.path_lists[key];
        if path_list.spec.resilience.is_some() && path_list.own.is_none() {
            result = result.and(self.make_own_table(key, path_list.tables.first().copied()));
        }
        if let Some(leaf) = displaced {
            self.unreserve(leaf);
        }
        if resized && self.path_lists.contains(key) {
            self.merge_into_own(key);
        }
        result
    }

    pub(super) fn refit(&mut self, key: TableKey, identity: Identity) -> Result<(), Refusal> {
        self.tables[key].collect_stalls(&mut self.resources);
        let TableHeader {
            path_list, policy, ..
        } = self.tables[key].header;
        let settings = self.settings(path_list, policy);
        let (spec, table) = (&self.path_lists[path_list].spec, &mut self.tables[key]);
        let size = settings.grown_size(table.size() as u32, spec.members.len());
        let grows = size as usize != table.size();
        // A table with no room to grow still takes the new members.
        let grown = if grows {
            table.grow(&mut self.resources, size)
        } else {
            Ok(())
        };
        table.settings = settings;
        let replaced = table.replace(&mut self.resources, spec, identity);
        if grows {
            self.tables[key]
                .leaves
                .iter()
                .for_each(|&leaf| self.publish(leaf));
        }
        self.track_balance(key);
        grown.and(replaced)
    }

    fn make_own_table(&mut self, key: PathListKey, seed: Option<TableKey>) -> Result<(), Refusal> {
        let size = self.settings(key, PolicyId::GROUP).buckets.value;
        let table = self.add_table(key, PolicyId::GROUP, size, seed)?;
        self.make_own(key, table)
    }

    fn make_own(&mut self, key: PathListKey, table: TableKey) -> Result<(), Refusal> {
        let own = self.reserve_table(table, (key, PolicyId::GROUP));
        self.path_lists[key].own = own.clone().ok();
        self.put_own_table_first(key);
        self.remove_path_list_if_unused(key);
        own.map(drop)
    }

    pub(super) fn put_own_table_first(&mut self, key: PathListKey) {
        let own = self.path_lists[key]
            .own
            .map(|leaf| self.table_of(leaf).header.key);
        let tables = &mut self.path_lists[key].tables;
        if let Some(position) = tables.iter().position(|&it| Some(it) == own) {
            tables[..=position].rotate_right(1);
        }
    }

    /// An earlier connection's table that is just what this group needs: best that of the same id.
    fn take_former(&mut self, key: PathListKey, id: NexthopId) -> Option<TableKey> {
        let digest = self.weights(&self.path_lists[key].spec)?.digest();
        let alike = self.former_by_content.get(&digest)?;
        let size = self.settings(key, PolicyId::GROUP).buckets.value as usize;
        let mut tables = [id]
            .into_iter()
            .chain(alike.iter().rev().copied())
            .filter_map(|id| {
                let table = self.table_of(*self.former.get(&id)?);
                let fits =
                    table.size() == size && self.can_share(table.header.key, key, PolicyId::GROUP);
                (fits && !self.is_own(table)).then_some((id, table.header.key))
            });
        let (taken, table) = tables.next()?;
        self.former_by_content
            .get_mut(&digest)?
            .pop_if(|last| *last == taken);
        Some(table)
    }

    /// Returns whether routes still use the id, and so must be deleted.
    pub fn undefine(&mut self, id: NexthopId) -> bool {
        let Some(key) = self.by_target.remove(&Target::Nexthop(id)) else {
            return false;
        };
        self.path_lists[key].deleted = true;
        if let Some(own) = self.path_lists[key].own.take() {
            self.unreserve(own);
        }
        self.path_lists.contains(key)
    }

    /// Cuts every path list loose from its id, which a new connection may give another meaning.
    pub fn disown_ids(&mut self) {
        let is_id = |target: &Target, _: &mut PathListKey| matches!(target, Target::Nexthop(_));
        for (_, key) in self.by_target.extract_if(is_id).collect::<Vec<_>>() {
            let path_list = &mut self.path_lists[key];
            if let (Some(id), Some(own)) = (path_list.id(), path_list.own.take()) {
                self.keep_as_former(id, own);
            }
        }
    }

    /// Takes over a reserved leaf.
    pub fn keep_as_former(&mut self, id: NexthopId, leaf: LeafId) {
        let digest = Weights::of(self.table_of(leaf)).digest();
        self.former_by_content.entry(digest).or_default().push(id);
        if let Some(older) = self.former.insert(id, leaf) {
            self.unreserve(older);
        }
    }

    pub fn drop_former(&mut self) {
        self.former_by_content = Default::default();
        for leaf in std::mem::take(&mut self.former).into_values() {
            self.unreserve(leaf);
        }
    }
}
