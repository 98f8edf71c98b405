//! Makes ICMP errors, which go by the same routes as any other packet.

use std::cell::RefCell;
use std::net::IpAddr;

use holdfast_fib::{FibReader, NeighbourKey};
use holdfast_forward::icmp::{Problem, addresses};
use holdfast_forward::{AddedHeaders, Flow, WayOut};
use holdfast_fpm::{Family, IfIndex};

use crate::kernel::SharedMirror;
use crate::writer::Writer;

pub struct IcmpErrors {
    pub reader: RefCell<FibReader>,
    pub mirror: SharedMirror,
    /// Only the writer knows a route's preferred source.
    pub writer: Writer,
}

impl IcmpErrors {
    /// The error with its encapsulation, and how to send it. `None` if there is no route back to
    /// the sender, or no address to answer from.
    pub(super) async fn make(
        &self,
        ingress: IfIndex,
        problem: Problem,
        packet: &[u8],
        id: u16,
    ) -> Option<(WayOut, Vec<u8>)> {
        let [sender, target] = addresses(packet)?;
        let way = self.route_back(ingress, sender, target)?;
        // As Linux: IPv4 answers from the way back (RFC 1812, section 4.3.2.4), IPv6 from the way in.
        let from = match sender {
            IpAddr::V4(_) => {
                let NeighbourKey { interface, address } = way.neighbour;
                let preferred = self.preferred_source(ingress, sender, target).await;
                preferred
                    .or_else(|| (self.mirror.read()).address_for(interface, address, Family::Ipv4))
            }
            IpAddr::V6(_) => (self.mirror.read()).address_for(ingress, sender, Family::Ipv6),
        };
        let error = problem.error(from?, packet, id)?;
        let error = way.added.around(&way.headers, &error);
        Some((way, error))
    }

    fn route_back(&self, ingress: IfIndex, sender: IpAddr, target: IpAddr) -> Option<WayOut> {
        if matches!(sender, IpAddr::V6(it) if it.is_unicast_link_local()) {
            return Some(WayOut {
                neighbour: NeighbourKey::new(ingress, sender),
                added: AddedHeaders::default(),
                headers: Vec::new(),
            });
        }
        let at = self.mirror.read().interfaces().active_attachment(ingress)?;
        let mut reader = self.reader.borrow_mut();
        let view = reader.enter();
        let flow = Flow::new((target, 0), (sender, 0), 0, 0);
        WayOut::find(&view, view.ingress(at.port, at.vlan).table, flow)
    }

    async fn preferred_source(&self, ingress: IfIndex, to: IpAddr, from: IpAddr) -> Option<IpAddr> {
        let table = self.mirror.read().table_of(ingress);
        let source = self.writer.ask(move |tables| {
            let route = tables.fib.matching_route(table, to, from)?;
            route.details.preferred_source
        });
        source.await
    }
}
