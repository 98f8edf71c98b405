//! Linux's next-hop objects, ours included, since any route may name any of them.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fpm::{Discard, IfIndex, Nexthop, NexthopId, NexthopKind};
use holdfast_rib_core::{Hop, members_of};

/// The RIB's own ids stay above those that people and Linux pick.
const LOWEST_OWN_ID: u32 = 1 << 24;

#[derive(Default)]
pub struct Objects {
    all: BTreeMap<NexthopId, Nexthop>,
    unheard: BTreeSet<NexthopId>,
}

impl Objects {
    pub fn get(&self, id: NexthopId) -> Option<&Nexthop> {
        self.all.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Nexthop> {
        self.all.values()
    }

    pub fn set(&mut self, object: Nexthop) {
        self.unheard.remove(&object.id);
        self.all.insert(object.id, object);
    }

    /// Linux announces the groups that this shrinks.
    pub fn delete(&mut self, id: NexthopId) {
        self.all.remove(&id);
    }

    /// Does what Linux does, unannounced, when a link goes down. Returns the ids that changed.
    pub fn drop_link(&mut self, interface: IfIndex) -> BTreeSet<NexthopId> {
        let is_on_link =
            |it: &&Nexthop| matches!(&it.kind, NexthopKind::Path(it) if it.interface == interface);
        let gone: BTreeSet<_> = self.iter().filter(is_on_link).map(|it| it.id).collect();
        let mut changed = gone.clone();
        self.all.retain(|id, object| match &mut object.kind {
            NexthopKind::Group(group) => {
                let before = group.members.len();
                group.members.retain(|member| !gone.contains(&member.id));
                changed.extend((group.members.len() < before).then_some(*id));
                !group.members.is_empty()
            }
            _ => !gone.contains(id),
        });
        changed
    }

    pub fn mark(&mut self) {
        self.unheard = self.all.keys().copied().collect();
    }

    pub fn sweep(&mut self) -> BTreeSet<NexthopId> {
        let gone = std::mem::take(&mut self.unheard);
        self.all.retain(|id, _| !gone.contains(id));
        gone
    }

    /// Whether `id`, or a member of it, is among `ids`.
    pub fn involves(&self, id: NexthopId, ids: &BTreeSet<NexthopId>) -> bool {
        let members = self.get(id).map_or(&[][..], members_of);
        ids.contains(&id) || members.iter().any(|it| ids.contains(&it.id))
    }

    /// Empty if there is no such object.
    pub fn hops(&self, id: NexthopId) -> Vec<Hop> {
        let single = |id, weight| match &self.get(id)?.kind {
            NexthopKind::Path(path) => Some(Hop::of_path(path, weight)),
            NexthopKind::Blackhole => Some(Hop::discarding(Discard::Blackhole)),
            NexthopKind::Group(_) => None,
        };
        match self.get(id).map(|it| &it.kind) {
            Some(NexthopKind::Group(group)) => (group.members.iter())
                .filter_map(|member| single(member.id, member.weight))
                .collect(),
            _ => single(id, 1).into_iter().collect(),
        }
    }

    /// The start of the longest run of ids that Linux does not have.
    pub fn first_free_id(&self) -> NexthopId {
        let taken = self.all.range(NexthopId(LOWEST_OWN_ID)..).map(|it| it.0.0);
        let (mut start, mut best) = (LOWEST_OWN_ID, (0, LOWEST_OWN_ID));
        for id in taken.chain([u32::MAX]) {
            best = best.max((id - start, start));
            start = id.saturating_add(1);
        }
        NexthopId(best.1)
    }
}
