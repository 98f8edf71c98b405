//! Gives a packet its link header, or hands it to the slow path or to Linux.

use holdfast_fib::{Action, Host};
use holdfast_fpm::Family;

use super::Journey;
use super::route::Route;
use super::wrap::{Prefix, Wrapping};
use crate::parse::{self, ETHERNET_LEN, ETHERTYPE_MPLS, ETHERTYPE_VLAN, TAG_LEN};
use crate::{Errand, Punt, Reshape, Verdict};

const MACS_LEN: usize = 12;

pub(super) struct Departure<'a> {
    pub route: Route,
    /// What goes between the link header and the body.
    pub prefix: Option<&'a Prefix>,
    pub ethertype: u16,
    /// The MTU, if the slow path must fill in IPv4 options or fragment.
    pub rework_to: Option<u16>,
}

impl Journey<'_> {
    #[inline]
    pub(super) fn leave(&mut self, frame: &mut [u8], departure: Departure) -> Result<u16, Verdict> {
        let (view, route) = (self.context.view, &departure.route);
        view.count_packet(route.id);
        let host = match route.hop.action() {
            _ if departure.rework_to.is_some() => None,
            Action::Forward(port) => Some(Host {
                port,
                vlan: 0,
                mac: route.hop.destination_mac(),
            }),
            Action::Attached => view.use_host(route.neighbour(view), self.context.now),
            _ => None,
        };
        match host {
            Some(host) if self.address(frame, &departure, host) => Ok(host.port),
            _ => Err(self.punt(frame, &departure)),
        }
    }

    /// Returns whether the port has room for the new headers.
    #[inline]
    fn address(&mut self, frame: &mut [u8], departure: &Departure, host: Host) -> bool {
        let source = departure.route.hop.source_mac();
        let tag = u32::from(ETHERTYPE_VLAN) << 16 | u32::from(host.vlan);
        let tag = (host.vlan != 0).then(|| tag.to_be_bytes());
        if self.is_unwrapped() || departure.prefix.is_some() {
            let front = [
                &host.mac[..],
                &source,
                tag.as_ref().map_or(&[], |tag| tag),
                &departure.ethertype.to_be_bytes(),
                departure.prefix.map_or(&[], Prefix::bytes),
            ];
            return self.exits.splice(self.index, &front, self.body.clone());
        }
        frame[..6].copy_from_slice(&host.mac);
        frame[6..MACS_LEN].copy_from_slice(&source);
        let remove_tag = self.link_len == ETHERNET_LEN + TAG_LEN;
        if frame.len() > self.body.end || remove_tag || tag.is_some() {
            self.exits.reshape(Reshape {
                index: self.index,
                length: self.body.end,
                remove_tag,
                add_tag: tag,
            });
        }
        true
    }

    #[cold]
    fn punt(&mut self, frame: &[u8], departure: &Departure) -> Verdict {
        let neighbour = departure.route.neighbour(self.context.view);
        let punt = Punt {
            ingress: self.port.interface,
            errand: (departure.rework_to).map_or(Errand::Send(neighbour), |mtu| {
                Errand::Rework(neighbour, mtu)
            }),
        };
        let (body, is_labelled) = (
            &frame[self.body.clone()],
            departure.ethertype == ETHERTYPE_MPLS,
        );
        let taken = match departure.prefix {
            Some(prefix) => {
                (self.exits).punt_wrapped(punt, prefix.wrapping(), [prefix.bytes(), body])
            }
            None if is_labelled => self
                .exits
                .punt_wrapped(punt, Wrapping::LABELLED, [&[], body]),
            None => self.exits.punt(punt, body),
        };
        if taken {
            Verdict::SlowPath
        } else {
            Verdict::SlowPathFull
        }
    }

    /// Linux gets a packet for the router without the headers that brought it.
    pub(super) fn deliver(&mut self, frame: &[u8], family: Family) -> Verdict {
        if self.is_unwrapped() {
            let front = [
                &frame[..self.link_len - 2],
                &parse::ethertype_of(family).to_be_bytes(),
            ];
            self.exits.splice(self.index, &front, self.body.clone());
        }
        Verdict::Local
    }
}
