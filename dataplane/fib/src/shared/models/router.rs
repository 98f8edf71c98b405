//! The smallest tables. Gateway `n` is on port `n`, and its MAC and that port's are made of `n`.

use std::net::IpAddr;
use std::time::Duration;

use holdfast_fpm::{
    Group, GroupMember, IfIndex, Message, Nexthop, NexthopId, NexthopKind, Path, Route, RouteKey,
    TableId, Target,
};

use crate::{
    Action, Fib, HopId, Link, Neighbour, NeighbourKey, Policy, Root, Rule, Selector, Time, View,
};

/// It takes a node below the direct array.
pub const PREFIX: &str = "198.18.0.0/24";
pub const GROUP: u8 = 10;
const DESTINATION: [u8; 4] = [198, 18, 0, 1];
const MTU: u16 = 1500;

/// What a worker does with a packet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Via(u8),
    NoRoute,
    LinkDown,
    Garbled(String),
}

pub fn neighbour(gateway: u8) -> NeighbourKey {
    NeighbourKey::new(IfIndex(gateway.into()), [192, 0, 2, gateway].into())
}

pub fn add_link(fib: &mut Fib, n: u8) {
    let link = Link::new([!n; 6], MTU.into(), Some(n.into()));
    fib.set_link(IfIndex(n.into()), Some(link));
}

/// With gateways 1 to 3, next-hop objects of the same numbers, and two buckets to a table.
pub fn router() -> (Fib, Root) {
    let policy = Policy {
        global: Rule {
            buckets: Some(2),
            unbalanced_timer: Some(Duration::ZERO),
            ..Rule::default()
        },
        ..Policy::default()
    };
    let mut fib = Fib::new(&policy).unwrap();
    for n in 1..=3 {
        add_link(&mut fib, n);
        let key @ NeighbourKey { interface, address } = neighbour(n);
        fib.set_neighbour(key, Some(Neighbour::Known([n; 6])));
        define(
            &mut fib,
            n,
            NexthopKind::Path(Path::via(address, interface)),
        );
    }
    let [ipv4, _] = fib.roots(TableId::MAIN).unwrap();
    (fib, ipv4)
}

fn define(fib: &mut Fib, id: u8, kind: NexthopKind) {
    fib.apply(&[Message::NewNexthop(Nexthop::new(
        NexthopId(id.into()),
        kind,
    ))]);
    fib.commit();
}

pub fn set_group(fib: &mut Fib, gateways: &[u8]) {
    let member = |&n: &u8| GroupMember {
        id: NexthopId(n.into()),
        weight: 1,
    };
    let group = Group {
        members: gateways.iter().map(member).collect(),
        resilience: None,
    };
    define(fib, GROUP, NexthopKind::Group(group));
}

pub fn key(prefix: &str) -> RouteKey {
    RouteKey::main(prefix.parse().unwrap())
}

pub fn set_route(fib: &mut Fib, prefix: &str, id: u8) {
    let target = Target::Nexthop(NexthopId(id.into()));
    fib.apply(&[Message::NewRoute(Route::new(key(prefix), target))]);
    fib.commit();
}

pub fn at(seconds: u64) -> Time {
    Time(Duration::from_secs(seconds))
}

pub fn selector(view: &View, root: Root) -> Selector {
    let to = IpAddr::from(DESTINATION);
    view.route(root, to, to).1
}

/// A hop that forwards must have the port, both MACs and the MTU of one gateway.
pub fn fate(view: &View, hop: HopId) -> Fate {
    let hop = view.hop(hop);
    let header = (hop.destination_mac(), hop.source_mac(), hop.mtu());
    match hop.action() {
        Action::Forward(n) if header == ([n as u8; 6], [!n as u8; 6], MTU) => Fate::Via(n as u8),
        Action::NoRoute => Fate::NoRoute,
        Action::LinkDown => Fate::LinkDown,
        _ => Fate::Garbled(format!("{hop:x?}")),
    }
}

/// The fate of a packet to [`PREFIX`] in the last bucket, which it leaves unstamped.
pub fn look_up(view: &View, root: Root) -> Fate {
    fate(view, view.peek_bucket(selector(view, root), u32::MAX))
}
