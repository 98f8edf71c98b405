//! Bucket tables on their way to and from a state file.

use foldhash::HashMap;

use super::table::VACANT;
use super::{BucketTable, Groups, PathListKey, PathListSpec, Resources};
use crate::policy::PolicyId;
use crate::{LeafId, Refusal};

impl BucketTable {
    /// Each bucket's member, as a position in `spec`.
    pub fn owners_in(&self, spec: &PathListSpec) -> Vec<u16> {
        // Members are in the spec's order, less those that repeat an earlier one.
        let position = |(at, member): (usize, &super::Member)| {
            let mut order = (at..spec.members.len()).chain(0..at.min(spec.members.len()));
            let found = order.find(|&position| {
                let candidate = &spec.members[position];
                candidate.id == member.id && candidate.next_hop == member.next_hop
            });
            found.map_or(VACANT, |position| position as u16)
        };
        let positions: Vec<_> = self.members.iter().enumerate().map(position).collect();
        let owners = self.owners.iter();
        owners.map(|&owner| positions[usize::from(owner)]).collect()
    }

    /// The reverse of [`Self::owners_in`]. Nobody knows which flows are alive, so all count.
    fn impose(&mut self, resources: &mut Resources, spec: &PathListSpec, owners: &[u16]) {
        let members = self.members.iter().zip(0..);
        let positions: HashMap<_, u16> = members
            .map(|(member, at)| ((member.adjacency, spec.distinguishing(member.id)), at))
            .collect();
        let heirs = spec.members.iter().map(|member| {
            let adjacency = resources.adjacencies.find(&member.next_hop)?;
            positions.get(&(adjacency, spec.distinguishing(member.id)))
        });
        let heirs: Vec<_> = heirs.map(|heir| heir.copied().unwrap_or(VACANT)).collect();
        for index in 0..self.size() {
            let owner = usize::from(owners[index * owners.len() / self.size()]);
            self.owners[index] = heirs.get(owner).copied().unwrap_or(VACANT);
            self.raise_stamp(resources, index, resources.now.tick());
        }
        self.settle(resources);
    }
}

impl Groups {
    /// Adds a table with these owners, and takes a reference to it.
    pub fn restore_table(
        &mut self,
        path_list: PathListKey,
        policy: PolicyId,
        owners: &[u16],
    ) -> Result<LeafId, Refusal> {
        let members = self.path_lists[path_list].spec.members.len();
        let size = (self.settings(path_list, policy)).grown_size(owners.len() as u32, members);
        let key = self.add_table(path_list, policy, size, None);
        self.remove_path_list_if_unused(path_list);
        let key = key?;
        self.tables[key].impose(
            &mut self.resources,
            &self.path_lists[path_list].spec,
            owners,
        );
        self.track_balance(key);
        self.acquire(key, policy, None)
    }

    /// Takes a reference to the leaf for a route under `policy` that used the table of `pin`.
    pub fn rejoin(
        &mut self,
        pin: LeafId,
        policy: PolicyId,
        mtu: Option<u16>,
    ) -> Result<LeafId, Refusal> {
        let header = self.table_of(pin).header;
        let serves_any_rule = self.path_lists[header.path_list].spec.resilience.is_some();
        let table = match header.policy == policy || serves_any_rule {
            true => header.key,
            false => self.table_after_move(header.key, header.path_list, policy)?,
        };
        self.acquire(table, policy, mtu)
    }
}
