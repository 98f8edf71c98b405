//! Label routes. They are routes to /20 prefixes in a table that no RIB can name, and so have
//! buckets, limits, sweeps and a place in the state file like any other.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::ControlFlow;

use holdfast_fpm::{Family, Label, LabelRoute, RouteKey, TableId, Target};
use ipnet::IpNet;

use super::Fib;
use crate::{Details, RouteView};

/// A route that names table 0 goes into the main one.
pub const LABELS: TableId = TableId(0);
const LABEL_BITS: u8 = 20;

/// The address that the label table is asked for.
#[inline]
pub fn label_address(label: Label) -> IpAddr {
    Ipv4Addr::from_bits(label.0 << (32 - LABEL_BITS)).into()
}

pub fn label_key(label: Label) -> RouteKey {
    RouteKey::new(LABELS, IpNet::new_assert(label_address(label), LABEL_BITS))
}

/// The reverse of [`label_key`].
pub fn label_of(key: &RouteKey) -> Option<Label> {
    match key.destination {
        IpNet::V4(to) if key.table == LABELS => {
            Some(Label(to.addr().to_bits() >> (32 - LABEL_BITS)))
        }
        _ => None,
    }
}

impl Fib {
    pub(super) fn add_label_route(&mut self, route: &LabelRoute) {
        if route.paths.is_empty() {
            return self.delete_label_route(route.label);
        }
        let details = Details {
            protocol: route.protocol,
            ..Details::default()
        };
        let target = Target::Paths(route.paths.clone());
        let key = label_key(route.label);
        let added = self
            .open_table(LABELS)
            .and_then(|_| self.try_route(&key, &target, details));
        self.refusals.extend(added.err());
    }

    pub(super) fn delete_label_route(&mut self, label: Label) {
        self.routes.remove(&mut self.groups, &label_key(label));
    }

    /// Up to `count` label routes that follow `after`, in order.
    pub fn label_routes(&self, after: Option<Label>, count: usize) -> Vec<(Label, RouteView<'_>)> {
        let (mut found, after) = (Vec::new(), after.map(|it| label_key(it).destination.into()));
        if let Some(table) = self.routes.tables.get(&LABELS) {
            let _ = table.tries[Family::Ipv4 as usize].visit(after, |prefix, _| {
                let key = RouteKey::new(LABELS, prefix.to_net(Family::Ipv4));
                found.extend(label_of(&key).zip(self.route(&key)));
                match found.len() < count {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                }
            });
        }
        found
    }

    pub fn label_count(&self) -> u64 {
        self.routes
            .tables
            .get(&LABELS)
            .map_or(0, |table| table.counts[0])
    }
}
