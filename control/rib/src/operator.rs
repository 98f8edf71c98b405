//! Next-hop objects and routes that an operator writes, under the rules of `ip nexthop` and
//! `ip route`. The reasons for a refusal read as Linux's do, so that scripts can match them.

use std::collections::BTreeSet;

use holdfast_fpm::{Discard, Family, Group, IfIndex, Nexthop, NexthopId, NexthopKind, Path};
use thiserror::Error;

use crate::bindings::{Outcome, Request};
use crate::objects::{Owner, members_of};
use crate::{Announcement, Hop, MAX_PATHS, Rib, Source, Via};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// It must be new.
    Create,
    Replace,
    /// It must exist.
    Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
pub enum Refused {
    #[error("File exists")]
    Exists,
    #[error("No such file or directory")]
    NotFound,
    #[error("{0}")]
    Invalid(&'static str),
}

impl Write {
    fn check(self, exists: bool) -> Result<(), Refused> {
        match (self, exists) {
            (Self::Create, true) => Err(Refused::Exists),
            (Self::Change, false) => Err(Refused::NotFound),
            _ => Ok(()),
        }
    }
}

fn require(condition: bool, reason: &'static str) -> Result<(), Refused> {
    condition.then_some(()).ok_or(Refused::Invalid(reason))
}

const NOT_THE_OPERATORS: &str = "The RIB owns that nexthop id";
const BLACKHOLE_IN_GROUP: &str =
    "Blackhole nexthop can not be used in a group with more than 1 path";
const IPV4_UNDER_IPV6: &str = "IPv6 routes can not use an IPv4 nexthop";

impl Rib {
    fn operators(&self, id: NexthopId) -> Option<&Nexthop> {
        let object = self.objects.all.get(&id)?;
        (object.owner == Owner::Operator).then_some(&object.nexthop)
    }

    fn groups_with(&self, member: NexthopId) -> Vec<&Nexthop> {
        let operators = self
            .objects
            .all
            .values()
            .filter(|it| it.owner == Owner::Operator);
        let has_member = |group: &&Nexthop| members_of(group).iter().any(|it| it.id == member);
        operators.map(|it| &it.nexthop).filter(has_member).collect()
    }

    /// The paths of an operator's object that are on links which are up.
    pub(crate) fn operator_outcome(&self, id: NexthopId) -> Option<Outcome> {
        let nexthop = self.operators(id)?;
        let members = members_of(nexthop)
            .iter()
            .filter_map(|it| Some((self.operators(it.id)?, it.weight)));
        let mut outcome = Outcome::default();
        for (member, weight) in members.chain([(nexthop, 1)]) {
            match &member.kind {
                NexthopKind::Path(path) if self.is_up(path.interface) => {
                    outcome.paths.push(path.clone().weighted(weight));
                }
                NexthopKind::Blackhole => outcome.discard = Some(Discard::Blackhole),
                _ => {}
            }
        }
        Some(outcome)
    }

    /// An id of 0 takes the lowest free one.
    pub fn add_object(&mut self, mut nexthop: Nexthop, write: Write) -> Result<NexthopId, Refused> {
        self.process();
        if nexthop.id.0 == 0 {
            require(write == Write::Create, "Replace requires nexthop id")?;
            let free = (1..).map(NexthopId).find(|&id| !self.objects.is_taken(id));
            nexthop.id = free.ok_or(Refused::Invalid("No unused id"))?;
        }
        let id = nexthop.id;
        match &nexthop.kind {
            NexthopKind::Group(group) => self.check_members(&nexthop, group)?,
            NexthopKind::Path(path) => self.check_path(&nexthop, path)?,
            NexthopKind::Blackhole => {
                require(!nexthop.fdb, "Blackhole attribute can not be used with fdb")?
            }
        }
        write.check(self.objects.is_taken(id))?;
        let mut users = vec![id];
        if self.objects.is_taken(id) {
            let old = self
                .operators(id)
                .ok_or(Refused::Invalid(NOT_THE_OPERATORS))?;
            inherit(old, &mut nexthop)?;
            for group in self.groups_with(id) {
                let is_alone = members_of(group).len() == 1;
                require(
                    is_alone || nexthop.kind != NexthopKind::Blackhole,
                    BLACKHOLE_IN_GROUP,
                )?;
                users.push(group.id);
            }
            let fits = |&user| !self.has_ipv6_routes(user);
            require(
                !self.has_ipv4(&nexthop) || users.iter().all(fits),
                IPV4_UNDER_IPV6,
            )?;
        }
        if let NexthopKind::Group(Group {
            resilience: Some(named),
            ..
        }) = &nexthop.kind
        {
            let reason = "Number of buckets not specified for nexthop group insertion";
            require(named.buckets.is_some(), reason)?;
            require(
                named.buckets != Some(0),
                "Number of buckets needs to be non-0",
            )?;
        }
        self.objects.put(nexthop, Owner::Operator);
        for user in users {
            self.objects.touch(user);
            self.bindings.mark_naming(&Via::Object(user));
        }
        Ok(id)
    }

    fn check_members(&self, nexthop: &Nexthop, group: &Group) -> Result<(), Refused> {
        let count = group.members.len();
        require(
            (1..=MAX_PATHS).contains(&count),
            "A group has 1 to 512 members",
        )?;
        let ids: BTreeSet<_> = group.members.iter().map(|it| it.id).collect();
        require(
            ids.len() == count,
            "Nexthop id can not be used twice in a group",
        )?;
        require(
            group.members.iter().all(|it| it.weight > 0),
            "Invalid value for weight",
        )?;
        let mut families = BTreeSet::new();
        for id in ids {
            let member = self
                .operators(id)
                .ok_or(Refused::Invalid("Invalid nexthop id"))?;
            require(
                members_of(member).is_empty(),
                "A group can not be a nexthop within a group",
            )?;
            require(
                count == 1 || member.kind != NexthopKind::Blackhole,
                BLACKHOLE_IN_GROUP,
            )?;
            require(
                member.fdb || !nexthop.fdb,
                "FDB nexthop group can only have fdb nexthops",
            )?;
            require(
                nexthop.fdb || !member.fdb,
                "Non FDB nexthop group cannot have fdb nexthops",
            )?;
            families.insert(member.family);
        }
        require(
            !nexthop.fdb || families.len() == 1,
            "FDB nexthop group cannot have mixed family nexthops",
        )
    }

    fn check_path(&self, nexthop: &Nexthop, path: &Path) -> Result<(), Refused> {
        let has_device = path.interface != IfIndex(0);
        if nexthop.fdb {
            let is_bare = !has_device && path.encap.is_none() && !path.onlink;
            require(
                is_bare,
                "Fdb attribute can not be used with encap, oif or blackhole",
            )?;
            return require(path.gateway.is_some(), "An fdb nexthop needs a gateway");
        }
        require(
            has_device,
            "Device attribute required for non-blackhole and non-fdb nexthops",
        )?;
        let family = nexthop.family.unwrap_or(Family::Ipv4);
        require(
            path.gateway.is_none_or(|it| Family::of(it) == family),
            "Invalid gateway",
        )?;
        let hop = Hop {
            gateway: path.gateway,
            interface: Some(path.interface),
            table: self.table_of(path.interface),
            onlink: path.onlink,
            ..Hop::default()
        };
        self.check_hops(&Request::new(
            Via::Hops(vec![hop]),
            Some(Source::Operator),
            family,
            false,
        ))
    }

    fn check_hops(&self, request: &Request) -> Result<(), Refused> {
        let unfiltered = Request {
            filter: None,
            ..request.clone()
        };
        for (hop, outcome) in request
            .hops()
            .iter()
            .zip(self.resolve(&unfiltered, None).hops)
        {
            require(
                !hop.onlink || hop.gateway.is_some(),
                "ONLINK flag can not be set for nexthop without a gateway",
            )?;
            require(
                hop.interface.is_none_or(|it| self.is_up(it)),
                "Nexthop device is not up",
            )?;
            let is_ours = |gateway| {
                self.interfaces
                    .values()
                    .flat_map(|it| &it.addresses)
                    .any(|it| it.local == gateway)
            };
            let is_local = hop.gateway.is_some_and(|it| it.is_ipv6() && is_ours(it));
            require(!is_local, "Gateway can not be a local address")?;
            require(outcome.is_active(), "Nexthop has invalid gateway")?;
        }
        Ok(())
    }

    fn has_ipv4(&self, nexthop: &Nexthop) -> bool {
        let members = members_of(nexthop)
            .iter()
            .filter_map(|it| self.objects.all.get(&it.id));
        let mut all = members.map(|it| &it.nexthop).chain([nexthop]);
        all.any(|it| it.family == Some(Family::Ipv4))
    }

    fn has_ipv6_routes(&self, id: NexthopId) -> bool {
        let mut users = self
            .bindings
            .naming(&Via::Object(id))
            .map(|key| &self.bindings.all[key]);
        users.any(|it| it.request.family == Family::Ipv6 && !it.routes.is_empty())
    }

    /// As in Linux, it leaves its groups, and takes along the routes and groups that need it.
    pub fn delete_object(&mut self, id: NexthopId) -> Result<(), Refused> {
        match (self.objects.is_taken(id), self.operators(id)) {
            (false, _) => return Err(Refused::NotFound),
            (true, None) => return Err(Refused::Invalid(NOT_THE_OPERATORS)),
            (true, Some(_)) => {}
        }
        for mut nexthop in self
            .groups_with(id)
            .into_iter()
            .cloned()
            .collect::<Vec<_>>()
        {
            if let NexthopKind::Group(group) = &mut nexthop.kind {
                group.members.retain(|member| member.id != id);
            }
            if members_of(&nexthop).is_empty() {
                self.delete_object(nexthop.id)?;
            } else {
                self.bindings.mark_naming(&Via::Object(nexthop.id));
                self.objects.put(nexthop, Owner::Operator);
            }
        }
        self.objects.remove(id);
        let users = self.bindings.naming(&Via::Object(id));
        for (prefix, origin) in users
            .flat_map(|key| self.routes_of(key))
            .collect::<Vec<_>>()
        {
            self.withdraw(prefix, origin);
        }
        self.bindings.mark_naming(&Via::Object(id));
        Ok(())
    }

    /// Unlike a daemon's route, an operator's must be usable when it is written.
    pub fn add_operator_route(&mut self, route: Announcement, write: Write) -> Result<(), Refused> {
        let request = self.request_for(route.clone());
        let is_settled = |key: usize| {
            let resolution = &self.bindings.all[key].resolution;
            !self.bindings.dirty.contains(&key)
                && resolution.is_active()
                && resolution.hops.iter().all(Outcome::is_active)
        };
        // A route like one that is already there needs no second look.
        let settled = self.bindings.find(&request).filter(|&key| is_settled(key));
        if settled.is_none() {
            self.process();
            self.check_route(&route, &request)?;
        }
        if write != Write::Replace {
            let record = self
                .destinations
                .find(&route.prefix)
                .map(|key| &self.destinations[key]);
            write.check(
                record.is_some_and(|it| it.candidates.iter().any(|it| it.origin == route.origin)),
            )?;
        }
        match settled {
            Some(binding) => self.bind(route.prefix, route.origin, route.attributes, binding),
            None => self.announce(route),
        }
        Ok(())
    }

    fn check_route(&self, route: &Announcement, request: &Request) -> Result<(), Refused> {
        let is_ipv6 = request.family == Family::Ipv6;
        if let Some(source) = route.preferred_source {
            let mut addresses = self.interfaces.values().flat_map(|it| &it.addresses);
            require(
                addresses.any(|it| it.local == source),
                "Invalid prefsrc address",
            )?;
        }
        let Via::Object(id) = route.via else {
            let mut gateways = request.hops().iter().filter_map(|hop| hop.gateway);
            require(!is_ipv6 || gateways.all(|it| it.is_ipv6()), IPV4_UNDER_IPV6)?;
            return self.check_hops(request);
        };
        let object = self
            .objects
            .all
            .get(&id)
            .filter(|it| it.owner != Owner::Routes);
        let nexthop = &object
            .ok_or(Refused::Invalid("Nexthop id does not exist"))?
            .nexthop;
        require(!nexthop.fdb, "Route cannot point to a fdb nexthop")?;
        require(!is_ipv6 || !self.has_ipv4(nexthop), IPV4_UNDER_IPV6)?;
        let reason = "IPv6 routes using source address can not use nexthop objects";
        require(route.prefix.key.source.is_none(), reason)
    }
}

/// Checks that `new` may replace `old`, and gives it the settings that it leaves out.
fn inherit(old: &Nexthop, new: &mut Nexthop) -> Result<(), Refused> {
    require(
        old.fdb == new.fdb,
        "Can not change the fdb flag of a nexthop",
    )?;
    let (old, new) = match (&old.kind, &mut new.kind) {
        (NexthopKind::Group(old), NexthopKind::Group(new)) => (old.resilience, &mut new.resilience),
        (NexthopKind::Group(_), _) => {
            return require(false, "Can not replace a nexthop group with a nexthop");
        }
        (_, NexthopKind::Group(_)) => {
            return require(false, "Can not replace a nexthop with a nexthop group");
        }
        _ => return Ok(()),
    };
    let reason = "Can not replace a nexthop group with one of a different type";
    require(old.is_some() == new.is_some(), reason)?;
    if let (Some(old), Some(new)) = (old, new) {
        let reason = "Can not change number of buckets of a resilient nexthop group";
        require(new.buckets.is_none() || new.buckets == old.buckets, reason)?;
        new.buckets = old.buckets;
        new.idle_timer = new.idle_timer.or(old.idle_timer);
        new.unbalanced_timer = new.unbalanced_timer.or(old.unbalanced_timer);
    }
    Ok(())
}
