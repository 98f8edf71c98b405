//! `show interface`.

use std::fmt::{self, Write};
use std::net::IpAddr;

use holdfast_fpm::IfIndex;
use holdfast_rib_core::{Interface, InterfaceAddress};
use ipnet::IpNet;
use itertools::Itertools;
use serde_json::{Value, json};

use super::query::Vrfs;
use super::{View, print_json};
use crate::LinkDetails;
use crate::error::Parsed;
use crate::running::{line, part};

/// Linux's `IFF_*`, from the lowest bit.
const FLAGS: &str = "UP BROADCAST DEBUG LOOPBACK POINTOPOINT NOTRAILERS RUNNING NOARP PROMISC \
                     ALLMULTI MASTER SLAVE MULTICAST";
const IFF_UP: u32 = 1;
const ARPHRD_ETHER: u16 = 1;
const ARPHRD_LOOPBACK: u16 = 772;

struct Link<'a> {
    index: IfIndex,
    interface: &'a Interface,
    details: LinkDetails,
    vrf: &'a str,
    description: Option<&'a str>,
    master: Option<&'a str>,
}

pub(super) fn show(view: &View, only: Option<&str>, brief: bool, out: &mut String) -> Parsed {
    let links = view.rib.interfaces().map(|(index, interface)| Link {
        index,
        interface,
        details: view.extras.links.get(&index).cloned().unwrap_or_default(),
        vrf: view.vrf_of(view.rib.table_of(index)),
        description: (view.config.interfaces.get(&interface.name))
            .and_then(|it| it.description.as_deref()),
        master: interface.master.map(|master| view.interface_name(master)),
    });
    let mut links: Vec<_> = links
        .filter(|link| only.is_none_or(|name| name == link.interface.name))
        .filter(|link| !matches!(view.vrfs, Vrfs::One(vrf) if vrf != link.vrf))
        .collect();
    links.sort_by_key(|link| &link.interface.name);
    if let Some(name) = only.filter(|_| links.is_empty()) {
        return Err(format!("Can't find interface {name}").into());
    }
    if view.json {
        let json = if brief { Link::brief_json } else { Link::json };
        let links = links.iter().map(|it| (it.interface.name.clone(), json(it)));
        return print_json(links.collect(), out);
    }
    if !brief {
        return Ok(links.iter().try_for_each(|link| link.write(out))?);
    }
    writeln!(out, "Interface       Status  VRF             Addresses")?;
    writeln!(out, "---------       ------  ---             ---------")?;
    for link in links {
        let (name, status) = (&link.interface.name, up_or_down(link.interface.up));
        let addresses = link.brief_addresses().iter().join(&format!("\n{:40}", ""));
        let row = format!("{name:15} {status:7} {:15} {addresses}", link.vrf);
        writeln!(out, "{}", row.trim_end())?;
    }
    Ok(())
}

fn up_or_down(up: bool) -> &'static str {
    if up { "up" } else { "down" }
}

/// The address with its length, and the peer of a point-to-point one.
fn local_and_peer(address: &InterfaceAddress) -> (IpNet, Option<IpNet>) {
    match IpNet::new(address.local, address.subnet.prefix_len()) {
        Ok(local) if address.subnet.contains(&address.local) => (local, None),
        _ => (address.local.into(), Some(address.subnet)),
    }
}

impl Link<'_> {
    fn is_enabled(&self) -> bool {
        self.interface.up || self.details.flags & IFF_UP != 0
    }

    /// IPv4 first.
    fn addresses(&self) -> Vec<(IpNet, Option<IpNet>)> {
        let all = self.interface.addresses.iter().map(local_and_peer);
        all.sorted_by_key(|it| it.0.addr().is_ipv6()).collect()
    }

    fn brief_addresses(&self) -> Vec<IpNet> {
        let all = self.addresses().into_iter().map(|address| address.0);
        all.filter(|it| !matches!(it.addr(), IpAddr::V6(ip) if ip.is_unicast_link_local()))
            .collect()
    }

    fn flags(&self) -> String {
        let flags = FLAGS.split(' ').zip(0..);
        let set = flags.filter(|&(_, bit)| self.details.flags >> bit & 1 != 0);
        format!("<{}>", set.map(|flag| flag.0).join(","))
    }

    fn link_type(&self) -> &'static str {
        match self.details.link_type {
            ARPHRD_ETHER => "Ethernet",
            ARPHRD_LOOPBACK => "Loopback",
            _ => "Unknown",
        }
    }

    fn kind(&self) -> String {
        match self.details.kind.as_deref() {
            Some(kind @ ("veth" | "vrf" | "gre")) => kind.to_uppercase(),
            Some("bridge") => "Bridge".into(),
            Some("vlan") => "Vlan".into(),
            Some("vxlan") => "Vxlan".into(),
            Some(kind) => kind.into(),
            None => "Other".into(),
        }
    }

    fn mac(&self) -> Option<String> {
        let mac = &self.details.mac;
        let text = format!("{:02x}", mac.iter().format(":"));
        mac.iter().any(|&byte| byte != 0).then_some(text)
    }

    fn write(&self, out: &mut String) -> fmt::Result {
        let (name, details) = (&self.interface.name, &self.details);
        let protocol = up_or_down(self.interface.up);
        match self.is_enabled() {
            true => writeln!(out, "Interface {name} is up, line protocol is {protocol}")?,
            false => writeln!(out, "Interface {name} is down")?,
        }
        writeln!(out, "  Link ups:   {:5}", details.ups)?;
        writeln!(out, "  Link downs: {:5}", details.downs)?;
        writeln!(out, "  vrf: {}", self.vrf)?;
        line(out, "  Description:", self.description)?;
        writeln!(out, "  index {} metric 0 mtu {}", self.index, details.mtu)?;
        writeln!(out, "  flags: {}", self.flags())?;
        writeln!(out, "  Type: {}", self.link_type())?;
        line(out, "  HWaddr:", self.mac())?;
        for (local, peer) in self.addresses() {
            let version = if local.addr().is_ipv4() { "" } else { "6" };
            write!(out, "  inet{version} {local}")?;
            part(out, " peer", peer)?;
            writeln!(out)?;
        }
        writeln!(out, "  Interface Type {}", self.kind())?;
        line(out, "  Master interface:", self.master)
    }

    fn json(&self) -> Value {
        let addresses = self.addresses().into_iter();
        let addresses = addresses.map(|(local, peer)| json!({"address": local, "peer": peer}));
        json!({
            "administrativeStatus": up_or_down(self.is_enabled()),
            "operationalStatus": up_or_down(self.interface.up),
            "linkDetection": true,
            "linkUps": self.details.ups,
            "linkDowns": self.details.downs,
            "vrfName": self.vrf,
            "description": self.description,
            "index": self.index,
            "metric": 0,
            "mtu": self.details.mtu,
            "flags": self.flags(),
            "type": self.link_type(),
            "hardwareAddress": self.mac(),
            "ipAddresses": addresses.collect::<Value>(),
            "interfaceType": self.kind(),
            "masterInterface": self.master,
        })
    }

    fn brief_json(&self) -> Value {
        json!({
            "status": up_or_down(self.interface.up),
            "vrfName": self.vrf,
            "addresses": self.brief_addresses(),
        })
    }
}
