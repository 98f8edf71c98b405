//! The attributes of a route that forwarding does not read, stored once for all that share them.

use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::{Protocol, Route};
use slab::Slab;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Details {
    pub protocol: Protocol,
    pub metric: Option<u32>,
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

impl Details {
    /// The MTU, if it is one that limits packets.
    pub(crate) fn limiting_mtu(&self) -> Option<u16> {
        u16::try_from(self.mtu?).ok().filter(|&mtu| mtu > 0)
    }
}

impl From<&Route> for Details {
    fn from(route: &Route) -> Self {
        Self {
            protocol: route.protocol,
            metric: route.metric,
            preferred_source: route.preferred_source,
            mtu: route.mtu,
        }
    }
}

#[derive(Default)]
pub struct DetailsPool {
    /// Each with its number of routes.
    all: Slab<(Details, u32)>,
    index: HashMap<Details, u32>,
    /// Consecutive routes nearly always have the same details.
    last: u32,
}

impl DetailsPool {
    pub fn get(&self, id: u32) -> Details {
        self.all[id as usize].0
    }

    pub fn acquire(&mut self, details: Details) -> u32 {
        if self.all.get(self.last as usize).map(|last| last.0) != Some(details) {
            let entry = self.index.entry(details);
            self.last = *entry.or_insert_with(|| self.all.insert((details, 0)) as u32);
        }
        self.all[self.last as usize].1 += 1;
        self.last
    }

    pub fn release(&mut self, id: u32) {
        let (_, routes) = &mut self.all[id as usize];
        *routes -= 1;
        if *routes == 0 {
            self.index.remove(&self.all.remove(id as usize).0);
        }
    }
}
