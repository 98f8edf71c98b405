//! One bucket table: how it is made, how its members are replaced, and how it grows.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::handover::Handovers;
use super::member::{Identity, Member, heirs};
use super::vetting::Asked;
use super::{PathListKey, PathListSpec, Resources, TableKey};
use crate::policy::PolicyId;
use crate::shared::Garbage;
use crate::{LeafId, Mode, Refusal, Settings, TableHandle, Tick, Time};

/// The owner of a bucket that must migrate at once.
pub const VACANT: u16 = u16::MAX;

/// What identifies a bucket table, and what it belongs to.
#[derive(Clone, Copy)]
pub struct TableHeader {
    pub key: TableKey,
    /// Tells the table from a later one with the same key.
    pub serial: u64,
    /// Others with the same members may share the table. This one names it.
    pub path_list: PathListKey,
    pub policy: PolicyId,
}

impl TableHeader {
    pub fn handle(self) -> TableHandle {
        let Self { serial, key, .. } = self;
        TableHandle { serial, key }
    }
}

/// Where one table's routes went. Later routes that make the same move share the result.
#[derive(Clone, Copy)]
pub struct Move {
    pub path_list: PathListKey,
    pub policy: PolicyId,
    pub to: TableKey,
    pub serial: u64,
    /// The generation in which the two tables were last seen to agree on busy buckets.
    pub checked: u64,
}

pub struct BucketTable {
    pub header: TableHeader,
    pub settings: Settings,
    /// The table's first index in the shared buckets and stamps.
    pub base: u32,
    pub members: Vec<Member>,
    /// Each bucket's member.
    pub owners: Vec<u16>,
    /// When each bucket last migrated.
    pub migrated: Vec<Tick>,
    pub unbalanced_since: Option<Time>,
    pub next_upkeep: Time,
    /// When the members last changed.
    pub changed: Time,
    /// The leaves that lead here. There are several after a merge.
    pub leaves: Vec<LeafId>,
    /// Where routes that left this table went.
    pub moves: Vec<Move>,
    /// The serial number of the table that it started as.
    pub copy_of: Option<u64>,
    pub asked: Asked,
    pub handovers: Handovers,
}

/// The buckets, in a table of `other_size`, that share hashes with bucket `index` of `size`.
pub fn overlap(index: usize, size: usize, other_size: usize) -> std::ops::Range<usize> {
    if size == other_size {
        return index..index + 1;
    }
    index * other_size / size..((index + 1) * other_size).div_ceil(size)
}

/// One item for each of `size` buckets, from those of a table of another size.
pub fn resized<T: Copy>(items: &[T], size: usize) -> Vec<T> {
    match items.len() {
        len if len == 0 || len == size => items.to_vec(),
        len => (0..size).map(|index| items[index * len / size]).collect(),
    }
}

impl BucketTable {
    /// Makes a table that starts as `seed`, stamps included, and then takes the replace step.
    pub fn new(
        resources: &mut Resources,
        header: TableHeader,
        settings: Settings,
        size: u32,
        spec: &PathListSpec,
        seed: Option<&Self>,
    ) -> Result<Self, Refusal> {
        let old = seed.map_or(&[][..], |seed| &seed.members);
        resources.check_room(spec.members.len() + old.len())?;
        let mut table = Self {
            header,
            settings,
            base: resources.take_buckets(size)?,
            members: Vec::new(),
            owners: vec![VACANT; size as usize],
            migrated: vec![resources.now.tick(); size as usize],
            unbalanced_since: seed.and_then(|seed| seed.unbalanced_since),
            next_upkeep: resources.now,
            changed: resources.now,
            leaves: Vec::new(),
            moves: Vec::new(),
            copy_of: seed.map(|seed| seed.header.serial),
            asked: Asked::new(),
            handovers: Handovers::default(),
        };
        table.members = table.members_for(resources, spec, old, &mut []);
        if let Some(seed) = seed {
            table.start_as(resources, seed);
            table.inherit(resources, old, Identity::Content);
        }
        // Filling a table that no flow has used is no migration.
        let migrations = resources.migrations;
        table.settle(resources);
        if seed.is_none() {
            resources.migrations = migrations;
        }
        Ok(table)
    }

    /// Afterwards the owners are positions among the members of `seed`.
    fn start_as(&mut self, resources: &Resources, seed: &Self) {
        let size = self.size();
        for index in 0..size {
            let from = overlap(index, size, seed.size());
            let stamp = from.map(|each| seed.stamp(resources, each)).max();
            self.set_stamp(resources, index, stamp.unwrap_or(Tick::NEVER));
        }
        self.owners = resized(&seed.owners, size);
        self.migrated = resized(&seed.migrated, size);
        self.handovers = seed.handovers.resized(seed.size(), size);
    }

    /// Passes each bucket from its owner among `old` to the same member of this table, if any.
    fn inherit(&mut self, resources: &mut Resources, old: &[Member], by: Identity) {
        let (heirs, busy_from) = (heirs(old, &self.members, by), self.busy_from(resources.now));
        for (member, &heir) in old.iter().zip(&heirs) {
            if let Some(heir) = self.members.get_mut(usize::from(heir)) {
                heir.pins = member.pins;
            }
        }
        for index in 0..self.size() {
            let owner = usize::from(self.owners[index]);
            self.owners[index] = heirs[owner];
            // Under Linux's rule an id may come to mean another server, and keep its buckets.
            if self
                .members
                .get(usize::from(heirs[owner]))
                .is_none_or(|it| it.tag != old[owner].tag)
            {
                self.note_loss(resources, (index, old[owner].tag), busy_from);
            }
        }
    }

    pub fn size(&self) -> usize {
        self.owners.len()
    }

    pub fn owner(&self, index: usize) -> &Member {
        &self.members[usize::from(self.owners[index])]
    }

    pub fn stamp(&self, resources: &Resources, index: usize) -> Tick {
        Tick(resources.store.shared.stamps[self.base as usize + index].load(Relaxed))
    }

    pub(super) fn set_stamp(&self, resources: &Resources, index: usize, stamp: Tick) {
        resources.store.shared.stamps[self.base as usize + index].store(stamp.0, Relaxed);
    }

    /// Makes a bucket at least as recently used as `stamp`, against workers that stamp it too.
    pub fn raise_stamp(&self, resources: &Resources, index: usize, stamp: Tick) {
        if self.stamp(resources, index) < stamp {
            resources.store.shared.stamps[self.base as usize + index].fetch_max(stamp.0, Relaxed);
        }
    }

    /// A bucket is busy if its stamp is this or later.
    pub fn busy_from(&self, now: Time) -> Tick {
        Tick::busy_from(now, self.settings.idle_timer.value)
    }

    pub fn has_busy_buckets(&self, resources: &Resources) -> bool {
        let busy_from = self.busy_from(resources.now);
        (0..self.size()).any(|index| self.stamp(resources, index) >= busy_from)
    }

    /// Changes the members in place. The flows of those that stay do not move.
    pub fn replace(
        &mut self,
        resources: &mut Resources,
        spec: &PathListSpec,
        by: Identity,
    ) -> Result<(), Refusal> {
        resources.check_room(spec.members.len())?;
        let mut spare = vec![true; self.members.len()];
        let members = self.members_for(resources, spec, &self.members, &mut spare);
        let old = std::mem::replace(&mut self.members, members);
        self.inherit(resources, &old, by);
        self.settle(resources);
        for (member, _) in old.iter().zip(spare).filter(|&(_, spare)| spare) {
            resources.remove_member(member);
        }
        Ok(())
    }

    /// Splits every bucket, into a new range. The caller then points the selectors there.
    pub fn grow(&mut self, resources: &mut Resources, size: u32) -> Result<(), Refusal> {
        let (base, size) = (resources.take_buckets(size)?, size as usize);
        let stamps = Vec::from_iter((0..self.size()).map(|index| self.stamp(resources, index)));
        self.retire_buckets(resources);
        resources.touch_table(self.header);
        self.base = base;
        self.asked.clear();
        self.handovers = self.handovers.resized(self.size(), size);
        self.owners = resized(&self.owners, size);
        self.migrated = resized(&self.migrated, size);
        for (index, stamp) in resized(&stamps, size).into_iter().enumerate() {
            self.set_stamp(resources, index, stamp);
            self.publish(resources, index);
        }
        Ok(())
    }

    fn retire_buckets(&mut self, resources: &mut Resources) {
        let (start, len) = (self.base, self.size() as u32);
        resources.store.retire(Garbage::Buckets { start, len });
        self.handovers.retire_directory(resources);
    }

    pub fn free(mut self, resources: &mut Resources) {
        resources.touch_table(self.header);
        self.retire_buckets(resources);
        for member in &self.members {
            resources.remove_member(member);
        }
    }

    /// The replace step: works out who is live and wants how many buckets, then runs upkeep.
    pub fn settle(&mut self, resources: &mut Resources) {
        self.changed = resources.now;
        resources.touch_table(self.header);
        self.review_members(resources);
        self.restart_handovers(resources);
        self.apportion();
        if self.settings.mode.value == Mode::Mpath {
            let shares = self.members.iter().zip(0..);
            let runs = shares.map(|(member, at)| std::iter::repeat_n(at, member.wanted as usize));
            self.owners = runs.flatten().collect();
        }
        let busy_from = self.busy_from(resources.now);
        for index in 0..self.size() {
            match self.members.get_mut(usize::from(self.owners[index])) {
                Some(member) if member.live => {
                    member.held += 1;
                    self.publish(resources, index);
                }
                Some(&mut Member { tag, .. }) => {
                    self.owners[index] = VACANT;
                    self.note_loss(resources, (index, tag), busy_from);
                }
                None => {}
            }
        }
        if self.settings.mode.value == Mode::Consistent {
            self.assign_consistently(resources);
        }
        self.upkeep(resources, false);
    }

    /// Shares are the steps of the rounded running total of the weights, as in Linux.
    fn apportion(&mut self) {
        let weight = |member: &Member| u64::from(member.weight) * u64::from(member.serves);
        let total: u64 = self.members.iter().map(weight).sum();
        let size = self.size() as u64;
        let (mut running, mut given) = (0, 0);
        for member in &mut self.members {
            running += weight(member);
            let bound = ((size * running + total / 2) / total) as u32;
            (member.wanted, member.held, given) = (bound - given, 0, bound);
        }
    }

    #[inline]
    pub(super) fn publish(&mut self, resources: &mut Resources, index: usize) {
        if self.handovers.get(index).is_some() {
            return self.publish_handover(resources, index);
        }
        let bucket = &resources.store.shared.buckets[self.base as usize + index];
        let member = self.owner(index).index.0;
        if bucket.load(Relaxed) != member {
            bucket.store(member, Release);
        }
    }
}
