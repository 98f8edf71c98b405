//! What happens to tables when the RIB defines, changes or deletes the id behind them.

use holdfast_fpm::{NexthopId, Target};

use super::table::{Identity, Label};
use super::{Groups, SourceKey, Spec, TableKey};
use crate::policy::RuleId;
use crate::{Refusal, SetId};

impl Groups {
    /// Applies an id's new meaning to every table behind it.
    pub fn define(&mut self, id: NexthopId, spec: Spec) -> Result<(), Refusal> {
        let target = Target::Nexthop(id);
        let source = match self.find(&target) {
            Some(source) => return self.redefine(source, spec),
            None if spec.resilience.is_some() => self.add_source(Some(target), spec),
            None => return Ok(()),
        };
        let former = self.former.get(&id);
        let seed = former.map(|&set| self.table_of(set).label.key);
        let made = self.make_own_table(source, seed);
        self.remove_source_if_unused(source);
        made
    }

    fn redefine(&mut self, key: SourceKey, spec: Spec) -> Result<(), Refusal> {
        self.forget_checks();
        let source = &mut self.sources[key];
        let identity = match (source.spec.resilience, spec.resilience) {
            (Some(_), Some(_)) => Identity::Id,
            _ => Identity::Content,
        };
        let buckets = |spec: &Spec| spec.resilience.and_then(|named| named.buckets);
        let resized = buckets(&source.spec) != buckets(&spec);
        let displaced = source.own.take_if(|_| resized);
        source.spec = spec;

        let mut result = Ok(());
        for table in source.tables.clone() {
            result = result.and(self.refit(table, identity));
        }
        let source = &self.sources[key];
        if source.spec.resilience.is_some() && source.own.is_none() {
            result = result.and(self.make_own_table(key, source.tables.first().copied()));
        }
        if let Some(set) = displaced {
            self.release(set);
        }
        if resized && self.sources.contains(key) {
            self.merge_into_own(key);
        }
        result
    }

    pub(super) fn refit(&mut self, key: TableKey, identity: Identity) -> Result<(), Refusal> {
        let Label { source, rule, .. } = self.tables[key].label;
        let settings = self.settings(source, rule);
        let (spec, table) = (&self.sources[source].spec, &mut self.tables[key]);
        let size = settings.grown_size(table.size() as u32, spec.members.len());
        let grows = size as usize != table.size();
        // A table with no room to grow still takes the new members.
        let grown = if grows {
            table.grow(&mut self.backing, size)
        } else {
            Ok(())
        };
        table.settings = settings;
        let replaced = table.replace(&mut self.backing, spec, identity);
        if grows {
            self.tables[key]
                .sets
                .iter()
                .for_each(|&set| self.publish(set));
        }
        self.track_balance(key);
        grown.and(replaced)
    }

    fn make_own_table(&mut self, key: SourceKey, seed: Option<TableKey>) -> Result<(), Refusal> {
        let size = self.settings(key, RuleId::GLOBAL).buckets.value;
        let table = self.add_table(key, RuleId::GLOBAL, size, seed)?;
        let pin = self.acquire(table, RuleId::GLOBAL, None)?;
        let source = &mut self.sources[key];
        source.tables.rotate_right(1);
        source.own = Some(pin);
        Ok(())
    }

    /// Returns whether routes still use the id, and so must be deleted.
    pub fn undefine(&mut self, id: NexthopId) -> bool {
        let Some(key) = self.by_target.remove(&Target::Nexthop(id)) else {
            return false;
        };
        self.sources[key].deleted = true;
        if let Some(pin) = self.sources[key].own.take() {
            self.release(pin);
        }
        self.sources.contains(key)
    }

    /// Cuts every source loose from its id, which a new connection may give another meaning.
    pub fn disown_ids(&mut self) {
        let is_id = |target: &Target, _: &mut SourceKey| matches!(target, Target::Nexthop(_));
        for (_, key) in self.by_target.extract_if(is_id).collect::<Vec<_>>() {
            let source = &mut self.sources[key];
            if let (Some(id), Some(pin)) = (source.id(), source.own.take()) {
                self.keep_as_former(id, pin);
            }
        }
    }

    pub fn keep_as_former(&mut self, id: NexthopId, pin: SetId) {
        if let Some(older) = self.former.insert(id, pin) {
            self.release(older);
        }
    }

    pub fn drop_former(&mut self) {
        for pin in std::mem::take(&mut self.former).into_values() {
            self.release(pin);
        }
    }
}
