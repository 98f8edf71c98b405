//! Whether an IP packet may take its route. The checks come in Linux's order, so that a packet
//! with two faults draws the same ICMP error.

use std::net::IpAddr;

use holdfast_fib::{Action, Root, View};

use crate::fragment::overruns_offsets;
use crate::icmp::Problem;
use crate::parse::Packet;
use crate::{Verdict, options};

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

/// `ipv4` is the root of the table that the packet belongs to.
#[inline]
pub(super) fn check(
    view: &View,
    ipv4: Root,
    packet: &Packet,
    bytes: &[u8],
    action: Action,
    mtu: u16,
) -> Result<(), Dropped> {
    use Verdict::*;
    if action == Action::Local {
        return Err(Local.quietly());
    }
    if let IpAddr::V4(source) = packet.source
        && (packet.link_scoped || view.is_own_address(ipv4, source))
    {
        return Err(Martian.quietly());
    }
    options::check(bytes)?;
    let is_too_long = packet.length > mtu.into();
    Err(match action {
        Action::NoRoute | Action::Lookup => NoRoute.reporting(Problem::NoRoute),
        Action::Blackhole => Blackhole.quietly(),
        Action::Unreachable => Unreachable.reporting(Problem::Rejected),
        Action::Prohibit => Prohibit.reporting(Problem::Prohibited),
        Action::UnsupportedEncap => UnsupportedEncap.quietly(),
        _ if packet.ttl <= 1 => TtlExpired.reporting(Problem::TimeExceeded),
        _ if packet.link_scoped => Martian.reporting(Problem::BeyondScope),
        Action::LinkDown => LinkDown.reporting(Problem::NoNeighbour),
        _ if is_too_long && !packet.may_fragment => TooBig.reporting(Problem::TooBig(mtu)),
        _ if is_too_long && overruns_offsets(bytes) => BadHeader.quietly(),
        _ => return Ok(()),
    })
}
