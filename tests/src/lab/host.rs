//! A host, as one router sees it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use holdfast_fpm::Family;

use super::{FAMILIES, Ports};
use crate::{Netns, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cable {
    /// `eth0`, which has the default routes. The router is 1 on the link, and the host is 2.
    First,
    /// `eth1`. The router is 3, and the host is 2 again, as if both cables were one LAN.
    Second,
    /// The same, but the host is 4, so that two routers know it by different addresses.
    SecondRenumbered,
}

#[derive(Clone, Debug)]
pub struct Host {
    pub number: u8,
    pub netns: Netns,
    pub cable: Cable,
}

impl Host {
    pub fn new(number: u8, netns: Netns) -> Self {
        Self {
            number,
            netns,
            cable: Cable::First,
        }
    }

    pub fn address(&self, family: Family) -> IpAddr {
        let is_renumbered = self.cable == Cable::SecondRenumbered;
        self.address_on_link(family, if is_renumbered { 4 } else { 2 })
    }

    /// The router's address on this host's link.
    pub fn gateway(&self, family: Family) -> IpAddr {
        self.address_on_link(family, if self.cable == Cable::First { 1 } else { 3 })
    }

    pub fn address_on_link(&self, family: Family, last: u8) -> IpAddr {
        let number = self.number;
        match family {
            Family::Ipv4 => Ipv4Addr::new(198, 18, number, last).into(),
            Family::Ipv6 => {
                Ipv6Addr::new(0x2001, 0xdb8, number.into(), 0, 0, 0, 0, last.into()).into()
            }
        }
    }

    /// The host's end of the cable.
    pub fn device(&self) -> &'static str {
        match self.cable {
            Cable::First => "eth0",
            Cable::Second | Cable::SecondRenumbered => "eth1",
        }
    }

    /// The router's interface towards this host.
    pub fn port(&self) -> String {
        format!("eth{}", self.number)
    }

    /// The router's end of the cable. With DPDK it is not the port, which is then a TAP.
    pub fn wire(&self, ports: Option<Ports>) -> String {
        match ports.and_then(Ports::dpdk_driver) {
            Some(_) => format!("wire{}", self.number),
            None => self.port(),
        }
    }

    /// Takes the carrier from the router's port, or gives it back.
    pub fn set_link(&self, up: bool) {
        let state = if up { "up" } else { "down" };
        self.netns
            .ip(&format!("link set {} {state}", self.device()));
        if up {
            self.configure();
        }
    }

    pub(super) fn configure(&self) {
        for family in FAMILIES {
            let (address, gateway) = (self.address(family), self.gateway(family));
            if self.cable == Cable::First {
                add_address(&self.netns, address, self.device());
                self.netns
                    .ip(&format!("route replace default via {gateway}"));
            } else {
                let flags = if address.is_ipv4() { "" } else { "nodad" };
                self.netns.ip_batch(&format!(
                    "address replace {address} dev eth1 {flags}
                     route replace {gateway} dev eth1 src {address}"
                ));
            }
        }
    }

    /// Gives the host an address that others have too, and binds a socket there.
    pub(super) fn bind_shared<T: Send>(
        &self,
        service: SocketAddr,
        bind: fn(SocketAddr) -> io::Result<T>,
    ) -> T {
        let address = service.ip();
        self.netns.ip(&format!("address replace {address} dev lo"));
        wait_for("the shared address can be bound", || {
            let bound = self.netns.enter(|| bind(service));
            bound.map_err(|error| error.to_string())
        })
    }
}

pub(super) fn add_address(netns: &Netns, address: IpAddr, dev: &str) {
    let length = if address.is_ipv4() { "24" } else { "64 nodad" };
    netns.ip(&format!("address replace dev {dev} {address}/{length}"));
}
