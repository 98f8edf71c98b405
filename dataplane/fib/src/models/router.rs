//! The smallest tables. Gateway `n` is on port `n`, and its MAC and that port's are made of `n`.

use std::net::IpAddr;
use std::time::Duration;

use holdfast_fpm::{
    Group, GroupMember, IfIndex, Message, Nexthop, NexthopId, NexthopKind, Path, Route, RouteKey,
    Target,
};

use crate::{
    Fib, Interface, Lower, MemberIndex, Neighbour, NeighbourKey, NextStep, Overrides, Pins, Policy,
    Selector, TableIndex, Time, View,
};

/// It takes a node below the direct array.
pub const PREFIX: &str = "198.18.0.0/24";
pub const GROUP: u8 = 10;
/// They fit in one line of the index.
pub const PINS: u32 = 4;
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
    let link = Interface::new([!n; 6], MTU.into(), Lower::Port(n.into()));
    fib.set_interface(IfIndex(n.into()), Some(link));
}

/// With gateways 1 to 3, next-hop objects of the same numbers, and two buckets to a table.
pub fn router() -> Fib {
    let policy = Policy {
        global: Overrides {
            buckets: Some(2),
            unbalanced_timer: Some(Duration::ZERO),
            ..Overrides::default()
        },
        ..Policy::default()
    };
    let mut fib = Fib::with_pins(&policy, Pins::new(PINS, None).unwrap()).unwrap();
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
    fib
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

pub fn selector(view: &View) -> Selector {
    let to = IpAddr::from(DESTINATION);
    view.route(TableIndex::MAIN, to, to).1
}

/// A member that forwards must have the port, both MACs and the MTU of one gateway.
pub fn fate(view: &View, member: MemberIndex) -> Fate {
    let adjacency = view.adjacency(member);
    let slot = view.slot(adjacency.slot);
    let (rest, port, _) = slot.ethernet_rest();
    let macs = [
        &slot.ethernet_start().to_le_bytes()[..],
        &rest.to_le_bytes(),
    ]
    .concat();
    let n = port as u8;
    match adjacency.step() {
        NextStep::Output if macs == [[n; 6], [!n; 6]].concat() && adjacency.mtu() == MTU => {
            Fate::Via(n)
        }
        NextStep::NoRoute => Fate::NoRoute,
        NextStep::LinkDown => Fate::LinkDown,
        _ => Fate::Garbled(format!("{adjacency:x?} {macs:x?}")),
    }
}

/// The fate of a packet to [`PREFIX`] in the last bucket, which it leaves unstamped.
pub fn look_up(view: &View) -> Fate {
    fate(view, view.peek_bucket(selector(view), u32::MAX))
}
