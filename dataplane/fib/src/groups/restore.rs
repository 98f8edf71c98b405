//! Bucket tables on their way to and from a state file.

use foldhash::HashMap;

use super::handover::{Learning, PinnedBucket};
use super::homes::Homes;
use super::table::{Move, VACANT, overlap, resized};
use super::{BucketTable, Groups, Member, PathListKey, PathListSpec, Resources};
use crate::policy::PolicyId;
use crate::saved::{SavedHandovers, SavedTable, WithdrawnMember};
use crate::{LeafId, Refusal, Time};

impl BucketTable {
    /// Each bucket's member, as a position in `spec` and then among the withdrawn members.
    pub fn owners_in(&self, spec: &PathListSpec) -> Vec<u16> {
        let listed = self.listed_members().count();
        // Members are mostly in the spec's order, less those that repeat an earlier one.
        let position = |(at, member): (usize, &Member)| {
            let mut order = (at..spec.members.len()).chain(0..at.min(spec.members.len()));
            let found = match at.checked_sub(listed) {
                Some(withdrawn) => Some(spec.members.len() + withdrawn),
                None => order.find(|&position| {
                    let candidate = &spec.members[position];
                    candidate.id == member.id && candidate.next_hop == member.next_hop
                }),
            };
            found.map_or(VACANT, |position| position as u16)
        };
        let positions: Vec<_> = self.members.iter().enumerate().map(position).collect();
        let owners = self.owners.iter();
        owners.map(|&owner| positions[usize::from(owner)]).collect()
    }

    pub fn saved_handovers(&self, now: Time) -> SavedHandovers {
        let withdrawn = self.members.iter().filter_map(|member| {
            Some(WithdrawnMember {
                next_hop: member.next_hop.clone(),
                weight: member.weight,
                seconds: member.withdrawn_until?.since(now).as_secs_f32().ceil() as u32,
            })
        });
        let buckets = self.handovers.buckets.iter();
        let homes = self.handovers.homes.all();
        let homes = homes.chunk_by(PartialEq::eq);
        SavedHandovers {
            withdrawn: withdrawn.collect(),
            buckets: (buckets.map(|(&index, it)| (index, it.previous, it.learning.is_some())))
                .collect(),
            homes: homes.map(|run| (run.len() as u32, run[0])).collect(),
        }
    }

    /// The reverse of [`Self::owners_in`]. Nobody knows which flows are alive, so all count.
    fn impose(&mut self, resources: &mut Resources, spec: &PathListSpec, saved: &SavedTable) {
        let members = self.members.iter().zip(0..);
        let positions: HashMap<_, u16> = members
            .map(|(member, at)| ((member.adjacency, spec.distinguishing(member.id)), at))
            .collect();
        let heirs = spec.members.iter().map(|member| {
            let adjacency = resources.adjacencies.find(&member.next_hop)?;
            positions.get(&(adjacency, spec.distinguishing(member.id)))
        });
        let mut heirs: Vec<_> = heirs.map(|heir| heir.copied().unwrap_or(VACANT)).collect();
        for withdrawn in &saved.handovers.withdrawn {
            heirs.push(
                self.restore_withdrawn(resources, withdrawn)
                    .unwrap_or(VACANT),
            );
        }
        for (index, owner) in resized(&saved.owners, self.size()).into_iter().enumerate() {
            self.owners[index] = heirs.get(usize::from(owner)).copied().unwrap_or(VACANT);
            self.raise_stamp(resources, index, resources.now.tick());
        }
        self.restore_handovers(resources.now, saved);
        self.settle(resources);
    }

    /// Returns its position.
    fn restore_withdrawn(
        &mut self,
        resources: &mut Resources,
        saved: &WithdrawnMember,
    ) -> Option<u16> {
        let left = self
            .settings
            .drain_timer
            .value
            .min(std::time::Duration::from_secs(saved.seconds.into()));
        resources.check_room(1).ok().filter(|()| !left.is_zero())?;
        let place = resources.add_member(&saved.next_hop, self.header.key);
        self.members.push(Member {
            weight: saved.weight.max(1),
            withdrawn_until: Some(resources.now + left),
            ..Member::new(resources, &saved.next_hop, place)
        });
        Some(self.members.len() as u16 - 1)
    }

    /// Learning starts again, since no flow was seen while no process ran.
    fn restore_handovers(&mut self, now: Time, saved: &SavedTable) {
        let size = self.size();
        let places = |index: u32| overlap(index as usize, saved.owners.len(), size);
        let learning = Learning {
            since: now,
            until: now + self.settings.idle_timer.value,
            has_stalled: false,
        };
        for &(index, previous, is_learning) in &saved.handovers.buckets {
            let bucket = PinnedBucket {
                previous,
                learning: is_learning.then_some(learning),
                pins: 0,
            };
            (self.handovers.buckets).extend(places(index).map(|index| (index as u32, bucket)));
        }
        let homes = saved.handovers.homes.iter();
        let homes = homes.flat_map(|&(len, home)| std::iter::repeat_n(home, len as usize));
        self.handovers.homes = Homes::new(&Vec::from_iter(homes)).resized(size);
        if !saved.handovers.buckets.is_empty() {
            self.members.iter_mut().for_each(|it| it.pins = Some(0));
        }
    }
}

impl Groups {
    /// Adds a table as it was saved, and reserves a leaf for it.
    pub fn restore_table(
        &mut self,
        path_list: PathListKey,
        policy: PolicyId,
        saved: &SavedTable,
    ) -> Result<LeafId, Refusal> {
        let size = self.size_for(path_list, policy, saved.owners.len());
        let key = self.add_table(path_list, policy, size, None);
        self.remove_path_list_if_unused(path_list);
        let key = key?;
        self.tables[key].impose(&mut self.resources, &self.path_lists[path_list].spec, saved);
        self.track_balance(key);
        self.reserve_table(key, (path_list, policy))
    }

    /// As [`Self::rejoin`], but a route that has no room for a table under its policy keeps the one
    /// that it had. Returns whether it had to.
    pub fn rejoin_or_stay(
        &mut self,
        leaf: LeafId,
        policy: PolicyId,
        mtu: Option<u16>,
    ) -> Result<(LeafId, bool), Refusal> {
        let (from, path_list) = (self.table_of(leaf), self.leaves[leaf.0 as usize].path_list);
        let has_moved = |it: &Move| (it.path_list, it.policy) == (path_list, policy);
        if self.may_stay(from, path_list, policy)
            || from.moves.iter().any(has_moved)
            || (self.resources).has_buckets(self.size_for(path_list, policy, from.size()))
        {
            return Ok((self.rejoin(leaf, policy, mtu)?, false));
        }
        Ok((
            self.acquire(from.header.key, (path_list, policy), mtu)?,
            true,
        ))
    }

    /// Takes a reference to the leaf for a route that stays with the path list of `leaf`, and is
    /// now under `policy`.
    pub fn rejoin(
        &mut self,
        leaf: LeafId,
        policy: PolicyId,
        mtu: Option<u16>,
    ) -> Result<LeafId, Refusal> {
        let (from, path_list) = (self.table_of(leaf), self.leaves[leaf.0 as usize].path_list);
        let table = match self.may_stay(from, path_list, policy) {
            true => from.header.key,
            false => self.table_after_move(from.header.key, path_list, policy)?,
        };
        self.acquire(table, (path_list, policy), mtu)
    }
}
