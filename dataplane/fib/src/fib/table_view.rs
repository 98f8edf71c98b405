//! Read-only views of one bucket table, its members and its buckets.

use std::time::Duration;

use holdfast_fpm::NexthopId;

use crate::groups::{BucketTable, Groups, Member};
use crate::{MemberIndex, NextHop, Settings, Tick};

#[derive(Clone, Copy)]
pub struct TableView<'a> {
    pub(super) groups: &'a Groups,
    pub(super) table: &'a BucketTable,
    pub settings: Settings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum MemberState {
    Active,
    /// Its link is down, or its neighbour has failed.
    Down,
    /// The operator has drained it, and it may still have flows.
    Draining,
    /// The operator has drained it, and it has none.
    Drained,
    /// The operator has drained it, but no other member could take its traffic.
    LastMember,
    /// The RIB has withdrawn it, and the drain timer keeps its old flows.
    Withdrawn,
}

#[derive(Clone, Copy, Debug)]
pub struct MemberView<'a> {
    pub id: Option<NexthopId>,
    pub next_hop: &'a NextHop,
    pub weight: u32,
    pub wanted: u32,
    pub held: u32,
    pub busy: u32,
    pub packets: u64,
    pub index: MemberIndex,
    /// As the policy names it.
    pub name: Option<&'a str>,
    pub state: MemberState,
    /// The buckets that it is the previous member of.
    pub learning: u32,
    /// As of the last count, which is a second old, or some seconds with a million pins.
    pub pins: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct BucketView<'a> {
    pub id: Option<NexthopId>,
    pub next_hop: &'a NextHop,
    pub weight: u32,
    /// Since the last packet or migration.
    pub idle_time: Duration,
    pub busy: bool,
    /// While it learns: the member that has its old flows, and for how much longer it looks for them.
    pub previous: Option<(&'a NextHop, Duration)>,
    /// It may learn with no previous member, if that is down.
    pub is_learning: bool,
    /// Some flow has gone without its pin, so the learning has started again.
    pub has_stalled: bool,
    /// As [`MemberView::pins`].
    pub pins: u32,
}

impl<'a> TableView<'a> {
    pub fn serial(&self) -> u64 {
        self.table.header.serial
    }

    pub fn handle(&self) -> crate::TableHandle {
        self.table.header.handle()
    }

    /// The serial number of the table that this one started as.
    pub fn copy_of(&self) -> Option<u64> {
        self.table.copy_of
    }

    /// Those of [`Self::members`].
    pub fn next_hops(&self) -> impl Iterator<Item = &'a NextHop> + use<'a> {
        self.table.members.iter().map(|member| &member.next_hop)
    }

    pub fn id(&self) -> Option<NexthopId> {
        self.groups.path_lists[self.table.header.path_list].id()
    }

    pub fn routes(&self) -> u64 {
        self.groups.route_count(self.table)
    }

    pub fn size(&self) -> u32 {
        self.table.size() as u32
    }

    /// False for the one bucket that stands for a plain single path.
    pub fn is_multipath(&self) -> bool {
        let spec = &self.groups.path_lists[self.table.header.path_list].spec;
        self.size() > 1 || spec.members.len() > 1 || spec.resilience.is_some()
    }

    /// `None` if the table is balanced.
    pub fn unbalanced_for(&self) -> Option<Duration> {
        Some(
            self.groups
                .resources
                .now
                .since(self.table.unbalanced_since?),
        )
    }

    pub fn bucket(&self, index: u32) -> Option<BucketView<'a>> {
        let (index, table, resources) = (index as usize, self.table, &self.groups.resources);
        let migrated = *table.migrated.get(index)?;
        let (stamp, owner) = (table.stamp(resources, index), table.owner(index));
        let pinned = table.handovers.get(index);
        let learning = pinned.and_then(|it| it.learning);
        Some(BucketView {
            id: owner.id,
            next_hop: &owner.next_hop,
            weight: owner.weight,
            idle_time: resources.now.since(Tick::max(stamp, migrated).end()),
            busy: stamp >= table.busy_from(resources.now),
            previous: (table.previous(index).zip(learning)).map(|(at, learning)| {
                let left = learning.until.since(resources.now);
                (&table.members[usize::from(at)].next_hop, left)
            }),
            is_learning: learning.is_some(),
            has_stalled: learning.is_some_and(|it| it.has_stalled),
            pins: pinned.map_or(0, |it| it.pins),
        })
    }

    /// For each bucket, its position among [`Self::members`] and the time of its last packet.
    pub fn uses(&self) -> impl Iterator<Item = (u16, Tick)> + use<'a> {
        let (table, resources) = (self.table, &self.groups.resources);
        let owners = table.owners.iter().enumerate();
        owners.map(|(index, &owner)| (owner, table.stamp(resources, index)))
    }

    /// For each bucket, the position of the member that hardware should send it to, and whether the
    /// workers need its packets. Hardware cannot pin, so it keeps a learning bucket where it was.
    pub fn for_hardware(&self) -> impl Iterator<Item = (u16, bool)> + use<'a> {
        let table = self.table;
        (0..table.size())
            .map(|index| (table.incumbent(index), table.handovers.get(index).is_some()))
    }

    /// The buckets that are learning or have pins, in no order.
    pub fn buckets_in_handover(&self) -> impl Iterator<Item = u32> + use<'a> {
        self.table.handovers.buckets.keys().copied()
    }

    /// Those of [`Self::members`], at no cost for each bucket.
    pub fn member_states(&self) -> impl Iterator<Item = (MemberIndex, MemberState)> {
        (self.table.members.iter()).map(|member| (member.index, self.state_of(member)))
    }

    /// Equal on two routers if they give each flow without a pin to the same server.
    pub fn fingerprint(&self) -> u32 {
        self.table
            .fingerprint(&self.groups.resources, self.settings.hash())
    }

    fn state_of(&self, member: &Member) -> MemberState {
        match member.is_drained {
            _ if !self.groups.resources.adjacencies.is_up(member.adjacency) => MemberState::Down,
            _ if member.withdrawn_until.is_some() => MemberState::Withdrawn,
            false => MemberState::Active,
            true if member.serves => MemberState::LastMember,
            true if member.has_flows() => MemberState::Draining,
            true => MemberState::Drained,
        }
    }

    /// A bucket is busy if its last packet was at this time or later.
    pub fn busy_from(&self) -> Tick {
        self.table.busy_from(self.groups.resources.now)
    }

    pub fn members(&self) -> Vec<MemberView<'a>> {
        let (table, resources) = (self.table, &self.groups.resources);
        let members =
            (table.members.iter().zip(table.learning_from())).map(|(member, learning)| {
                MemberView {
                    id: member.id,
                    next_hop: &member.next_hop,
                    weight: member.weight,
                    wanted: member.wanted,
                    held: member.held,
                    busy: 0,
                    packets: resources.store.packets(member.index),
                    index: member.index,
                    name: (resources.names).get(&member.next_hop, &resources.adjacencies.names),
                    state: self.state_of(member),
                    learning,
                    pins: member.pins.unwrap_or(0),
                }
            });
        let mut members: Vec<_> = members.collect();
        let busy_from = table.busy_from(resources.now);
        for (index, &owner) in table.owners.iter().enumerate() {
            members[usize::from(owner)].busy +=
                u32::from(table.stamp(resources, index) >= busy_from);
        }
        members
    }
}
