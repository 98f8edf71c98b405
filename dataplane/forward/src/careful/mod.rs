//! The whole pipeline for one packet of any kind.
//!
//! Labels and outer headers are stepped over where they lie, until an IP packet has a route that
//! leads out. The headers that the route adds are built aside, so the packet itself is untouched
//! until it has passed every check, and an ICMP error can quote it.

mod checks;
mod leave;
mod mpls;
mod route;
mod srv6;
mod wrap;

use std::net::IpAddr;
use std::ops::Range;

use holdfast_fib::{Action, Port, Root, Treatment};
use holdfast_fpm::Family;

use crate::burst::Context;
use crate::icmp;
use crate::parse::{self, ETHERNET_LEN, ETHERTYPE_MPLS, Packet, TAG_LEN};
use crate::{Errand, Exits, Punt, Verdict, options};
pub use checks::Dropped;
use leave::Departure;
use mpls::Switched;
use route::Route;
pub use route::Routed;
pub use wrap::{WayOut, Wrapping};

/// Ends a loop of routes that leak between VRFs, or of labels or segments that are all our own.
pub const MAX_LOOKUPS: usize = 8;

/// One frame's way.
struct Journey<'a> {
    context: &'a Context<'a>,
    exits: &'a mut dyn Exits,
    /// Filled in for a trace.
    routed: Option<&'a mut Option<Routed>>,
    index: usize,
    port: Port,
    /// Of the Ethernet header with its tag.
    link_len: usize,
    /// What is left of the frame without the headers that have been stepped over.
    body: Range<usize>,
    /// Of the table that the body is looked up in.
    roots: [Root; 2],
}

/// Rewrites the frame and gives its port, or gives the verdict that it met instead.
#[inline(never)]
pub fn forward<'a>(
    context: &'a Context,
    index: usize,
    frame: &mut [u8],
    exits: &'a mut dyn Exits,
    routed: Option<&'a mut Option<Routed>>,
) -> Result<u16, Verdict> {
    let (port, link_len) = match parse::vlan(frame) {
        None => (Some(context.port), ETHERNET_LEN),
        Some(vlan) => (
            context.view.sub_interface(context.ingress, vlan),
            ETHERNET_LEN + TAG_LEN,
        ),
    };
    let port = port.ok_or(Verdict::NotTransit)?;
    let mut journey = Journey {
        context,
        exits,
        routed,
        index,
        port,
        link_len,
        body: link_len..frame.len(),
        roots: [port.ipv4, port.ipv6],
    };
    let family = match parse::ethertype(frame, link_len, port.mac)? {
        ETHERTYPE_MPLS => match journey.switch_labels(frame)? {
            Switched::Sent(port) => return Ok(port),
            Switched::Popped(family) => family,
        },
        ethertype => parse::family(ethertype).ok_or(Verdict::NotTransit)?,
    };
    journey.route(frame, family)
}

impl Journey<'_> {
    fn is_unwrapped(&self) -> bool {
        self.body.start > self.link_len
    }

    /// Validates the body as an IP packet, and cuts it to its length.
    fn parse(&mut self, frame: &[u8], family: Family) -> Result<Packet, Verdict> {
        let packet = parse::packet(family, &frame[self.body.clone()])?;
        self.body.end = self.body.start + packet.length;
        Ok(packet)
    }

    /// The same for a packet that a label or a segment has led to, which Linux must not get as if
    /// it had come from the link.
    fn parse_inner(&mut self, frame: &[u8], family: Family) -> Result<Packet, Verdict> {
        self.parse(frame, family).map_err(|verdict| match verdict {
            Verdict::NotTransit => Verdict::Martian,
            other => other,
        })
    }

    fn route(&mut self, frame: &mut [u8], mut family: Family) -> Result<u16, Verdict> {
        let view = self.context.view;
        let mut packet = self.parse(frame, family)?;
        let mut route = self.first_route(&packet, &frame[self.body.clone()]);
        for _ in 0..MAX_LOOKUPS {
            self.note(&route);
            let (bytes, mut toward) = (&mut frame[self.body.clone()], None);
            match route.treatment(view) {
                Some(Treatment::Decapsulate { ipv4, ipv6 }) => {
                    let outer_len;
                    (outer_len, family) = srv6::inner_packet(bytes, [ipv4, ipv6])?;
                    self.roots = route.hop.roots().ok_or(Verdict::NoRoute)?;
                    self.body.start += outer_len;
                    packet = self.parse_inner(frame, family)?;
                }
                Some(Treatment::End {
                    micro_sid,
                    pops_header,
                    toward: neighbour,
                }) => {
                    self.body.start += srv6::advance(bytes, micro_sid, pops_header)?;
                    packet = self.parse_inner(frame, family)?;
                    if route.hop.roots().is_none() {
                        return self.finish(frame, &packet, route, None);
                    }
                    packet.flow = srv6::spread(packet.flow, packet.flow.flow_label);
                    toward = neighbour.map(IpAddr::V6);
                }
                treatment => return self.finish(frame, &packet, route, treatment),
            }
            view.count_packet(route.id);
            let ends = [packet.source, toward.unwrap_or(packet.destination)];
            route = Route::find(view, self.roots, ends, &packet.flow, self.context.now);
        }
        Err(Verdict::NoRoute)
    }

    /// Policy rules apply to a packet as it came, unless it is for the router. As in Linux, a rule
    /// whose table has no route is passed over.
    fn first_route(&self, packet: &Packet, bytes: &[u8]) -> Route {
        let &Context { view, now, .. } = self.context;
        let (ends, steering) = ([packet.source, packet.destination], view.steering());
        let find = |roots, now| Route::find(view, roots, ends, &packet.flow, now);
        if steering.concerns(self.port.interface)
            && !self.is_unwrapped()
            && let Some(headers) = parse::headers(Family::of(packet.source), bytes)
        {
            for rule in steering.matching(self.port.interface, headers) {
                if find(self.roots, holdfast_fib::Tick::NEVER).hop.action() == Action::Local {
                    break;
                }
                let route = find(rule.roots, now);
                if route.hop.action() != Action::NoRoute {
                    view.count_steered(rule, packet.length);
                    return route;
                }
            }
        }
        find(self.roots, now)
    }

    fn note(&mut self, route: &Route) {
        if let Some(routed) = &mut self.routed {
            **routed = Some(route.describe(self.context.view));
        }
    }

    fn finish(
        &mut self,
        frame: &mut [u8],
        packet: &Packet,
        first: Route,
        treatment: Option<Treatment>,
    ) -> Result<u16, Verdict> {
        let &Context { view, now, .. } = self.context;
        let (family, bytes) = (Family::of(packet.source), &mut frame[self.body.clone()]);
        let inner = || wrap::Inner::of(packet, bytes);
        let wrap = |treatment| wrap::wrap(view, first, treatment, inner(), now);
        let wrapped = treatment.map(wrap).transpose()?;
        let (route, prefix) = match &wrapped {
            Some((route, prefix)) => (*route, Some(prefix)),
            None => (first, None),
        };
        let mtu = route.mtu(prefix.map_or(0, |it| it.bytes().len()));
        let action = route.hop.action();
        match checks::check(view, self.roots[0], packet, bytes, action, mtu) {
            Ok(()) => {}
            Err(Dropped(Verdict::Local, _)) => return Err(self.deliver(frame, family)),
            Err(Dropped(verdict, problem)) => {
                // An error would go back by the table of the port, which a VPN's hosts are not in.
                let has_way_back = self.roots[0] == self.port.ipv4;
                if let Some(problem) = problem.filter(|_| has_way_back && icmp::may_answer(bytes)) {
                    let (ingress, errand) = (self.port.interface, Errand::Report(problem));
                    self.exits.punt(Punt { ingress, errand }, bytes);
                }
                return Err(verdict);
            }
        }
        match family {
            Family::Ipv4 => parse::decrement_ttl(bytes),
            Family::Ipv6 => parse::decrement_hop_limit(bytes),
        }
        if route.id != first.id {
            view.count_packet(first.id);
        }
        let needs_rework = packet.length > mtu.into() || options::are_in_ipv4(bytes);
        let departure = Departure {
            route,
            prefix,
            ethertype: prefix.map_or(parse::ethertype_of(family), wrap::Prefix::ethertype),
            rework_to: needs_rework.then_some(mtu),
        };
        self.leave(frame, departure)
    }
}
