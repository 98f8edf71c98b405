//! The rare work that workers hand over: packets whose neighbour is not yet known or whose
//! interface is no port, IPv4 options and fragmentation, and ICMP errors. All of it leaves through
//! Linux's driver.

mod errors;
mod hold;
mod limit;
mod punts;
mod queue;

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use holdfast_api::Counters;
use holdfast_fib::{Neighbour, NeighbourKey};
use holdfast_forward::icmp::{Problem, addresses, may_answer};
use holdfast_forward::{Errand, Punt, Wrapping, fragments, options};
use holdfast_fpm::{Family, IfIndex};
use tokio::time::interval;

use crate::daemon::Daemon;
use crate::kernel::{self, PacketSocket};
use hold::{Admission, Held, Hold};
pub use limit::Rates;
use punts::Lane;
pub use punts::{Filled, Punts};
use queue::Task;

const MILLISECONDS_A_DAY: u128 = 86_400_000;

#[derive(Default)]
struct Outcomes {
    sent: u64,
    send_failed: u64,
    hold_full: u64,
    unresolved: u64,
    fragmented: u64,
    icmp_made: u64,
    icmp_no_route: u64,
}

#[derive(Default)]
pub struct SlowPath {
    /// `None` without ports, when nothing arrives and no privilege is needed.
    socket: Option<PacketSocket>,
    hold: Hold,
    outcomes: Outcomes,
}

impl SlowPath {
    pub fn open(has_ports: bool) -> Result<Self> {
        let socket = has_ports.then(PacketSocket::open).transpose();
        let socket = socket.map_err(|error| {
            anyhow!("cannot open a packet socket: {error}; run as root or grant CAP_NET_RAW")
        })?;
        Ok(Self {
            socket,
            ..Self::default()
        })
    }

    fn send(&mut self, key: NeighbourKey, mac: [u8; 6], wrapping: Wrapping, packet: &[u8]) {
        let ethertype = match packet.first() {
            _ if wrapping.is_labelled() => libc::ETH_P_MPLS_UC,
            Some(0x60..0x70) => libc::ETH_P_IPV6,
            _ => libc::ETH_P_IP,
        };
        match (self.socket.as_ref())
            .map(|socket| socket.send(key.interface, mac, ethertype as u16, packet))
        {
            Some(Ok(())) => self.outcomes.sent += 1,
            _ => self.outcomes.send_failed += 1,
        }
    }
}

/// The outcomes so far. The packets that wait now are in none of them.
pub fn counters(daemon: &Daemon) -> Counters {
    let outcomes = &daemon.slow_path.borrow().outcomes;
    let counters = [
        ("sent", outcomes.sent),
        ("send_failed", outcomes.send_failed),
        ("hold_full", outcomes.hold_full),
        ("unresolved", outcomes.unresolved),
        ("fragmented", outcomes.fragmented),
        ("icmp_made", outcomes.icmp_made),
        ("icmp_limited", daemon.punts.limited()),
        ("icmp_no_route", outcomes.icmp_no_route),
    ];
    counters
        .map(|(name, count)| (name.to_owned(), count))
        .into()
}

pub async fn serve(daemon: &Daemon) -> Result<()> {
    let serve = |lane| {
        let handle = async |task, packet: &mut [u8]| run_errand(daemon, task, packet).await;
        daemon.punts.lane(lane).serve(handle)
    };
    tokio::select! {
        result = serve(Lane::Gateways) => result,
        result = serve(Lane::Hosts) => result,
        result = serve(Lane::Rework) => result,
        result = serve(Lane::Errors) => result,
        () = chase_neighbours(daemon) => Ok(()),
    }
}

/// The source and the destination. A labelled packet shows none, and always goes to a gateway.
fn ends(wrapping: Wrapping, packet: &[u8]) -> Option<[IpAddr; 2]> {
    match wrapping.is_labelled() {
        true => Some([Ipv4Addr::UNSPECIFIED.into(); 2]),
        false => addresses(packet),
    }
}

async fn run_errand(
    daemon: &Daemon,
    (Punt { ingress, errand }, wrapping): Task,
    packet: &mut [u8],
) {
    match errand {
        Errand::Send(key) => deliver(daemon, ingress, key, wrapping, packet),
        Errand::Rework(key, mtu) => {
            let (headers, packet) = packet.split_at_mut(wrapping.headers_len());
            record_in_options(daemon, ingress, key, packet);
            let pieces = fragments(packet, mtu);
            daemon.slow_path.borrow_mut().outcomes.fragmented += u64::from(pieces.len() > 1);
            for piece in pieces {
                deliver(
                    daemon,
                    ingress,
                    key,
                    wrapping,
                    &wrapping.around(headers, &piece),
                );
            }
        }
        Errand::Report(problem) => {
            let reported = errors::report(daemon, ingress, problem, packet).await;
            daemon.slow_path.borrow_mut().outcomes.icmp_no_route += u64::from(reported.is_none());
        }
    }
}

fn record_in_options(daemon: &Daemon, ingress: IfIndex, key: NeighbourKey, packet: &mut [u8]) {
    let Some([source, _]) = addresses(packet).filter(|_| options::are_in_ipv4(packet)) else {
        return;
    };
    let mirror = daemon.mirror.borrow();
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let address = |interface, peer| match mirror.address_for(interface, peer, Family::Ipv4) {
        Some(IpAddr::V4(address)) => address,
        _ => Ipv4Addr::UNSPECIFIED,
    };
    let recorder = options::Recorder {
        outgoing: address(key.interface, key.address),
        incoming: address(ingress, source),
        time: (since_epoch.as_millis() % MILLISECONDS_A_DAY) as u32,
        is_own: &|address| mirror.addresses.iter().any(|(it, _)| it.local == address),
    };
    options::record(packet, &recorder);
}

fn deliver(
    daemon: &Daemon,
    ingress: IfIndex,
    key: NeighbourKey,
    wrapping: Wrapping,
    packet: &[u8],
) {
    let (mirror, mut slow_path) = (daemon.mirror.borrow(), daemon.slow_path.borrow_mut());
    let link = mirror.links.get(key.interface);
    let mac = match link.is_some_and(|link| link.has_neighbours()) {
        true => mirror.neighbours.mac(key),
        false => Some([0; 6]),
    };
    if let Some(mac) = mac {
        return slow_path.send(key, mac, wrapping, packet);
    }
    let hold =
        |ends| (slow_path.hold).add(key, ends, (ingress, wrapping), packet, daemon.clock.now());
    match ends(wrapping, packet).map_or(Admission::Refused, hold) {
        Admission::Refused => slow_path.outcomes.hold_full += 1,
        Admission::Joined => {}
        Admission::First { displaced } => {
            if let Some(host) = displaced {
                slow_path.outcomes.hold_full += slow_path.hold.take(host).len() as u64;
                kernel::abandon(daemon, host);
            }
            kernel::resolve(daemon, key);
        }
    }
}

/// Sends what waited for a neighbour, or tells the senders that it is dead.
pub fn neighbour_changed(daemon: &Daemon, key: NeighbourKey, neighbour: Neighbour) {
    let mut slow_path = daemon.slow_path.borrow_mut();
    if neighbour == Neighbour::Failed && slow_path.hold.is_in_a_crowd(key) {
        kernel::abandon(daemon, key);
    }
    let mut filled = Filled::default();
    for Held {
        ingress,
        wrapping,
        packet,
    } in slow_path.hold.take(key)
    {
        if let Neighbour::Known(mac) = neighbour {
            slow_path.send(key, mac, wrapping, &packet);
            continue;
        }
        slow_path.outcomes.unresolved += 1;
        if wrapping == Wrapping::default() && may_answer(&packet) {
            let (errand, now) = (Errand::Report(Problem::NoNeighbour), daemon.clock.now());
            (daemon.punts).offer(
                (Punt { ingress, errand }, wrapping),
                [&[], &packet],
                now,
                &mut filled,
            );
        }
    }
    daemon.punts.wake(filled);
}

/// Asks again for the neighbours that are awaited, and gives up on those that are overdue.
async fn chase_neighbours(daemon: &Daemon) {
    let mut ticks = interval(Duration::from_secs(1));
    loop {
        ticks.tick().await;
        let (overdue, awaited) = daemon.slow_path.borrow().hold.review(daemon.clock.now());
        for key in overdue {
            neighbour_changed(daemon, key, Neighbour::Failed);
        }
        for key in awaited {
            kernel::resolve(daemon, key);
        }
    }
}
