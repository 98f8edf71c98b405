//! One next hop in one bucket table, and how the members change.

use foldhash::HashMap;
use holdfast_fpm::NexthopId;

use super::table::VACANT;
use super::{BucketTable, PathListSpec, Resources};
use crate::adjacencies::AdjacencyId;
use crate::shared::MemberTag;
use crate::{MemberIndex, NextHop, Time};

pub struct Member {
    pub next_hop: NextHop,
    pub id: Option<NexthopId>,
    pub weight: u32,
    pub adjacency: AdjacencyId,
    pub index: MemberIndex,
    pub tag: MemberTag,
    /// When no member is up, all count as live and the table stays as it would be.
    pub live: bool,
    /// It is to have a share of the buckets.
    pub serves: bool,
    /// The operator has drained it. It still serves if no other member can.
    pub is_drained: bool,
    /// The RIB has withdrawn it, and it keeps its old flows until this time at most.
    pub withdrawn_until: Option<Time>,
    pub wanted: u32,
    pub held: u32,
    /// As of the last census. `None` only if it surely has none, and is about to get none.
    pub pins: Option<u32>,
}

/// What makes a member the same before and after a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Identity {
    Content,
    /// Linux's rule, within one group that arrives as resilient.
    Id,
}

impl Member {
    pub(super) fn new(
        resources: &Resources,
        next_hop: &NextHop,
        (adjacency, index): (AdjacencyId, MemberIndex),
    ) -> Self {
        Self {
            next_hop: next_hop.clone(),
            id: None,
            weight: 1,
            adjacency,
            index,
            tag: resources.adjacencies.tag(adjacency),
            live: true,
            serves: true,
            is_drained: false,
            withdrawn_until: None,
            wanted: 0,
            held: 0,
            pins: None,
        }
    }

    /// Whether some flow may still depend on it.
    pub fn has_flows(&self) -> bool {
        self.held > 0 || self.pins.is_some()
    }
}

/// For each of `members`, its position among `others`, or [`VACANT`].
pub fn heirs(members: &[Member], others: &[Member], identity: Identity) -> Vec<u16> {
    // A withdrawn member has no id.
    let name = |member: &Member| match (identity, member.id) {
        (Identity::Id, Some(id)) => (None, Some(id)),
        _ => (Some(member.adjacency), None),
    };
    let positions: HashMap<_, _> = others.iter().map(name).zip(0..).collect();
    let withdrawn = others
        .iter()
        .zip(0..)
        .filter(|it| it.0.withdrawn_until.is_some());
    let withdrawn: HashMap<_, _> = withdrawn.map(|(it, at)| (it.adjacency, at)).collect();
    let heir = |member: &Member| {
        let found = positions
            .get(&name(member))
            .or(withdrawn.get(&member.adjacency));
        found.copied().unwrap_or(VACANT)
    };
    members.iter().map(heir).collect()
}

impl BucketTable {
    /// Builds the members of `spec`, and then those of `old` that are left to drain. One that was
    /// in this table takes its index, and so its packet count, out of `spare`.
    pub(super) fn members_for(
        &self,
        resources: &mut Resources,
        spec: &PathListSpec,
        old: &[Member],
        spare: &mut [bool],
    ) -> Vec<Member> {
        let distinct_by = |id| spec.distinguishing(id);
        let name = |member: &Member| (member.adjacency, distinct_by(member.id));
        let own: HashMap<_, usize> = self.members.iter().map(name).zip(0..).collect();
        let mut make = |resources: &mut Resources, next_hop: &NextHop, known: Option<_>| {
            let place = match known.and_then(|known| own.get(&known)) {
                Some(&position) => {
                    spare[position] = false;
                    let member = &self.members[position];
                    (member.adjacency, member.index)
                }
                None => resources.add_member(next_hop, self.header.key),
            };
            Member::new(resources, next_hop, place)
        };

        let mut placed: HashMap<_, usize> = HashMap::default();
        let mut members: Vec<Member> = Vec::with_capacity(spec.members.len());
        for new in &spec.members {
            let known = resources.adjacencies.find(&new.next_hop);
            let known = known.map(|adjacency| (adjacency, distinct_by(new.id)));
            if let Some(&twin) = known.and_then(|known| placed.get(&known)) {
                members[twin].weight += u32::from(new.weight);
                continue;
            }
            let member = Member {
                id: new.id,
                weight: new.weight.max(1).into(),
                ..make(resources, &new.next_hop, known)
            };
            placed.insert((member.adjacency, distinct_by(new.id)), members.len());
            members.push(member);
        }

        let drain_timer = self.settings.drain_timer.value;
        // A route that now discards its packets does so at once.
        if !drain_timer.is_zero() && spec.members.iter().all(|it| it.next_hop.path().is_some()) {
            for member in old {
                let latest = resources.now + drain_timer;
                let until = member.withdrawn_until.map_or(latest, |it| it.min(latest));
                if member.has_flows()
                    && until > resources.now
                    && member.next_hop.path().is_some()
                    && members.len() < usize::from(VACANT) - 1
                    && members.iter().all(|it| it.adjacency != member.adjacency)
                {
                    members.push(Member {
                        weight: member.weight,
                        withdrawn_until: Some(until),
                        ..make(resources, &member.next_hop, Some(name(member)))
                    });
                }
            }
        }
        members
    }

    /// For each member, the position of a live member of `other` with the same content.
    pub fn survivors_in(&self, other: &Self) -> Vec<Option<u16>> {
        let is_live = |&heir: &u16| {
            other
                .members
                .get(usize::from(heir))
                .is_some_and(|it| it.live)
        };
        let heirs = heirs(&self.members, &other.members, Identity::Content).into_iter();
        heirs.map(|heir| Some(heir).filter(is_live)).collect()
    }

    /// The position of the live member with this tag.
    pub fn live_member(&self, tag: MemberTag) -> Option<u16> {
        let position = self.members.iter().position(|it| it.tag == tag && it.live);
        position.map(|at| at as u16)
    }

    /// Those that the RIB has not withdrawn.
    pub fn listed_members(&self) -> impl Iterator<Item = &Member> {
        self.members
            .iter()
            .filter(|it| it.withdrawn_until.is_none())
    }

    /// Withdrawn members come last.
    pub fn has_withdrawn_members(&self) -> bool {
        (self.members.last()).is_some_and(|it| it.withdrawn_until.is_some())
    }

    /// Works out who is live, and who is to have buckets.
    pub(super) fn review_members(&mut self, resources: &Resources) {
        let (adjacencies, route) = (&resources.adjacencies, self.header.policy.route());
        // The member that was drained last keeps the traffic if no other can take it.
        let mut last_drained = None;
        for (at, member) in self.members.iter_mut().enumerate() {
            let drain = resources
                .drains
                .rank(&member.next_hop, route, &adjacencies.names);
            member.tag = adjacencies.tag(member.adjacency);
            (member.live, member.is_drained) =
                (adjacencies.is_up(member.adjacency), drain.is_some());
            let is_listed = member.withdrawn_until.is_none();
            last_drained = last_drained.max(Some((member.live, is_listed, drain, at)));
        }
        if !self.members.iter().any(|it| it.live) {
            self.members.iter_mut().for_each(|it| it.live = true);
        }
        let is_able = |it: &Member| it.live && !it.is_drained;
        let has_listed = self.listed_members().any(is_able);
        let has_drained = self.listed_members().any(|it| it.live);
        for member in &mut self.members {
            let is_listed = member.withdrawn_until.is_none();
            member.serves = is_able(member) && (is_listed || !has_listed && !has_drained);
        }
        if let Some((.., at)) = last_drained.filter(|_| !self.members.iter().any(|it| it.serves)) {
            self.members[at].serves = true;
        }
    }
}
