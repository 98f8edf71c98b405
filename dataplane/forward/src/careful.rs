//! The whole pipeline for one packet of any kind.

use std::net::IpAddr;

use holdfast_fib::{Action, NeighbourKey};

use crate::Verdict;
use crate::burst::Context;
use crate::parse::{self, ETHERNET_LEN};

/// Rewrites the frame and gives its port, or gives the verdict that it met instead.
#[inline(never)]
pub fn forward(
    &Context {
        view,
        ref port,
        now,
        ..
    }: &Context,
    frame: &mut [u8],
    slow_path: &mut dyn FnMut(NeighbourKey, &[u8]) -> bool,
) -> Result<u16, Verdict> {
    let packet = parse::frame(frame, port.mac)?;
    let (root, age): (_, fn(&mut [u8])) = match packet.destination {
        IpAddr::V4(_) => (port.ipv4, parse::decrement_ttl),
        IpAddr::V6(_) => (port.ipv6, parse::decrement_hop_limit),
    };
    let (_, selector) = view.route(root, packet.destination, packet.source);
    let id = view.use_bucket(selector, packet.flow.hash_for(view, selector), now);
    let hop = view.hop(id);

    let next = match hop.action() {
        Action::Local => return Err(Verdict::Local),
        _ if packet.link_scoped => return Err(Verdict::Martian),
        Action::NoRoute => return Err(Verdict::NoRoute),
        Action::Blackhole => return Err(Verdict::Blackhole),
        Action::Unreachable => return Err(Verdict::Unreachable),
        Action::Prohibit => return Err(Verdict::Prohibit),
        Action::LinkDown => return Err(Verdict::LinkDown),
        Action::UnsupportedEncap => return Err(Verdict::UnsupportedEncap),
        _ if packet.ttl <= 1 => return Err(Verdict::TtlExpired),
        _ if packet.length > hop.mtu().into() => return Err(Verdict::TooBig),
        Action::Forward(port) => Some((port, hop.destination_mac())),
        Action::Attached => view.use_host(view.neighbour(id, packet.destination), now),
        Action::SlowPath => None,
    };

    let (ethernet, rest) = frame.split_at_mut(ETHERNET_LEN);
    age(rest);
    view.count_packet(id);
    let Some((port, mac)) = next else {
        let neighbour = view.neighbour(id, packet.destination);
        return Err(match slow_path(neighbour, &rest[..packet.length]) {
            true => Verdict::SlowPath,
            false => Verdict::SlowPathFull,
        });
    };
    ethernet[..6].copy_from_slice(&mac);
    ethernet[6..12].copy_from_slice(&hop.source_mac());
    Ok(port)
}
