//! The operator's next-hop objects, under the rules of `ip nexthop`.

use std::collections::BTreeSet;

use holdfast_fpm::{
    Encoder, Family, Group, IfIndex, Message, Nexthop, NexthopId, NexthopKind, Path,
};
use holdfast_rib_api::{Failure, FailureKind, NexthopSelector, NexthopSpec, PathSpec, Reply};
use holdfast_rib_core::{Rib, Write};

use super::{failure, find_optional_device, invalid, refused};
use crate::linux::Linux;

/// What no output could carry is refused now, while there is a client to tell.
fn check_encoding(object: Nexthop) -> Result<(), Failure> {
    let frame = [Message::NewNexthop(object)];
    Encoder::default()
        .frame(&frame, &mut Vec::new())
        .map_err(invalid)
}

pub fn check_path(spec: &PathSpec) -> Result<(), Failure> {
    if spec.weight == Some(0) {
        return Err(invalid("Invalid value for weight"));
    }
    if spec
        .via
        .is_some_and(|it| it.is_multicast() || it.is_unspecified())
    {
        return Err(invalid("Invalid gateway address"));
    }
    spec.encap.as_ref().map_or(Ok(()), |encap| {
        let mut path = Path::default();
        path.encap = Some(encap.clone());
        check_encoding(Nexthop::new(NexthopId(1), NexthopKind::Path(path)))
    })
}

fn kind_of(linux: &Linux, spec: &NexthopSpec) -> Result<NexthopKind, Failure> {
    let has_path = spec.path != PathSpec::default();
    if !spec.group.is_empty() {
        if has_path || spec.blackhole {
            return Err(invalid("No other attributes can be set in nexthop groups"));
        }
        let (members, resilience) = (spec.group.clone(), spec.resilience);
        return Ok(NexthopKind::Group(Group {
            members,
            resilience,
        }));
    }
    if spec.resilience.is_some() {
        return Err(invalid("Only a nexthop group can be resilient"));
    }
    if spec.blackhole {
        let reason = "Blackhole attribute can not be used with gateway, oif, encap or fdb";
        return (!has_path)
            .then_some(NexthopKind::Blackhole)
            .ok_or_else(|| invalid(reason));
    }
    check_path(&spec.path)?;
    let mut path = Path::direct(find_optional_device(linux, &spec.path.dev)?.unwrap_or_default());
    (path.gateway, path.onlink) = (spec.path.via, spec.path.onlink);
    path.encap.clone_from(&spec.path.encap);
    Ok(NexthopKind::Path(path))
}

fn lowest_free_id(rib: &Rib, linux: &Linux) -> Option<NexthopId> {
    let taken: BTreeSet<_> = rib.objects().map(|it| it.nexthop.id).collect();
    (1..=u32::MAX)
        .map(NexthopId)
        .find(|&id| !taken.contains(&id) && !linux.is_foreign(id))
}

pub fn write(
    rib: &mut Rib,
    linux: &Linux,
    spec: NexthopSpec,
    write: Write,
) -> Result<Reply, Failure> {
    let id = match spec.id.filter(|id| id.0 != 0) {
        Some(id) if linux.is_foreign(id) => {
            let reason = format!("Another program has nexthop id {id} in Linux; choose another");
            return Err(failure(FailureKind::Exists, reason));
        }
        Some(id) => id,
        None if write == Write::Create => lowest_free_id(rib, linux).unwrap_or_default(),
        None => NexthopId(0),
    };
    let mut object = Nexthop::new(id, kind_of(linux, &spec)?);
    object.family = object.family.map(|implied| spec.family.unwrap_or(implied));
    object.protocol = spec.protocol.unwrap_or(object.protocol);
    object.fdb = spec.fdb;
    if spec.resilience.is_some() {
        check_encoding(object.clone())?;
    }
    let written = rib.add_object(object, write);
    written.map(Reply::Nexthop).map_err(refused)
}

pub fn delete(rib: &mut Rib, id: NexthopId) -> Result<(), Failure> {
    rib.delete_object(id).map_err(refused)
}

pub fn flush(rib: &mut Rib, linux: &Linux, selector: &NexthopSelector) -> Result<Reply, Failure> {
    if let Some(id) = selector.id {
        return delete(rib, id).map(|()| Reply::Flushed(1));
    }
    let device = find_optional_device(linux, &selector.dev)?;
    let master = find_optional_device(linux, &selector.master)?;
    let vrf = find_optional_device(linux, &selector.vrf)?;
    let mirror = linux.mirror.borrow();
    let links = mirror.links();
    if vrf.is_some_and(|index| links.get(index).is_some_and(|it| !it.is_vrf)) {
        return Err(invalid("Invalid VRF"));
    }
    let is_on_device = |index: IfIndex| {
        let actual = links.get(index).and_then(|it| it.master);
        device.is_none_or(|it| it == index)
            && [master, vrf].iter().all(|it| it.is_none() || *it == actual)
    };
    let is_family = |actual: Option<Family>| selector.family.is_none() || selector.family == actual;
    let is_selected = |object: &&Nexthop| {
        let on_device = match &object.kind {
            NexthopKind::Path(path) => is_on_device(path.interface),
            _ => device.or(master).or(vrf).is_none(),
        };
        on_device
            && is_family(object.family)
            && selector.protocol.is_none_or(|it| it == object.protocol)
            && (!selector.groups || matches!(object.kind, NexthopKind::Group(_)))
            && (!selector.fdb || object.fdb)
    };

    let objects = rib
        .objects()
        .filter(|it| it.by_operator)
        .map(|it| it.nexthop);
    let order = |it: &Nexthop| (!matches!(it.kind, NexthopKind::Group(_)), it.id);
    // Groups go first, or one would go with its last member and be missed in the count.
    let doomed: BTreeSet<_> = objects.filter(is_selected).map(order).collect();
    for &(_, id) in &doomed {
        rib.delete_object(id).map_err(refused)?;
    }
    Ok(Reply::Flushed(doomed.len() as u64))
}
