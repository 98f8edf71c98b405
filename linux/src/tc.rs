//! Traffic control.

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};

use crate::netlink::{Refusal, Socket, serialize};

/// Gives an interface the `clsact` qdisc, which holds filters for both directions, unless it has
/// one. Linux refuses with `EINVAL` if an `ingress` qdisc is in its place.
pub fn ensure_clsact(ifindex: u32) -> Result<(), Refusal> {
    let mut qdisc = TcMessage::with_index(ifindex as i32);
    qdisc.header.parent = TcHandle::CLSACT;
    qdisc.header.handle.major = TcHandle::CLSACT.major;
    qdisc.attributes.push(TcAttribute::Kind("clsact".into()));
    let request = serialize(RouteNetlinkMessage::NewQueueDiscipline(qdisc), NLM_F_CREATE);
    Socket::route()?.request(&request, |_| ())
}
