//! Checks the next-hop objects and routes that an operator writes, by the rules of `ip nexthop` and
//! `ip route`. The reasons for a refusal read as Linux's do, so that scripts can match them.

use std::collections::BTreeSet;
use std::net::IpAddr;

use holdfast_fpm::{Family, Group, IfIndex, Nexthop, NexthopId, NexthopKind, Path};
use thiserror::Error;

use crate::resolve::resolve;
use crate::state::objects::members_of;
use crate::state::path_lists::PathSpec;
use crate::state::{MAX_PATHS, RibState};
use crate::{Announcement, Hop, Source, Via};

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
    pub(crate) fn check(self, exists: bool) -> Result<(), Refused> {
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

/// Checks an object, and fills in its id and the settings that it inherits.
pub fn check_object(state: &RibState, nexthop: &mut Nexthop, write: Write) -> Result<(), Refused> {
    if nexthop.id.0 == 0 {
        require(write == Write::Create, "Replace requires nexthop id")?;
        let free = (1..).map(NexthopId).find(|&id| !state.objects.is_taken(id));
        nexthop.id = free.ok_or(Refused::Invalid("No unused id"))?;
    }
    let id = nexthop.id;
    match &nexthop.kind {
        NexthopKind::Group(group) => check_members(state, nexthop, group)?,
        NexthopKind::Path(path) => check_path(state, nexthop, path)?,
        NexthopKind::Blackhole => {
            require(!nexthop.fdb, "Blackhole attribute can not be used with fdb")?
        }
    }
    write.check(state.objects.is_taken(id))?;
    if state.objects.is_taken(id) {
        let old = state
            .objects
            .of_operator(id)
            .ok_or(Refused::Invalid(NOT_THE_OPERATORS))?;
        inherit(old, nexthop)?;
        let mut users = vec![id];
        for group in state.objects.groups_with(id) {
            let is_alone = members_of(group).len() == 1;
            require(
                is_alone || nexthop.kind != NexthopKind::Blackhole,
                BLACKHOLE_IN_GROUP,
            )?;
            users.push(group.id);
        }
        let fits = |&user| !has_ipv6_routes(state, user);
        require(
            !has_ipv4(state, nexthop) || users.iter().all(fits),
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
    Ok(())
}

fn check_members(state: &RibState, nexthop: &Nexthop, group: &Group) -> Result<(), Refused> {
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
        let member = state
            .objects
            .of_operator(id)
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

fn check_path(state: &RibState, nexthop: &Nexthop, path: &Path) -> Result<(), Refused> {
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
    let mut hop = Hop::of_path(path, 1);
    hop.table = state.table_of(path.interface);
    let spec = PathSpec::new(Via::Hops(vec![hop]), Some(Source::Operator), family, false);
    check_hops(state, &spec)
}

fn check_hops(state: &RibState, spec: &PathSpec) -> Result<(), Refused> {
    let unfiltered = PathSpec {
        filter: None,
        ..spec.clone()
    };
    let resolution = resolve(state, &unfiltered, None);
    for (hop, resolved) in spec.hops().iter().zip(resolution.hops) {
        require(
            !hop.onlink || hop.gateway.is_some(),
            "ONLINK flag can not be set for nexthop without a gateway",
        )?;
        require(
            hop.interface.is_none_or(|it| state.is_up(it)),
            "Nexthop device is not up",
        )?;
        let is_local = (hop.gateway).is_some_and(|it| it.is_ipv6() && is_own_address(state, it));
        require(!is_local, "Gateway can not be a local address")?;
        require(resolved.is_active(), "Nexthop has invalid gateway")?;
    }
    Ok(())
}

fn is_own_address(state: &RibState, address: IpAddr) -> bool {
    let mut addresses = state.interfaces.values().flat_map(|it| &it.addresses);
    addresses.any(|it| it.local == address)
}

fn has_ipv4(state: &RibState, nexthop: &Nexthop) -> bool {
    let members = members_of(nexthop)
        .iter()
        .filter_map(|it| state.objects.all.get(&it.id));
    let mut all = members.map(|it| &it.nexthop).chain([nexthop]);
    all.any(|it| it.family == Some(Family::Ipv4))
}

fn has_ipv6_routes(state: &RibState, id: NexthopId) -> bool {
    let lists = &state.path_lists;
    let mut users = lists.naming(&Via::Object(id)).map(|key| &lists[key]);
    users.any(|it| it.spec.family == Family::Ipv6 && !it.routes.is_empty())
}

pub fn check_route(state: &RibState, route: &Announcement, spec: &PathSpec) -> Result<(), Refused> {
    let is_ipv6 = spec.family == Family::Ipv6;
    if let Some(source) = route.preferred_source {
        require(is_own_address(state, source), "Invalid prefsrc address")?;
    }
    let Via::Object(id) = route.via else {
        let mut gateways = spec.hops().iter().filter_map(|hop| hop.gateway);
        require(!is_ipv6 || gateways.all(|it| it.is_ipv6()), IPV4_UNDER_IPV6)?;
        return check_hops(state, spec);
    };
    let nexthop = state.objects.standalone_object(id);
    let nexthop = nexthop.ok_or(Refused::Invalid("Nexthop id does not exist"))?;
    require(!nexthop.fdb, "Route cannot point to a fdb nexthop")?;
    require(!is_ipv6 || !has_ipv4(state, nexthop), IPV4_UNDER_IPV6)?;
    let reason = "IPv6 routes using source address can not use nexthop objects";
    require(route.prefix.key.source.is_none(), reason)
}

pub fn check_deletion(state: &RibState, id: NexthopId) -> Result<(), Refused> {
    Write::Change.check(state.objects.is_taken(id))?;
    require(state.objects.of_operator(id).is_some(), NOT_THE_OPERATORS)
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
