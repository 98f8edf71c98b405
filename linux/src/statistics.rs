//! A link's counters, which change too often for events.

use holdfast_fpm::IfIndex;
use netlink_packet_core::NetlinkPayload;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};

use crate::netlink::{Refusal, Socket, parse, serialize};

#[derive(Clone, Copy, Debug, Default)]
pub struct Drops {
    /// Frames that the device had no room for, in either direction.
    pub by_device: u64,
    /// Received frames that Linux had no room for, or no use: an unknown protocol or VLAN counts too.
    pub by_linux: u64,
}

impl Drops {
    pub fn read(index: IfIndex) -> Result<Self, Refusal> {
        let (mut link, mut drops) = (LinkMessage::default(), Self::default());
        link.header.index = index.0;
        Socket::route()?.request(&serialize(Message::GetLink(link), 0), |answer| {
            let Ok(NetlinkPayload::InnerMessage(Message::NewLink(link))) =
                parse(answer).map(|it| it.payload)
            else {
                return;
            };
            for attribute in link.attributes {
                if let LinkAttribute::Stats64(it) = attribute {
                    drops.by_device =
                        it.rx_missed_errors + it.rx_fifo_errors + it.rx_over_errors + it.tx_dropped;
                    drops.by_linux = it.rx_dropped;
                }
            }
        })?;
        Ok(drops)
    }
}
