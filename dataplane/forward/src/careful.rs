//! The whole pipeline for one packet of any kind. The checks come in Linux's order, so that a
//! packet with two faults draws the same ICMP error.

use std::net::IpAddr;

use holdfast_fib::{Action, Hop, HopId, Host, NeighbourKey, Port, Root, SetId};
use holdfast_fpm::Family;

use crate::burst::Context;
use crate::fragment::overruns_offsets;
use crate::icmp::{self, Problem};
use crate::parse::{self, ETHERNET_LEN, ETHERTYPE_VLAN, Packet, TAG_LEN};
use crate::{Errand, Exits, Punt, Reshape, Verdict, options};

/// Ends a loop of routes that leak between VRFs.
pub const MAX_LOOKUPS: usize = 8;
const IPV4_MIN_MTU: u16 = 68;
const IPV6_MIN_MTU: u16 = 1280;

/// A verdict, and what to tell the sender of it.
pub struct Dropped(pub Verdict, pub Option<Problem>);

impl Verdict {
    pub(crate) fn quietly(self) -> Dropped {
        Dropped(self, None)
    }

    pub(crate) fn reporting(self, problem: Problem) -> Dropped {
        Dropped(self, Some(problem))
    }
}

#[derive(Clone, Copy)]
struct Route {
    id: HopId,
    hop: Hop,
    mtu: u16,
    routed: Routed,
}

/// What a packet's last lookup found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Routed {
    pub root: Root,
    pub set: SetId,
    pub hash: u32,
    pub bucket: u32,
    pub buckets: u32,
    /// Set if the member is a path.
    pub neighbour: Option<NeighbourKey>,
}

/// Rewrites the frame and gives its port, or gives the verdict that it met instead. A trace
/// passes `routed`.
#[inline(never)]
pub fn forward(
    context: &Context,
    index: usize,
    frame: &mut [u8],
    exits: &mut dyn Exits,
    routed: Option<&mut Option<Routed>>,
) -> Result<u16, Verdict> {
    let &Context { view, now, .. } = context;
    let (port, link_len) = match parse::vlan(frame) {
        None => (Some(context.port), ETHERNET_LEN),
        Some(vlan) => (
            view.sub_interface(context.ingress, vlan),
            ETHERNET_LEN + TAG_LEN,
        ),
    };
    let port = port.ok_or(Verdict::NotTransit)?;
    let packet = parse::frame(frame, link_len, port.mac)?;
    let is_padded = frame.len() > link_len + packet.length;
    let (ethernet, bytes) = frame[..link_len + packet.length].split_at_mut(link_len);
    let mut punt = |errand, bytes: &[u8]| {
        let ingress = port.interface;
        exits.punt(Punt { ingress, errand }, bytes)
    };

    let route = find_route(context, &port, &packet);
    let neighbour = || view.neighbour(route.id, packet.destination);
    if let Some(routed) = routed {
        use Action::{Attached, Forward, LinkDown, SlowPath, UnsupportedEncap};
        let action = route.hop.action();
        let is_path = matches!(
            action,
            Forward(_) | Attached | SlowPath | LinkDown | UnsupportedEncap
        );
        *routed = Some(Routed {
            neighbour: is_path.then(neighbour),
            ..route.routed
        });
    }
    if let Err(Dropped(verdict, problem)) = check(context, &port, &packet, bytes, route) {
        if let Some(problem) = problem.filter(|_| icmp::may_answer(bytes)) {
            punt(Errand::Report(problem), bytes);
        }
        return Err(verdict);
    }
    match packet.destination {
        IpAddr::V4(_) => parse::decrement_ttl(bytes),
        IpAddr::V6(_) => parse::decrement_hop_limit(bytes),
    }
    view.count_packet(route.id);

    let needs_rework = packet.length > route.mtu.into() || options::are_in_ipv4(bytes);
    let host = match route.hop.action() {
        _ if needs_rework => None,
        Action::Forward(port) => Some(Host {
            port,
            vlan: 0,
            mac: route.hop.destination_mac(),
        }),
        Action::Attached => view.use_host(neighbour(), now),
        _ => None,
    };
    let Some(host) = host else {
        let errand = match needs_rework {
            true => Errand::Rework(neighbour(), route.mtu),
            false => Errand::Send(neighbour()),
        };
        return Err(match punt(errand, bytes) {
            true => Verdict::SlowPath,
            false => Verdict::SlowPathFull,
        });
    };

    ethernet[..6].copy_from_slice(&host.mac);
    ethernet[6..12].copy_from_slice(&route.hop.source_mac());
    let tag = u32::from(ETHERTYPE_VLAN) << 16 | u32::from(host.vlan);
    let reshape = Reshape {
        index,
        length: link_len + packet.length,
        remove_tag: link_len > ETHERNET_LEN,
        add_tag: (host.vlan != 0).then(|| tag.to_be_bytes()),
    };
    if is_padded || reshape.remove_tag || reshape.add_tag.is_some() {
        exits.reshape(reshape);
    }
    Ok(host.port)
}

fn find_route(&Context { view, now, .. }: &Context, port: &Port, packet: &Packet) -> Route {
    let family = Family::of(packet.destination) as usize;
    let (mut roots, mut lookups) = ([port.ipv4, port.ipv6], 1);
    loop {
        let (set, selector) = view.route(roots[family], packet.destination, packet.source);
        let hash = packet.flow.hash_for(view, selector);
        let id = view.use_bucket(selector, hash, now);
        let hop = view.hop(id);
        let Some(next) = hop.roots().filter(|_| lookups < MAX_LOOKUPS) else {
            let least = [IPV4_MIN_MTU, IPV6_MIN_MTU][family];
            let of_route = view.route_mtu(set, selector).unwrap_or(u16::MAX);
            let mtu = hop.mtu().min(of_route.max(least)).max(IPV4_MIN_MTU);
            let routed = Routed {
                root: roots[family],
                set,
                hash,
                bucket: selector.bucket(hash),
                buckets: selector.bucket(u32::MAX) + 1,
                neighbour: None,
            };
            return Route {
                id,
                hop,
                mtu,
                routed,
            };
        };
        (roots, lookups) = (next, lookups + 1);
    }
}

fn check(
    context: &Context,
    port: &Port,
    packet: &Packet,
    bytes: &[u8],
    route: Route,
) -> Result<(), Dropped> {
    use Verdict::*;
    let action = route.hop.action();
    if action == Action::Local {
        return Err(Local.quietly());
    }
    if let IpAddr::V4(source) = packet.source
        && (packet.link_scoped || context.view.is_own_address(port.ipv4, source))
    {
        return Err(Martian.quietly());
    }
    options::check(bytes)?;
    Err(match action {
        Action::NoRoute | Action::Lookup => NoRoute.reporting(Problem::NoRoute),
        Action::Blackhole => Blackhole.quietly(),
        Action::Unreachable => Unreachable.reporting(Problem::Rejected),
        Action::Prohibit => Prohibit.reporting(Problem::Prohibited),
        Action::UnsupportedEncap => UnsupportedEncap.quietly(),
        _ if packet.ttl <= 1 => TtlExpired.reporting(Problem::TimeExceeded),
        _ if packet.link_scoped => Martian.reporting(Problem::BeyondScope),
        Action::LinkDown => LinkDown.reporting(Problem::NoNeighbour),
        _ if packet.length > route.mtu.into() && !packet.may_fragment => {
            TooBig.reporting(Problem::TooBig(route.mtu))
        }
        _ if packet.length > route.mtu.into() && overruns_offsets(bytes) => BadHeader.quietly(),
        _ => return Ok(()),
    })
}
