//! Which routes a comparison covers, and what it found.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{Family, RouteKey, TableId};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use itertools::Itertools;

use super::forwarding::Forwarding;

/// Above this, a listing costs less than asking for each route.
const FEW: usize = 2000;

/// Loopback, link-local and multicast destinations, which are never forwarded.
const NOT_TRANSIT: [IpNet; 6] = [
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::LOCALHOST, 128)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::from_bits(0xfe80 << 112), 10)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::from_bits(0xff00 << 112), 8)),
];

#[derive(Debug, Default)]
pub struct Scope {
    pub family: Option<Family>,
    pub table: Option<TableId>,
    /// Set for a repeated comparison.
    pub keys: Option<HashSet<RouteKey>>,
}

impl Scope {
    pub fn covers(&self, key: &RouteKey) -> bool {
        self.table.is_none_or(|table| table == key.table)
            && self.family.is_none_or(|family| family == key.family())
            && self.keys.as_ref().is_none_or(|keys| keys.contains(key))
            && key.table != TableId::LOCAL
            && !NOT_TRANSIT.iter().any(|it| it.contains(&key.destination))
    }

    /// The narrowest scope that has these.
    pub fn of(keys: HashSet<RouteKey>) -> Self {
        Self {
            family: keys.iter().map(RouteKey::family).all_equal_value().ok(),
            table: keys.iter().map(|key| key.table).all_equal_value().ok(),
            keys: Some(keys),
        }
    }

    pub fn few_keys(&self) -> Option<&HashSet<RouteKey>> {
        self.keys.as_ref().filter(|keys| keys.len() <= FEW)
    }
}

pub type Routes = HashMap<RouteKey, Rc<Forwarding>>;

/// Shares equal values, since a million routes have only a few distinct ones.
#[derive(Debug, Default)]
pub struct ForwardingPool(HashSet<Rc<Forwarding>>);

impl ForwardingPool {
    pub fn share(&mut self, forwarding: Forwarding) -> Rc<Forwarding> {
        if let Some(known) = self.0.get(&forwarding) {
            return Rc::clone(known);
        }
        let new = Rc::new(forwarding);
        self.0.insert(Rc::clone(&new));
        new
    }
}
