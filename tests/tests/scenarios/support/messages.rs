//! Short ways to write FPM messages.

use std::net::IpAddr;

use holdfast_fpm::*;
use holdfast_tests::lab::Lab;

pub fn key(prefix: &str) -> RouteKey {
    RouteKey::main(prefix.parse().unwrap())
}

pub fn route(prefix: &str, target: Target) -> Message {
    Message::NewRoute(Route::new(key(prefix), target))
}

pub fn by_id(id: u32) -> Target {
    Target::Nexthop(NexthopId(id))
}

pub fn nexthop(id: u32, kind: NexthopKind) -> Message {
    Message::NewNexthop(Nexthop::new(NexthopId(id), kind))
}

/// From pairs of id and weight.
pub fn group(members: &[(u32, u16)], resilience: Option<Resilience>) -> NexthopKind {
    let member = |&(id, weight)| GroupMember {
        id: NexthopId(id),
        weight,
    };
    let members = members.iter().map(member).collect();
    NexthopKind::Group(Group {
        members,
        resilience,
    })
}

/// Makes a next hop of each host, with the host's number as its id, and routes `address` to their
/// plain group `id`.
pub fn ecmp(lab: &Lab, address: IpAddr, id: u32, hosts: &[u8]) -> Vec<Message> {
    let to_host = |&number: &u8| {
        let host = &lab.hosts[usize::from(number)];
        let path = Path::via(
            host.address(Family::of(address)),
            lab.router.ifindex(&host.port()),
        );
        nexthop(number.into(), NexthopKind::Path(path))
    };
    let members: Vec<_> = hosts.iter().map(|&number| (number.into(), 1)).collect();
    let route = Message::NewRoute(Route::new(RouteKey::main(address.into()), by_id(id)));
    hosts
        .iter()
        .map(to_host)
        .chain([nexthop(id, group(&members, None)), route])
        .collect()
}
