//! Sends ICMP errors, by the same routes as any other packet.

use std::net::IpAddr;

use holdfast_fib::NeighbourKey;
use holdfast_forward::icmp::{Problem, addresses};
use holdfast_forward::{Flow, WayOut, Wrapping};
use holdfast_fpm::{Family, IfIndex, TableId};

use crate::daemon::Daemon;
use crate::writer::Tables;

struct WayBack {
    way: WayOut,
    preferred_source: Option<IpAddr>,
}

/// Returns `None` if there is no way back to the sender, or no address to answer from.
pub async fn report(
    daemon: &Daemon,
    ingress: IfIndex,
    problem: Problem,
    packet: &[u8],
) -> Option<()> {
    let [sender, target] = addresses(packet)?;
    let table = daemon.mirror.borrow().table_of(ingress);
    let WayBack {
        way,
        preferred_source,
    } = match sender {
        IpAddr::V6(it) if it.is_unicast_link_local() => WayBack {
            way: WayOut {
                neighbour: NeighbourKey::new(ingress, sender),
                wrapping: Wrapping::default(),
                headers: Vec::new(),
            },
            preferred_source: None,
        },
        _ => {
            let flow = Flow::new((target, 0), (sender, 0), 0, 0);
            let way = daemon
                .writer
                .ask(move |tables| way_back(tables, table, flow));
            way.await?
        }
    };
    // As Linux: IPv4 answers from the way back (RFC 1812, section 4.3.2.4), IPv6 from the way in.
    let mirror = daemon.mirror.borrow();
    let from = match sender {
        IpAddr::V4(_) => preferred_source.or_else(|| {
            mirror.address_for(way.neighbour.interface, way.neighbour.address, Family::Ipv4)
        }),
        IpAddr::V6(_) => mirror.address_for(ingress, sender, Family::Ipv6),
    };
    let id = daemon.slow_path.borrow().outcomes.icmp_made as u16;
    let error = problem.error(from?, packet, id)?;
    daemon.slow_path.borrow_mut().outcomes.icmp_made += 1;
    let error = way.wrapping.around(&way.headers, &error);
    super::deliver(daemon, ingress, way.neighbour, way.wrapping, &error);
    Some(())
}

fn way_back(tables: &mut Tables, table: TableId, flow: Flow) -> Option<WayBack> {
    let route = (tables.fib).matching_route(table, flow.destination, flow.source)?;
    let preferred_source = route.details.preferred_source;
    let roots = tables.fib.roots(table).ok()?;
    let way = WayOut::find(&tables.reader.enter(), roots, flow)?;
    Some(WayBack {
        way,
        preferred_source,
    })
}
