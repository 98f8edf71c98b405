//! Linux and `holdfastd` side by side, given the same netlink messages.

use std::net::Ipv4Addr;

use holdfast_api::{BucketFilter, TableSelector, record};
use holdfast_fpm::*;
use holdfast_tests::{Holdfastd, Netns};

pub fn gateway(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + n)
}

pub fn member(id: u32, gateway_number: u32, interface: IfIndex) -> Message {
    let path = Path::via(gateway(gateway_number).into(), interface);
    Message::NewNexthop(Nexthop::new(NexthopId(id), NexthopKind::Path(path)))
}

pub fn group(id: u32, members: &[(u32, u16)], resilience: Option<Resilience>) -> Message {
    let member = |&(id, weight)| GroupMember {
        id: NexthopId(id),
        weight,
    };
    let members = members.iter().map(member).collect();
    let group = NexthopKind::Group(Group {
        members,
        resilience,
    });
    Message::NewNexthop(Nexthop::new(NexthopId(id), group))
}

pub fn route(to: &str, id: u32) -> Message {
    let key = RouteKey::main(to.parse().unwrap());
    Message::NewRoute(Route::new(key, Target::Nexthop(NexthopId(id))))
}

/// A namespace with one link, on which every gateway is.
pub fn lone_router() -> (Netns, IfIndex) {
    let netns = Netns::new("router");
    holdfast_tests::Veth::new(&netns, "eth1", &netns, "peer1").create();
    netns.ip("address add 198.18.0.1/16 dev eth1");
    let interface = netns.ifindex("eth1");
    (netns, interface)
}

/// The member in each bucket, and the time since the bucket was used or moved.
pub fn linux_buckets(netns: &Netns, id: u32) -> Vec<(u32, f64)> {
    let listing = netns.ip(&format!("nexthop bucket show id {id}"));
    let bucket = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        assert_eq!([words[4], words[6]], ["idle_time", "nhid"]);
        (words[7].parse().unwrap(), words[5].parse().unwrap())
    };
    listing.lines().map(bucket).collect()
}

pub fn our_buckets(daemon: &Holdfastd, id: u32) -> Vec<(u32, f64)> {
    let of = record!(TableSelector {
        id: Some(NexthopId(id))
    });
    let buckets = daemon.buckets(record!(BucketFilter { of }));
    buckets
        .iter()
        .map(|it| (it.nhid.unwrap().0, it.idle_time))
        .collect()
}

pub fn owners(buckets: Vec<(u32, f64)>) -> Vec<u32> {
    buckets.into_iter().map(|(member, _)| member).collect()
}
