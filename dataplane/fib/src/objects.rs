//! The next-hop objects of the current FPM connection, under Linux's rules.
//!
//! Unlike Linux, this lets a group come before its members, and lets an id change its type or
//! bucket count, because zebra's replays do both.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{Discard, Group, GroupMember, Nexthop, NexthopId, NexthopKind};

use crate::{Limits, MemberSpec, NextHop, PathListSpec, Refusal};

const REMEMBERED_REFUSALS: usize = 1 << 16;

/// What counts against the limits.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    nexthops: u64,
    pub groups: u64,
    members: u64,
}

impl Usage {
    fn of<'a>(objects: impl IntoIterator<Item = &'a Nexthop>) -> Self {
        let mut usage = Self::default();
        for object in objects {
            usage.members += members_of(object).len() as u64;
            match group_of(object) {
                Some(_) => usage.groups += 1,
                None => usage.nexthops += 1,
            }
        }
        usage
    }

    fn exchanged(self, old: Self, new: Self) -> Self {
        Self {
            nexthops: self.nexthops + new.nexthops - old.nexthops,
            groups: self.groups + new.groups - old.groups,
            members: self.members + new.members - old.members,
        }
    }
}

#[derive(Default)]
pub(crate) struct Objects {
    /// Every member of a group here is here too.
    pub defined: BTreeMap<NexthopId, Nexthop>,
    /// Groups that lack a member. An earlier definition of the same id applies meanwhile.
    pub waiting: BTreeMap<NexthopId, Nexthop>,
    /// The groups, defined or waiting, that name each id.
    named_by: HashMap<NexthopId, BTreeSet<NexthopId>>,
    /// The ids whose meaning has changed since [`Self::take_changed`].
    changed: BTreeSet<NexthopId>,
    pub usage: Usage,
    /// Ids that have no definition because it was refused.
    refused: HashSet<NexthopId>,
}

fn group_of(nexthop: &Nexthop) -> Option<&Group> {
    match &nexthop.kind {
        NexthopKind::Group(group) => Some(group),
        _ => None,
    }
}

fn members_of(nexthop: &Nexthop) -> &[GroupMember] {
    group_of(nexthop).map_or(&[], |group| &group.members)
}

fn check_member(group: &Nexthop, member: &Nexthop) -> Result<(), Refusal> {
    let alone = members_of(group).len() == 1;
    let same_use = group.fdb == member.fdb;
    let (kind, group, member) = (&member.kind, group.id, member.id);
    match kind {
        NexthopKind::Group(_) => Err(Refusal::NestedGroup { group, member }),
        NexthopKind::Blackhole if !alone => Err(Refusal::BlackholeMember { group, member }),
        _ if !same_use => Err(Refusal::FdbMismatch(group)),
        _ => Ok(()),
    }
}

impl Objects {
    pub fn take_changed(&mut self) -> BTreeSet<NexthopId> {
        std::mem::take(&mut self.changed)
    }

    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Whether this only gives a known path a new meaning.
    pub fn is_path_change(&self, new: &Nexthop) -> bool {
        let is_path = |it: &Nexthop| matches!(it.kind, NexthopKind::Path(_));
        is_path(new) && self.defined.get(&new.id).is_some_and(is_path)
    }

    /// Whether `id` lacks a definition, or a member, because of a refusal.
    pub fn was_refused(&self, id: NexthopId) -> bool {
        let members = self.waiting.get(&id).map_or(&[][..], members_of);
        let mut ids = members.iter().map(|member| member.id).chain([id]);
        ids.any(|id| self.refused.contains(&id) && !self.defined.contains_key(&id))
    }

    fn definitions(&self, id: NexthopId) -> impl Iterator<Item = &Nexthop> {
        self.defined
            .get(&id)
            .into_iter()
            .chain(self.waiting.get(&id))
    }

    fn check_room(&self, new: &Nexthop, limits: &Limits) -> Result<(), Refusal> {
        let now = self.usage;
        let then = now.exchanged(Usage::of(self.definitions(new.id)), Usage::of([new]));
        if then.nexthops > now.nexthops.max(limits.nexthops) {
            Err(Refusal::NEXTHOPS_LIMIT)
        } else if then.groups > now.groups.max(limits.groups) {
            Err(Refusal::GROUPS_LIMIT)
        } else if then.members > now.members.max(limits.group_members) {
            Err(Refusal::GROUP_MEMBERS_LIMIT)
        } else {
            Ok(())
        }
    }

    pub fn define(&mut self, mut nexthop: Nexthop, limits: &Limits, refusals: &mut Vec<Refusal>) {
        let id = nexthop.id;
        self.refused.remove(&id);
        // A RIB sends objects again freely, and thousands of groups may have this one as a member.
        if self.defined.get(&id) == Some(&nexthop) && !self.waiting.contains_key(&id) {
            return;
        }
        let complete = (self.check_room(&nexthop, limits))
            .and_then(|()| self.inherit_settings(&mut nexthop))
            .and_then(|()| self.check(&nexthop));
        match complete {
            Err(refusal) => {
                if self.refused.len() == REMEMBERED_REFUSALS {
                    self.refused.clear();
                }
                self.refused.insert(id);
                return refusals.push(refusal);
            }
            Ok(true) => self.accept(nexthop),
            Ok(false) => self.edit(id, |objects| drop(objects.waiting.insert(id, nexthop))),
        }
        for group in self.groups_naming(id) {
            if self.defined_group_with(group, id).is_some() {
                self.changed.insert(group);
            }
            self.retry(group, id, refusals);
        }
    }

    /// A replace keeps the settings that it does not name.
    fn inherit_settings(&self, nexthop: &mut Nexthop) -> Result<(), Refusal> {
        let id = nexthop.id;
        let NexthopKind::Group(Group {
            resilience: Some(new),
            ..
        }) = &mut nexthop.kind
        else {
            return Ok(());
        };
        let earlier = self.waiting.get(&id).or(self.defined.get(&id));
        let old = earlier.and_then(|earlier| group_of(earlier)?.resilience);
        let old = old.unwrap_or_default();
        new.buckets = new.buckets.or(old.buckets);
        new.idle_timer = new.idle_timer.or(old.idle_timer);
        new.unbalanced_timer = new.unbalanced_timer.or(old.unbalanced_timer);
        match new.buckets {
            None | Some(0) => Err(Refusal::NoBucketCount(id)),
            Some(_) => Ok(()),
        }
    }

    /// Refuses what Linux would, and otherwise says whether all members are defined.
    fn check(&self, nexthop: &Nexthop) -> Result<bool, Refusal> {
        let id = nexthop.id;
        if self
            .defined
            .get(&id)
            .is_some_and(|old| old.fdb != nexthop.fdb)
        {
            return Err(Refusal::FdbMismatch(id));
        }
        for group in self.groups_naming(id) {
            if let Some(group) = self.defined_group_with(group, id) {
                check_member(group, nexthop)?;
            }
        }
        let mut seen = HashSet::default();
        let mut complete = true;
        for &GroupMember { id: member, .. } in members_of(nexthop) {
            if !seen.insert(member) {
                return Err(Refusal::DuplicateMember { group: id, member });
            }
            let found = self.defined.get(&member).or(self.waiting.get(&member));
            match if member == id { Some(nexthop) } else { found } {
                Some(member) => check_member(nexthop, member)?,
                None => complete = false,
            }
        }
        Ok(complete)
    }

    fn accept(&mut self, nexthop: Nexthop) {
        let id = nexthop.id;
        self.edit(id, |objects| {
            objects.waiting.remove(&id);
            objects.defined.insert(id, nexthop);
        });
        self.changed.insert(id);
    }

    /// Accepts or refuses a waiting group, if the arrival of `member` settles it.
    fn retry(&mut self, id: NexthopId, member: NexthopId, refusals: &mut Vec<Refusal>) {
        let Some(group) = self.waiting.get(&id) else {
            return;
        };
        let is_defined = |member: &GroupMember| self.defined.contains_key(&member.id);
        let is_path = |member: &Nexthop| matches!(member.kind, NexthopKind::Path(_));
        if self.defined.get(&member).is_some_and(is_path)
            && !members_of(group).iter().all(is_defined)
        {
            return;
        }
        match self.check(group) {
            Ok(true) => self.accept(group.clone()),
            Ok(false) => {}
            Err(refusal) => {
                refusals.push(refusal);
                self.edit(id, |objects| drop(objects.waiting.remove(&id)));
            }
        }
    }

    /// Deletes an object. It leaves its groups, and a group that this empties goes too.
    pub fn delete(&mut self, id: NexthopId) {
        self.edit(id, |objects| {
            objects.waiting.remove(&id);
            objects.defined.remove(&id);
        });
        self.changed.insert(id);
        for group in self.groups_naming(id) {
            let Some(mut shrunk) = self.defined_group_with(group, id).cloned() else {
                continue;
            };
            if let NexthopKind::Group(Group { members, .. }) = &mut shrunk.kind {
                members.retain(|member| member.id != id);
            }
            self.edit(group, |objects| {
                objects.defined.remove(&group);
                if !members_of(&shrunk).is_empty() {
                    objects.defined.insert(group, shrunk);
                }
            });
            self.changed.insert(group);
        }
    }

    fn groups_naming(&self, id: NexthopId) -> Vec<NexthopId> {
        let groups = self.named_by.get(&id).into_iter().flatten();
        groups.copied().collect()
    }

    fn defined_group_with(&self, group: NexthopId, member: NexthopId) -> Option<&Nexthop> {
        let has_member = |group: &&Nexthop| members_of(group).iter().any(|each| each.id == member);
        self.defined.get(&group).filter(has_member)
    }

    /// Changes the definitions of `id`, and keeps `named_by` and `usage` in step.
    fn edit(&mut self, id: NexthopId, change: impl FnOnce(&mut Self)) {
        let named = |objects: &Self| -> Vec<NexthopId> {
            let members = objects.definitions(id).flat_map(members_of);
            members.map(|member| member.id).collect()
        };
        for member in named(self) {
            if let Some(groups) = self.named_by.get_mut(&member) {
                groups.remove(&id);
                if groups.is_empty() {
                    self.named_by.remove(&member);
                }
            }
        }
        let old = Usage::of(self.definitions(id));
        change(self);
        self.usage = self.usage.exchanged(old, Usage::of(self.definitions(id)));
        for member in named(self) {
            self.named_by.entry(member).or_default().insert(id);
        }
    }

    /// What a route that names `id` means, if it is defined.
    pub fn spec(&self, id: NexthopId) -> Option<PathListSpec> {
        let member = |id, weight| {
            let next_hop = match &self.defined.get(&id)?.kind {
                NexthopKind::Path(path) => NextHop::Path(path.clone()),
                NexthopKind::Blackhole => NextHop::Discard(Discard::Blackhole),
                NexthopKind::Group(_) => return None,
            };
            let id = Some(id);
            Some(MemberSpec {
                next_hop,
                id,
                weight,
            })
        };
        let group = group_of(self.defined.get(&id)?);
        let members = match group {
            None => vec![member(id, 1)?],
            Some(group) => {
                let members = group.members.iter();
                let members = members.map(|each| member(each.id, each.weight));
                members.collect::<Option<_>>()?
            }
        };
        let resilience = group.and_then(|group| group.resilience);
        Some(PathListSpec {
            members,
            resilience,
        })
    }
}
