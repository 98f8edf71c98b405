//! Inputs: named groups, from the configuration or a routing daemon, and the operator's objects.

use holdfast_fpm::{Family, Nexthop, NexthopId, NexthopKind, Resilience};

use super::Rib;
use crate::operator::{self, Refused, Write};
use crate::state::PathListKey;
use crate::state::objects::{Owner, members_of};
use crate::state::path_lists::PathSpec;
use crate::{Hop, Via};

impl Rib {
    /// Defines a group that [`Via::Named`] can name and that no configuration removes. The name
    /// should hold a space, which a configured one cannot.
    pub fn announce_group(&mut self, name: &str, hops: Vec<Hop>, resilience: Option<Resilience>) {
        self.announced_groups.insert(name.into());
        self.define_group(name.into(), hops, resilience);
    }

    /// Returns whether there was such a group. Its routes become inactive.
    pub fn withdraw_group(&mut self, name: &str) -> bool {
        let found = self.announced_groups.remove(name);
        if let Some(&key) = self.state.path_lists.named.get(name).filter(|_| found) {
            self.remove_path_list(key);
        }
        found
    }

    pub(super) fn define_group(
        &mut self,
        name: String,
        hops: Vec<Hop>,
        resilience: Option<Resilience>,
    ) {
        // Linux cannot change a group's type or size, so such a change makes a new group.
        let buckets = |resilience: Option<Resilience>| resilience.map(|it| it.buckets);
        if let Some(&key) = self.path_lists.named.get(&name)
            && buckets(self.path_lists[key].resilience) != buckets(resilience)
        {
            self.remove_path_list(key);
        }
        let path_lists = &mut self.state.path_lists;
        let key = path_lists.named.get(&name).copied().unwrap_or_else(|| {
            path_lists.mark_naming(&Via::Named(name.clone()));
            // Routes of both families can use an IPv6 object.
            let spec = PathSpec::new(Via::Hops(Vec::new()), None, Family::Ipv6, true);
            path_lists.add(spec, Some(self.state.objects.reserve()), Some(name))
        });
        if path_lists[key].spec.hops() != hops {
            path_lists.set_hops(key, hops);
        }
        if std::mem::replace(&mut path_lists[key].resilience, resilience) != resilience {
            self.publish_group(key);
        }
    }

    pub(super) fn publish_group(&mut self, key: PathListKey) {
        let path_list = &self.state.path_lists[key];
        let Some(id) = path_list.id else { return };
        let owner = path_list
            .name
            .as_ref()
            .map_or(Owner::Routes, |_| Owner::NamedGroup);
        let (paths, family) = (&path_list.resolution.merged.paths, path_list.spec.family);
        self.state
            .objects
            .set_group(id, owner, paths, family, path_list.resilience);
    }

    pub(super) fn remove_path_list(&mut self, key: PathListKey) {
        if let Some(id) = self.state.path_lists.remove(key).id {
            self.state.objects.release(id);
        }
    }

    /// An id of 0 takes the lowest free one.
    pub fn add_object(&mut self, mut nexthop: Nexthop, write: Write) -> Result<NexthopId, Refused> {
        self.process();
        operator::check_object(&self.state, &mut nexthop, write)?;
        let (id, mut users) = (nexthop.id, vec![nexthop.id]);
        if self.state.objects.put(nexthop, Owner::Operator).is_some() {
            users.extend(self.state.objects.groups_with(id).iter().map(|it| it.id));
        }
        for user in users {
            self.state.objects.touch(user);
            self.state.path_lists.mark_naming(&Via::Object(user));
        }
        Ok(id)
    }

    /// As in Linux, it leaves its groups, and the routes and groups that need it go too.
    pub fn delete_object(&mut self, id: NexthopId) -> Result<(), Refused> {
        operator::check_deletion(&self.state, id)?;
        for mut nexthop in Vec::from_iter(self.objects.groups_with(id).into_iter().cloned()) {
            if let NexthopKind::Group(group) = &mut nexthop.kind {
                group.members.retain(|member| member.id != id);
            }
            if members_of(&nexthop).is_empty() {
                self.delete_object(nexthop.id)?;
            } else {
                self.state.path_lists.mark_naming(&Via::Object(nexthop.id));
                self.state.objects.put(nexthop, Owner::Operator);
            }
        }
        self.state.objects.remove(id);
        let users = self.state.path_lists.naming(&Via::Object(id));
        for (prefix, origin) in Vec::from_iter(users.flat_map(|key| self.routes_of(key))) {
            self.withdraw(prefix, origin);
        }
        self.state.path_lists.mark_naming(&Via::Object(id));
        Ok(())
    }
}
