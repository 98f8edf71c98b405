//! What the operator says about servers: which are drained, and what they are called.

use std::fmt::Write;
use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::Path;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::NextHop;
use crate::interface::InterfaceNames;
use crate::shared::MemberTag;

/// An order to give a server no new flows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drain {
    pub gateway: IpAddr,
    /// `None` for any, here and below.
    pub interface: Option<String>,
    /// The routes with exactly this destination, in any routing table.
    pub route: Option<IpNet>,
}

/// Gives a server one identity on routers that reach it by different addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedMember {
    pub gateway: IpAddr,
    /// `None` for any.
    pub interface: Option<String>,
    pub name: String,
}

fn gateway_of(next_hop: &NextHop) -> Option<IpAddr> {
    Some(next_hop.path()?.gateway?.to_canonical())
}

fn is_on(next_hop: &NextHop, interface: Option<&String>, names: &InterfaceNames) -> bool {
    interface.is_none() || next_hop.path().and_then(|it| names.get(&it.interface)) == interface
}

impl Drain {
    /// How many can be in force at once.
    pub const MOST: usize = 4096;

    /// Whether `other` is this one, or a narrower one.
    pub fn covers(&self, other: &Self) -> bool {
        self.gateway == other.gateway
            && (self.interface.is_none() || self.interface == other.interface)
            && (self.route.is_none() || self.route == other.route)
    }

    /// Whether it is about this next hop, in some route.
    pub fn names(&self, next_hop: &NextHop, names: &InterfaceNames) -> bool {
        gateway_of(next_hop) == Some(self.gateway.to_canonical())
            && is_on(next_hop, self.interface.as_ref(), names)
    }
}

#[derive(Default)]
pub(crate) struct Drains {
    /// Oldest first.
    all: Vec<Drain>,
    by_gateway: HashMap<IpAddr, Vec<usize>>,
    pub revision: u64,
}

impl Drains {
    pub fn all(&self) -> &[Drain] {
        &self.all
    }

    pub fn set(&mut self, all: Vec<Drain>) {
        self.by_gateway.clear();
        for (position, drain) in all.iter().enumerate() {
            let gateway = drain.gateway.to_canonical();
            self.by_gateway.entry(gateway).or_default().push(position);
        }
        (self.all, self.revision) = (all, self.revision + 1);
    }

    /// The position of the first drain of a member, in a table that is for `route` alone or for any.
    pub fn rank(
        &self,
        next_hop: &NextHop,
        route: Option<IpNet>,
        names: &InterfaceNames,
    ) -> Option<usize> {
        let mut positions = self.by_gateway.get(&gateway_of(next_hop)?)?.iter().copied();
        positions.find(|&at| {
            let drain = &self.all[at];
            drain.route.is_none_or(|it| Some(it) == route) && drain.names(next_hop, names)
        })
    }
}

#[derive(Default, PartialEq, Eq)]
pub(crate) struct MemberNames(HashMap<IpAddr, Vec<NamedMember>>);

impl MemberNames {
    pub fn new(members: &[NamedMember]) -> Self {
        let mut by_gateway: HashMap<_, Vec<_>> = HashMap::default();
        for member in members {
            let gateway = member.gateway.to_canonical();
            by_gateway.entry(gateway).or_default().push(member.clone());
        }
        Self(by_gateway)
    }

    /// An entry that names the interface beats one that does not.
    pub fn get(&self, next_hop: &NextHop, names: &InterfaceNames) -> Option<&str> {
        let entries = self.0.get(&gateway_of(next_hop)?)?.iter();
        let fitting = entries.filter(|it| is_on(next_hop, it.interface.as_ref(), names));
        Some(&fitting.max_by_key(|it| it.interface.is_some())?.name)
    }

    /// What routers know a server by: its name, or else its gateway and encapsulation. The
    /// interface counts only where the gateway means nothing without it.
    pub fn identity(&self, next_hop: &NextHop, names: &InterfaceNames) -> u32 {
        let is_local = |address| match address {
            IpAddr::V4(it) => it.is_link_local(),
            IpAddr::V6(it) => it.is_unicast_link_local(),
        };
        match self.get(next_hop, names) {
            Some(name) => crc32fast::hash(format!("name {name}").as_bytes()),
            None => {
                let needs_interface = gateway_of(next_hop).is_none_or(is_local);
                checksum(next_hop, Some(names).filter(|_| needs_interface))
            }
        }
    }
}

/// An interface's index may differ in the next process, so its name counts.
pub(crate) fn tag_of(next_hop: &NextHop, names: &InterfaceNames) -> MemberTag {
    MemberTag(checksum(next_hop, Some(names)).max(1))
}

/// Pin files and other routers depend on this, so it must never change.
fn checksum(next_hop: &NextHop, names: Option<&InterfaceNames>) -> u32 {
    let Some(Path {
        interface, encap, ..
    }) = next_hop.path()
    else {
        return 0;
    };
    let mut text = gateway_of(next_hop).map_or(String::new(), |it| it.to_string());
    // Writing to a string cannot fail.
    let _ = match names.map(|names| names.get(interface)) {
        Some(Some(name)) => write!(text, " dev {name}"),
        Some(None) => write!(text, " index {}", interface.0),
        None => Ok(()),
    };
    if let Some(encap) = encap {
        text += &serde_json::to_string(encap).expect("every key is text");
    }
    crc32fast::hash(text.as_bytes())
}
