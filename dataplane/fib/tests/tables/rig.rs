//! A writer with a reader beside it, a clock, and short ways to write messages.
//!
//! Gateway `n` is 198.18.0.0 + n on interface `n`, and next-hop object `n` leads to it.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use holdfast_fib::*;
use holdfast_fpm::*;
use ipnet::IpNet;

pub const GATEWAYS: u32 = 600;
const FIRST_GATEWAY: u32 = 0xc612_0000;

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn prefix(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// The `n`th of up to 16 million host routes, which exist only in memory.
pub fn host(n: u32) -> IpNet {
    IpAddr::from(Ipv4Addr::from_bits(0xf000_0000 + n)).into()
}

pub fn neighbour(gateway: u32) -> NeighbourKey {
    NeighbourKey::new(
        IfIndex(gateway),
        Ipv4Addr::from_bits(FIRST_GATEWAY + gateway).into(),
    )
}

pub fn path(gateway: u32) -> Path {
    Path::via(neighbour(gateway).address, IfIndex(gateway))
}

pub fn link(up: bool) -> Option<Interface> {
    let (mac, mtu, port) = ([2, 0, 0, 0, 0, 1], 1500, Lower::Port(0));
    Some(Interface {
        up,
        ..Interface::new(mac, mtu, port)
    })
}

pub fn object(id: u32, gateway: u32) -> Message {
    Message::NewNexthop(Nexthop::new(
        NexthopId(id),
        NexthopKind::Path(path(gateway)),
    ))
}

pub fn weighted_group(id: u32, members: &[(u32, u16)], resilience: Option<Resilience>) -> Message {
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

fn equal(members: &[u32]) -> Vec<(u32, u16)> {
    members.iter().map(|&member| (member, 1)).collect()
}

pub fn group(id: u32, members: &[u32]) -> Message {
    weighted_group(id, &equal(members), None)
}

pub fn resilient(id: u32, members: &[u32], buckets: Option<u16>) -> Message {
    let resilience = Resilience {
        buckets,
        ..Resilience::default()
    };
    weighted_group(id, &equal(members), Some(resilience))
}

pub fn via(to: IpNet, id: u32) -> Message {
    Message::NewRoute(Route::new(
        RouteKey::main(to),
        Target::Nexthop(NexthopId(id)),
    ))
}

pub fn weighted_inline(to: IpNet, gateways: &[(u32, u16)]) -> Message {
    let paths = gateways
        .iter()
        .map(|&(gateway, weight)| path(gateway).weighted(weight));
    Message::NewRoute(Route::new(
        RouteKey::main(to),
        Target::Paths(paths.collect()),
    ))
}

pub fn inline(to: IpNet, gateways: &[u32]) -> Message {
    weighted_inline(to, &equal(gateways))
}

pub fn delete(to: IpNet) -> Message {
    Message::DeleteRoute(RouteKey::main(to))
}

/// `count` hashes, evenly spread.
pub fn hashes(count: u32) -> impl Iterator<Item = u32> + Clone {
    (0..count).map(move |n| (((2 * u64::from(n) + 1) << 31) / u64::from(count)) as u32)
}

/// The gateway that a member leads to, or 0 if it has none.
pub fn gateway_of(view: &View, member: MemberIndex) -> u32 {
    let adjacency = view.adjacency(member);
    match adjacency.step() {
        NextStep::Output | NextStep::SlowPath | NextStep::LinkDown => {
            view.slot(adjacency.slot).interface().0
        }
        _ => 0,
    }
}

pub struct Rig {
    pub fib: Fib,
    pub reader: FibReader,
    pub table: TableIndex,
    pub now: Time,
}

impl Rig {
    pub fn new() -> Self {
        Self::with_policy(&Policy::default())
    }

    /// Host routes then wait for idle buckets, as others do. The rig's packets look for no pin.
    pub fn without_handover(mut policy: Policy) -> Self {
        policy.global.handover = Some(Handover::Off);
        Self::with_policy(&policy)
    }

    /// With every gateway's link up, and objects for the first sixteen.
    pub fn with_policy(policy: &Policy) -> Self {
        let mut fib = Fib::new(policy).unwrap();
        (1..=GATEWAYS).for_each(|gateway| fib.set_interface(IfIndex(gateway), link(true)));
        let mut rig = Self {
            reader: fib.reader().unwrap(),
            table: TableIndex::MAIN,
            now: Time::default(),
            fib,
        };
        rig.send((1..=16).map(|n| object(n, n)));
        rig
    }

    /// Sends each message as a frame, and requires that none is refused.
    pub fn send(&mut self, messages: impl IntoIterator<Item = Message>) {
        assert_eq!(self.try_send(messages), []);
    }

    pub fn try_send(&mut self, messages: impl IntoIterator<Item = Message>) -> Vec<Refusal> {
        messages
            .into_iter()
            .for_each(|message| self.fib.apply(&[message]));
        self.fib.commit();
        self.fib.take_refusals()
    }

    pub fn send_frame(&mut self, frame: &[Message]) {
        self.fib.apply(frame);
        self.send([]);
    }

    /// Lets time pass, with upkeep after each second of it.
    pub fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now = end.min(self.now + seconds(1));
            self.fib.set_time(self.now);
            self.fib.upkeep();
        }
    }

    /// The gateway of a packet, which marks its bucket busy if it is `sent`.
    pub fn gateway(&mut self, to: IpAddr, from: IpAddr, hash: u32, sent: bool) -> u32 {
        let view = self.reader.enter();
        let (_, selector) = view.route(self.table, to, from);
        let member = match sent {
            true => view.use_bucket(selector, hash, self.now.tick()),
            false => view.peek_bucket(selector, hash),
        };
        gateway_of(&view, member)
    }

    pub fn peek(&mut self, to: IpNet, hash: u32) -> u32 {
        self.gateway(to.addr(), to.addr(), hash, false)
    }

    pub fn packet(&mut self, to: IpNet, hash: u32) -> u32 {
        self.gateway(to.addr(), to.addr(), hash, true)
    }

    /// The gateway of each of 4,096 flows, without sending any.
    pub fn layout(&mut self, to: IpNet) -> Vec<u32> {
        hashes(4096).map(|hash| self.peek(to, hash)).collect()
    }

    /// Sends a packet of each of those flows.
    pub fn flood(&mut self, to: IpNet) -> Vec<u32> {
        hashes(4096).map(|hash| self.packet(to, hash)).collect()
    }

    pub fn table(&self, to: IpNet) -> TableView<'_> {
        self.fib
            .table_of(self.fib.route(&RouteKey::main(to)).unwrap().leaf)
    }

    /// The number of buckets that each member holds.
    pub fn held(&self, to: IpNet) -> Vec<u32> {
        self.table(to)
            .members()
            .iter()
            .map(|member| member.held)
            .collect()
    }
}

/// Requires that every flow stayed, but for those of the `lost` gateways, which all left.
#[track_caller]
pub fn assert_only_lost(before: &[u32], after: &[u32], lost: &[u32]) {
    for (flow, (old, new)) in before.iter().zip(after).enumerate() {
        assert!(
            *new != 0 && !lost.contains(new),
            "flow {flow} goes to {new}"
        );
        assert!(
            old == new || lost.contains(old),
            "flow {flow} moved from {old} to {new}"
        );
    }
}
