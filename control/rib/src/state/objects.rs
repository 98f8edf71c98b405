//! The next-hop objects that exist: the RIB's own groups with their members, and the operator's.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{
    Family, Group, GroupMember, Nexthop, NexthopId, NexthopKind, Path, Resilience, WeightedPath,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Routes,
    NamedGroup,
    Operator,
}

pub(crate) struct Object {
    pub nexthop: Nexthop,
    pub owner: Owner,
    /// The RIB's groups that have it as a member.
    pub groups: usize,
    pub since: Duration,
}

impl Object {
    /// Whether consumers get it as soon as it exists, and not only when a route needs it.
    pub fn is_standalone(&self) -> bool {
        self.owner != Owner::Routes
    }
}

pub fn members_of(nexthop: &Nexthop) -> &[GroupMember] {
    match &nexthop.kind {
        NexthopKind::Group(group) => &group.members,
        _ => &[],
    }
}

#[derive(Default)]
pub(crate) struct Objects {
    pub all: BTreeMap<NexthopId, Object>,
    pub now: Duration,
    members: HashMap<(Path, Family), NexthopId>,
    /// The ids of the RIB's groups, which keep them also while they have no path.
    reserved: HashSet<NexthopId>,
    first_id: NexthopId,
    next_id: NexthopId,
    changed: Vec<NexthopId>,
}

impl Objects {
    pub fn new(first_id: NexthopId) -> Self {
        Self {
            first_id,
            next_id: first_id,
            ..Self::default()
        }
    }

    pub fn standalone(&self) -> impl Iterator<Item = NexthopId> {
        let standalone = self.all.iter().filter(|(_, it)| it.is_standalone());
        standalone.map(|(&id, _)| id)
    }

    pub fn standalone_object(&self, id: NexthopId) -> Option<&Nexthop> {
        let object = self.all.get(&id)?;
        object.is_standalone().then_some(&object.nexthop)
    }

    pub fn of_operator(&self, id: NexthopId) -> Option<&Nexthop> {
        let object = self.all.get(&id)?;
        (object.owner == Owner::Operator).then_some(&object.nexthop)
    }

    /// The operator's groups that have this member.
    pub fn groups_with(&self, member: NexthopId) -> Vec<&Nexthop> {
        let own = self.all.values().filter(|it| it.owner == Owner::Operator);
        let has_member = |group: &&Nexthop| members_of(group).iter().any(|it| it.id == member);
        own.map(|it| &it.nexthop).filter(has_member).collect()
    }

    pub fn is_taken(&self, id: NexthopId) -> bool {
        self.all.contains_key(&id) || self.reserved.contains(&id)
    }

    /// Ids are reused only after the counter wraps, so a slow feed never confuses two objects.
    fn fresh_id(&mut self) -> NexthopId {
        loop {
            let id = self.next_id;
            self.next_id = id.0.checked_add(1).map_or(self.first_id, NexthopId);
            if id.0 != 0 && !self.is_taken(id) {
                return id;
            }
        }
    }

    pub fn reserve(&mut self) -> NexthopId {
        let id = self.fresh_id();
        self.reserved.insert(id);
        id
    }

    pub fn release(&mut self, id: NexthopId) {
        self.set_group(id, Owner::Routes, &[], Family::Ipv4, None);
        self.reserved.remove(&id);
    }

    pub fn take_changed(&mut self) -> Vec<NexthopId> {
        std::mem::take(&mut self.changed)
    }

    /// For a group whose member has changed, since Linux gets only the members that are usable.
    pub fn touch(&mut self, id: NexthopId) {
        self.changed.push(id);
    }

    /// Returns the earlier definition.
    pub fn put(&mut self, nexthop: Nexthop, owner: Owner) -> Option<Nexthop> {
        let id = nexthop.id;
        self.changed.push(id);
        if let Some(object) = self.all.get_mut(&id) {
            return Some(std::mem::replace(&mut object.nexthop, nexthop));
        }
        let object = Object {
            nexthop,
            owner,
            groups: 0,
            since: self.now,
        };
        self.all.insert(id, object);
        None
    }

    pub fn remove(&mut self, id: NexthopId) -> Option<Nexthop> {
        let object = self.all.remove(&id)?;
        self.changed.push(id);
        Some(object.nexthop)
    }

    /// Redefines one of the RIB's groups. With no paths it does not exist.
    ///
    /// `family` is for paths without a gateway, since Linux gives every object a family.
    pub fn set_group(
        &mut self,
        id: NexthopId,
        owner: Owner,
        paths: &[WeightedPath],
        family: Family,
        resilience: Option<Resilience>,
    ) {
        let members = paths
            .iter()
            .map(|WeightedPath { path, weight }| GroupMember {
                id: self.acquire_member(path, path.gateway.map_or(family, Family::of)),
                weight: *weight,
            });
        let members: Vec<_> = members.collect();
        let old = if members.is_empty() {
            self.remove(id)
        } else {
            let group = NexthopKind::Group(Group {
                members,
                resilience,
            });
            self.put(Nexthop::new(id, group), owner)
        };
        for member in old.iter().flat_map(members_of) {
            self.release_member(member.id);
        }
    }

    fn acquire_member(&mut self, path: &Path, family: Family) -> NexthopId {
        let content = (path.clone(), family);
        let id = self.members.get(&content).copied().unwrap_or_else(|| {
            let mut nexthop = Nexthop::new(self.fresh_id(), NexthopKind::Path(path.clone()));
            nexthop.family = Some(family);
            let id = nexthop.id;
            self.put(nexthop, Owner::Routes);
            self.members.insert(content, id);
            id
        });
        self.all.entry(id).and_modify(|member| member.groups += 1);
        id
    }

    fn release_member(&mut self, id: NexthopId) {
        let is_unused = |member: &mut Object| {
            member.groups -= 1;
            member.groups == 0
        };
        if self.all.get_mut(&id).is_some_and(is_unused)
            && let Some(nexthop) = self.remove(id)
            && let (NexthopKind::Path(path), Some(family)) = (nexthop.kind, nexthop.family)
        {
            self.members.remove(&(path, family));
        }
    }
}
