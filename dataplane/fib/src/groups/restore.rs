//! Bucket tables on their way to and from a state file.

use foldhash::HashMap;

use super::table::VACANT;
use super::{Backing, Groups, SourceKey, Spec, Table};
use crate::policy::RuleId;
use crate::{Refusal, SetId};

impl Table {
    /// Each bucket's member, as a position in `spec`.
    pub fn owners_in(&self, spec: &Spec) -> Vec<u16> {
        // Members are in the spec's order, less those that repeat an earlier one.
        let position = |(at, member): (usize, &super::Member)| {
            let mut order = (at..spec.members.len()).chain(0..at.min(spec.members.len()));
            let found = order.find(|&position| {
                let candidate = &spec.members[position];
                candidate.id == member.id && candidate.way == member.way
            });
            found.map_or(VACANT, |position| position as u16)
        };
        let positions: Vec<_> = self.members.iter().enumerate().map(position).collect();
        let owners = self.owners.iter();
        owners.map(|&owner| positions[usize::from(owner)]).collect()
    }

    /// The reverse of [`Self::owners_in`]. Nobody knows which flows are alive, so all count.
    fn impose(&mut self, backing: &mut Backing, spec: &Spec, owners: &[u16]) {
        let members = self.members.iter().zip(0..);
        let positions: HashMap<_, u16> = members
            .map(|(member, at)| ((member.adjacency, spec.distinguishing(member.id)), at))
            .collect();
        let heirs = spec.members.iter().map(|member| {
            let adjacency = backing.adjacencies.find(&member.way)?;
            positions.get(&(adjacency, spec.distinguishing(member.id)))
        });
        let heirs: Vec<_> = heirs.map(|heir| heir.copied().unwrap_or(VACANT)).collect();
        for index in 0..self.size() {
            let owner = usize::from(owners[index * owners.len() / self.size()]);
            self.owners[index] = heirs.get(owner).copied().unwrap_or(VACANT);
            self.raise_stamp(backing, index, backing.now.tick());
        }
        self.settle(backing);
    }
}

impl Groups {
    /// Adds a table with these owners, and takes a reference to it.
    pub fn restore_table(
        &mut self,
        source: SourceKey,
        rule: RuleId,
        owners: &[u16],
    ) -> Result<SetId, Refusal> {
        let members = self.sources[source].spec.members.len();
        let size = (self.settings(source, rule)).grown_size(owners.len() as u32, members);
        let key = self.add_table(source, rule, size, None);
        self.remove_source_if_unused(source);
        let key = key?;
        self.tables[key].impose(&mut self.backing, &self.sources[source].spec, owners);
        self.track_balance(key);
        self.acquire(key, rule, None)
    }

    /// Takes a reference to the leaf for a route under `rule` that used the table of `pin`.
    pub fn rejoin(&mut self, pin: SetId, rule: RuleId, mtu: Option<u16>) -> Result<SetId, Refusal> {
        let label = self.table_of(pin).label;
        let serves_any_rule = self.sources[label.source].spec.resilience.is_some();
        let table = match label.rule == rule || serves_any_rule {
            true => label.key,
            false => self.table_after_move(label.key, label.source, rule)?,
        };
        self.acquire(table, rule, mtu)
    }
}
