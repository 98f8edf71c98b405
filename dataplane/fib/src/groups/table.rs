//! One bucket table. Its replace and upkeep steps give the same result as Linux's resilient groups.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use foldhash::HashMap;
use holdfast_fpm::NexthopId;

use super::vetting::Asked;
use super::{PathListKey, PathListSpec, Resources, TableKey};
use crate::adjacencies::AdjacencyId;
use crate::policy::PolicyId;
use crate::shared::Garbage;
use crate::{LeafId, MemberIndex, Mode, NextHop, Refusal, Settings, TableHandle, Tick, Time};

/// The owner of a bucket that must migrate at once.
pub const VACANT: u16 = u16::MAX;
const MIN_UPKEEP_INTERVAL: Duration = Duration::from_millis(500);

pub struct Member {
    pub next_hop: NextHop,
    pub id: Option<NexthopId>,
    pub weight: u32,
    pub adjacency: AdjacencyId,
    pub index: MemberIndex,
    /// When no member is up, all count as live and the table stays as it would be.
    pub live: bool,
    pub wanted: u32,
    pub held: u32,
}

/// What makes a member the same before and after a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Identity {
    Content,
    /// Linux's rule, within one group that arrives as resilient.
    Id,
}

/// What identifies a bucket table, and what it belongs to.
#[derive(Clone, Copy)]
pub struct TableHeader {
    pub key: TableKey,
    /// Tells the table from a later one with the same key.
    pub serial: u64,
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
}

/// The buckets, in a table of `other_size`, that share hashes with bucket `index` of `size`.
pub fn overlap(index: usize, size: usize, other_size: usize) -> std::ops::Range<usize> {
    if size == other_size {
        return index..index + 1;
    }
    index * other_size / size..((index + 1) * other_size).div_ceil(size)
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
        resources.check_room(spec)?;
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
        };
        table.members = table.members_for(resources, spec, &mut []);
        if let Some(seed) = seed {
            let heirs = seed.heirs(&table.members, Identity::Content);
            for index in 0..table.size() {
                let from = overlap(index, table.size(), seed.size());
                let stamp = from.clone().map(|each| seed.stamp(resources, each)).max();
                table.set_stamp(resources, index, stamp.unwrap_or(Tick::NEVER));
                table.migrated[index] = seed.migrated[from.start];
                table.owners[index] = heirs[usize::from(seed.owners[from.start])];
            }
        }
        // Filling a table that no flow has used is no migration.
        let migrations = resources.migrations;
        table.settle(resources);
        if seed.is_none() {
            resources.migrations = migrations;
        }
        Ok(table)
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

    fn set_stamp(&self, resources: &Resources, index: usize, stamp: Tick) {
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

    /// For each member, its position among `others`, or [`VACANT`].
    fn heirs(&self, others: &[Member], identity: Identity) -> Vec<u16> {
        let name = |member: &Member| match identity {
            Identity::Content => (Some(member.adjacency), None),
            Identity::Id => (None, member.id),
        };
        let positions: HashMap<_, _> = others.iter().map(name).zip(0..).collect();
        let heir = |member| positions.get(&name(member)).copied().unwrap_or(VACANT);
        self.members.iter().map(heir).collect()
    }

    /// For each member, the position of a live member of `other` with the same content.
    pub fn survivors_in(&self, other: &Self) -> Vec<Option<u16>> {
        let is_live = |&heir: &u16| {
            other
                .members
                .get(usize::from(heir))
                .is_some_and(|it| it.live)
        };
        let heirs = self.heirs(&other.members, Identity::Content).into_iter();
        heirs.map(|heir| Some(heir).filter(is_live)).collect()
    }

    /// Builds the members of `spec`. One that was here before takes its index, and so its packet
    /// count, out of `spare`.
    fn members_for(
        &self,
        resources: &mut Resources,
        spec: &PathListSpec,
        spare: &mut [bool],
    ) -> Vec<Member> {
        let distinct_by = |id| spec.distinguishing(id);
        let name = |member: &Member| (member.adjacency, distinct_by(member.id));
        let old: HashMap<_, usize> = self.members.iter().map(name).zip(0..).collect();
        let mut placed: HashMap<_, usize> = HashMap::default();
        let mut members: Vec<Member> = Vec::with_capacity(spec.members.len());
        for new in &spec.members {
            let known = resources.adjacencies.find(&new.next_hop);
            let known = known.map(|adjacency| (adjacency, distinct_by(new.id)));
            if let Some(&twin) = known.and_then(|known| placed.get(&known)) {
                members[twin].weight += u32::from(new.weight);
                continue;
            }
            let (adjacency, index) = match known.and_then(|known| old.get(&known)) {
                Some(&position) => {
                    spare[position] = false;
                    (
                        self.members[position].adjacency,
                        self.members[position].index,
                    )
                }
                None => resources.add_member(&new.next_hop, self.header.key),
            };
            placed.insert((adjacency, distinct_by(new.id)), members.len());
            members.push(Member {
                next_hop: new.next_hop.clone(),
                id: new.id,
                weight: new.weight.max(1).into(),
                adjacency,
                index,
                live: true,
                wanted: 0,
                held: 0,
            });
        }
        members
    }

    /// Changes the members in place. Buckets of those that stay do not move while busy.
    pub fn replace(
        &mut self,
        resources: &mut Resources,
        spec: &PathListSpec,
        by: Identity,
    ) -> Result<(), Refusal> {
        resources.check_room(spec)?;
        let mut spare = vec![true; self.members.len()];
        let members = self.members_for(resources, spec, &mut spare);
        let heirs = self.heirs(&members, by);
        for owner in &mut self.owners {
            *owner = heirs[usize::from(*owner)];
        }
        let old = std::mem::replace(&mut self.members, members);
        self.settle(resources);
        for (member, _) in old.iter().zip(spare).filter(|&(_, spare)| spare) {
            resources.remove_member(member);
        }
        Ok(())
    }

    /// Splits every bucket, into a new range. The caller then points the selectors there.
    pub fn grow(&mut self, resources: &mut Resources, size: u32) -> Result<(), Refusal> {
        let base = resources.take_buckets(size)?;
        let factor = size as usize / self.size();
        let shared = &resources.store.shared;
        for index in 0..size as usize {
            let (from, to) = (index / factor, base as usize + index);
            shared.buckets[to].store(self.owner(from).index.0, Relaxed);
            shared.stamps[to].store(self.stamp(resources, from).0, Relaxed);
        }
        self.retire_buckets(resources);
        resources.touch_table(self.header);
        self.base = base;
        self.asked.clear();
        self.owners = split(&self.owners, factor);
        self.migrated = split(&self.migrated, factor);
        Ok(())
    }

    fn retire_buckets(&self, resources: &mut Resources) {
        let (start, len) = (self.base, self.size() as u32);
        resources.store.retire(Garbage::Buckets { start, len });
    }

    pub fn free(self, resources: &mut Resources) {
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
        self.apportion(resources);
        if self.settings.mode.value == Mode::Mpath {
            let shares = self.members.iter().zip(0..);
            let runs = shares.map(|(member, at)| std::iter::repeat_n(at, member.wanted as usize));
            self.owners = runs.flatten().collect();
        }
        for index in 0..self.size() {
            match self.members.get_mut(usize::from(self.owners[index])) {
                Some(member) if member.live => {
                    member.held += 1;
                    self.publish(resources, index);
                }
                _ => self.owners[index] = VACANT,
            }
        }
        self.upkeep(resources, false);
    }

    /// Shares are the steps of the rounded running total of the weights, as in Linux.
    fn apportion(&mut self, resources: &Resources) {
        let is_up = |member: &Member| resources.adjacencies.is_up(member.adjacency);
        let any_up = self.members.iter().any(is_up);
        for member in &mut self.members {
            member.live = is_up(member) || !any_up;
        }
        let weight = |member: &Member| u64::from(member.weight) * u64::from(member.live);
        let total: u64 = self.members.iter().map(weight).sum();
        let size = self.size() as u64;
        let (mut running, mut given) = (0, 0);
        for member in &mut self.members {
            running += weight(member);
            let bound = ((size * running + total / 2) / total) as u32;
            (member.wanted, member.held, given) = (bound - given, 0, bound);
        }
    }

    fn publish(&self, resources: &Resources, index: usize) {
        let bucket = &resources.store.shared.buckets[self.base as usize + index];
        let member = self.owner(index).index.0;
        if bucket.load(Relaxed) != member {
            bucket.store(member, Release);
        }
    }

    /// Gives a bucket to another member. It counts as idle until a packet uses it.
    pub fn migrate(&mut self, resources: &mut Resources, index: usize, to: u16, forced: bool) {
        if let Some(changes) = &mut resources.changes {
            let bucket = (self.header.serial, index as u32);
            match forced {
                true => changes.unforced.remove(&bucket),
                false => changes.unforced.insert(bucket),
            };
        }
        resources.touch_table(self.header);
        if let Some(old) = self.members.get_mut(usize::from(self.owners[index])) {
            old.held -= 1;
        }
        self.members[usize::from(to)].held += 1;
        self.owners[index] = to;
        self.migrated[index] = resources.now.tick();
        // In this order, a packet that reaches the new member leaves its stamp.
        self.set_stamp(resources, index, Tick::NEVER);
        self.publish(resources, index);
    }

    /// Moves the buckets that may move to members that have too few, the last member first.
    pub fn upkeep(&mut self, resources: &mut Resources, by_operator: bool) {
        let now = resources.now;
        let is_short = |member: &Member| member.held < member.wanted;
        let members = self.members.iter().zip(0..);
        let mut short: Vec<u16> = members
            .filter(|(it, _)| is_short(it))
            .map(|it| it.1)
            .collect();

        let since = self.unbalanced_since.unwrap_or(now);
        let (idle_timer, patience) = (self.settings.idle_timer, self.settings.unbalanced_timer);
        let forced_at = (!patience.value.is_zero()).then(|| since + patience.value);
        let overdue = forced_at.is_some_and(|forced_at| now > forced_at);
        let busy_from = self.busy_from(now);
        let mut oldest_stamp = now.tick();

        let (is_vetted, must_move) = (resources.patience.is_some(), overdue || by_operator);
        // With no idle timer no bucket is ever busy, so a veto could not hold.
        let asks = is_vetted && !must_move && !idle_timer.value.is_zero();
        let asked = std::mem::take(&mut self.asked);
        // By member, the buckets that open proposals would take from it or give to it.
        let mut promised = vec![0; if asks { self.members.len() } else { 0 }];
        let promised_of =
            |promised: &[u32], member: u16| *promised.get(usize::from(member)).unwrap_or(&0);

        for index in 0..self.size() {
            let Some(&taker) = short.last() else { break };
            let stamp = self.stamp(resources, index);
            let giver = self.owners[index];
            let is_idle = match self.members.get(usize::from(giver)) {
                None => false,
                Some(it) if it.held <= it.wanted + promised_of(&promised, giver) => continue,
                Some(_) if stamp < busy_from => true,
                Some(_) if must_move => false,
                Some(_) => {
                    oldest_stamp = oldest_stamp.min(stamp);
                    continue;
                }
            };
            if is_idle && asks && !self.has_consent(resources, index as u32, &asked) {
                promised[usize::from(giver)] += 1;
                promised[usize::from(taker)] += 1;
            } else {
                let migrations = &mut resources.migrations;
                *match giver {
                    VACANT => &mut migrations.member_lost,
                    _ if is_idle => &mut migrations.idle,
                    _ if overdue => &mut migrations.unbalanced_timer,
                    _ => &mut migrations.operator,
                } += 1;
                self.migrate(
                    resources,
                    index,
                    taker,
                    !is_idle || (is_vetted && must_move),
                );
            }
            let member = &self.members[usize::from(taker)];
            if member.held + promised_of(&promised, taker) >= member.wanted {
                short.pop();
            }
        }

        self.unbalanced_since = (!short.is_empty() || !self.asked.is_empty()).then_some(since);
        let idle_at = oldest_stamp.end() + idle_timer.value;
        let due = forced_at.map_or(idle_at, |forced_at| forced_at.min(idle_at));
        let due = if self.asked.is_empty() { due } else { now };
        self.next_upkeep = due.max(now + MIN_UPKEEP_INTERVAL);
    }
}

fn split<T: Copy>(items: &[T], factor: usize) -> Vec<T> {
    let copies = items.iter().map(|&item| std::iter::repeat_n(item, factor));
    copies.flatten().collect()
}
