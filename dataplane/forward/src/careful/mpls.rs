//! Label switching (RFC 3031), with the TTL as Linux treats it by default: each router takes one
//! from the top label's, and the last label's becomes the packet's.

use holdfast_fib::{Action, Treatment, Words, label_address};
use holdfast_fpm::{Family, IfIndex, Label};

use super::leave::Departure;
use super::route::Route;
use super::wrap::Prefix;
use super::{Journey, MAX_LOOKUPS};
use crate::Verdict;
use crate::parse::mpls::{self, ENTRY_LEN, Entry};
use crate::parse::{self, ETHERTYPE_MPLS, Packet};

const LOOPBACK: IfIndex = IfIndex(1);

pub(super) enum Switched {
    Sent(u16),
    /// The last label is gone, and the packet beneath is to be routed.
    Popped(Family),
}

impl Journey<'_> {
    #[inline(never)]
    pub(super) fn switch_labels(&mut self, frame: &mut [u8]) -> Result<Switched, Verdict> {
        let view = self.context.view;
        for _ in 0..MAX_LOOKUPS {
            let stack = &frame[self.body.clone()];
            let top = Entry::first(stack).ok_or(Verdict::Truncated)?;
            let route = self.label_route(top.label, stack)?;
            let labels = match route.and_then(|route| route.treatment(view)) {
                None => Words::NONE,
                Some(Treatment::Push { labels, .. }) => labels,
                Some(_) => return Err(Verdict::UnsupportedEncap),
            };
            let ttl = top
                .ttl
                .checked_sub(1)
                .filter(|&ttl| ttl > 0)
                .ok_or(Verdict::TtlExpired)?;
            self.body.start += ENTRY_LEN;
            let is_pop = labels.labels().len() == 0;
            let exposed = (is_pop && top.is_bottom).then(|| self.expose(frame, top.label, ttl));
            let exposed = exposed.transpose()?;

            if let Some(route) = route {
                let neighbour = route.neighbour(view);
                let is_ours =
                    neighbour.interface == LOOPBACK && neighbour.address == route.destination;
                match route.hop.roots().or(is_ours.then_some(self.roots)) {
                    None => {
                        let mut prefix = Prefix::new();
                        prefix.push_labels(labels, ttl, top.is_bottom);
                        let prefix = (!is_pop).then_some(&prefix);
                        return self
                            .send_on(frame, route, prefix, exposed)
                            .map(Switched::Sent);
                    }
                    Some(roots) if is_pop => self.roots = roots,
                    Some(_) => return Err(Verdict::UnsupportedEncap),
                }
                view.count_packet(route.id);
            }
            if let Some(packet) = exposed {
                return Ok(Switched::Popped(Family::of(packet.source)));
            }
        }
        Err(Verdict::NoRoute)
    }

    /// An explicit null needs no route.
    fn label_route(&mut self, label: Label, stack: &[u8]) -> Result<Option<Route>, Verdict> {
        if [Label::IPV4_NULL, Label::IPV6_NULL].contains(&label) {
            return Ok(None);
        }
        let (view, now) = (self.context.view, self.context.now);
        let (root, flow) = (
            view.label_root().ok_or(Verdict::NoRoute)?,
            mpls::flow(stack),
        );
        let route = Route::in_table(view, root, [label_address(label); 2], &flow, now);
        self.note(&route);
        match route.hop.action() {
            Action::Lookup => Ok(Some(route)),
            _ if route.leads_out() => Ok(Some(route)),
            Action::LinkDown => Err(Verdict::LinkDown),
            Action::UnsupportedEncap => Err(Verdict::UnsupportedEncap),
            _ => Err(Verdict::NoRoute),
        }
    }

    /// Validates the packet beneath the last label, and gives it that label's TTL.
    fn expose(&mut self, frame: &mut [u8], label: Label, ttl: u8) -> Result<Packet, Verdict> {
        let family = match label {
            Label::IPV4_NULL => Family::Ipv4,
            Label::IPV6_NULL => Family::Ipv6,
            _ => parse::sniff(&frame[self.body.clone()]).ok_or(Verdict::BadHeader)?,
        };
        let packet = self.parse_inner(frame, family)?;
        parse::set_ttl(family, &mut frame[self.body.clone()], ttl);
        Ok(packet)
    }

    fn send_on(
        &mut self,
        frame: &mut [u8],
        mut route: Route,
        prefix: Option<&Prefix>,
        exposed: Option<Packet>,
    ) -> Result<u16, Verdict> {
        let has_gateway = route.neighbour(self.context.view).address != route.destination;
        match &exposed {
            Some(packet) => route.destination = packet.destination,
            None if !has_gateway => return Err(Verdict::NoRoute),
            None => {}
        }
        if self.body.len() > route.mtu(prefix.map_or(0, |it| it.bytes().len())).into() {
            return Err(Verdict::TooBig);
        }
        let family = exposed.map(|packet| Family::of(packet.source));
        let departure = Departure {
            route,
            prefix,
            ethertype: family.map_or(ETHERTYPE_MPLS, parse::ethertype_of),
            rework_to: None,
        };
        self.leave(frame, departure)
    }
}
