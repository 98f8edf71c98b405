//! Views of handover: the pins, the totals, and the routes that are services.

use std::time::Duration;

use foldhash::HashSet;
use holdfast_fpm::RouteKey;
use ipnet::IpNet;

use super::{Fib, TableView};
use crate::routes::Cursor;
use crate::{NeighbourKey, NextHop, PinKey, PinState};

/// These bound the time for which one step keeps the writer from updates.
const PINS_A_STEP: u32 = 4096;
const ROUTES_A_STEP: usize = 4096;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PinView {
    pub key: PinKey,
    pub state: PinState,
    /// At least this long, in whole seconds.
    pub idle_time: Duration,
    pub route: RouteKey,
    /// The serial number of the bucket table.
    pub table: u64,
    pub bucket: u32,
    pub next_hop: NextHop,
}

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct HandoverTotals {
    pub pins: u64,
    pub pin_room: u64,
    /// The packets that wanted a pin and found no room.
    pub pins_refused: u64,
    /// How often the memory for more pins could not be had.
    pub pin_memory_failures: u64,
    pub learning_buckets: u64,
    /// Those of them that have stalled.
    pub stalled_buckets: u64,
    /// The handovers that have ever stalled.
    pub stalls: u64,
    /// The stalled handovers that the unbalanced timer has ended, which may move flows.
    pub cut_short: u64,
}

/// How far a listing of the services has got.
#[derive(Clone, Copy)]
pub struct ServiceCursor(Option<Cursor>);

impl ServiceCursor {
    pub const START: Self = Self(None);
}

impl Fib {
    /// Gets the memory for the next pins. While this returns true, calling it every 10 ms lets
    /// workers pin six million flows a second; upkeep alone provides for a tenth of that.
    pub fn provide_pins(&mut self) -> bool {
        self.groups.provide_pins()
    }

    pub fn handover_totals(&self) -> HandoverTotals {
        let (groups, resources) = (&self.groups, &self.groups.resources);
        let buckets = (groups.handing_over.iter())
            .flat_map(|&key| groups.tables[key].handovers.buckets.values());
        let learning = buckets.filter_map(|it| it.learning);
        let pins = &resources.store.pins;
        HandoverTotals {
            pins: pins.in_use().into(),
            pin_room: pins.room().into(),
            pins_refused: pins.refused(),
            pin_memory_failures: pins.memory_failures,
            learning_buckets: learning.clone().count() as u64,
            stalled_buckets: learning.filter(|it| it.has_stalled).count() as u64,
            stalls: resources.stalls.begun,
            cut_short: resources.stalls.cut_short,
        }
    }

    /// Some of the pins that are in force, and the place to go on from. Start from 0, after a commit.
    pub fn pins(&mut self, from: u32) -> (Vec<PinView>, Option<u32>) {
        let last = self.groups.resources.store.pins.records();
        let end = from.saturating_add(PINS_A_STEP).min(last);
        let pins = (from + 1..=end).filter_map(|number| self.pin(number));
        (pins.collect(), (end < last).then_some(end))
    }

    /// The census's work on one record, for the models to race against.
    #[cfg(test)]
    pub(crate) fn review_pin(&mut self, number: u32) {
        self.groups.review_pin(number);
    }

    fn pin(&mut self, number: u32) -> Option<PinView> {
        let resources = &self.groups.resources;
        let pin = resources.store.pins.get(number, resources.now.tick())?;
        let place = self.groups.place_of(&pin.key)?;
        let table = &self.groups.tables[place.table];
        table.handovers.get(place.bucket as usize)?;
        let [source, destination] = pin.key.addresses();
        Some(PinView {
            key: pin.key,
            state: pin.state,
            idle_time: pin.idle_time,
            route: self.matching_route(pin.key.table, destination, source)?.key,
            table: table.header.serial,
            bucket: place.bucket,
            next_hop: table.members[usize::from(table.live_member(pin.tag)?)]
                .next_hop
                .clone(),
        })
    }

    /// Visits some of the services, and returns the place to go on from. A service is a multipath
    /// route to one address, or to just the prefix of a policy. The policies' networks come first.
    pub fn visit_services<'a>(
        &'a self,
        from: ServiceCursor,
        mut visitor: impl FnMut(RouteKey, TableView<'a>),
    ) -> Option<ServiceCursor> {
        let is_host = |to: IpNet| to.prefix_len() == to.max_prefix_len();
        let mut offer = |key, leaf| {
            let table = self.table_of(leaf);
            if table.is_multipath() {
                visitor(key, table);
            }
        };
        let Some(from) = from.0 else {
            let mut networks = Vec::from_iter(self.groups.policies.prefixes());
            networks.retain(|&it| !is_host(it));
            networks.sort();
            for key in networks
                .into_iter()
                .flat_map(|it| self.routes_to_exactly(it))
            {
                if let Some(route) = self.routes.get(&key.into()) {
                    offer(key, route.leaf);
                }
            }
            return Some(ServiceCursor(Some(Cursor::START)));
        };
        // A full table has few host routes, if any, and the walk passes over the rest.
        let next = self
            .routes
            .visit_at_least([32, 128], from, ROUTES_A_STEP, |to, route| {
                if let Some(key) = to.prefix().filter(|it| is_host(it.destination)) {
                    offer(key, route.leaf);
                }
            });
        next.map(|it| ServiceCursor(Some(it)))
    }

    /// The gateways of the members of multipath host routes. It looks at every table.
    pub fn service_gateways(&self) -> HashSet<NeighbourKey> {
        let tables = self.groups.tables.iter().map(|(_, table)| table);
        let services = tables.filter(|it| it.members.len() > 1 && self.groups.has_host_routes(it));
        let mut seen = HashSet::default();
        let members = services
            .flat_map(|it| &it.members)
            .filter(|it| seen.insert(it.adjacency));
        members.filter_map(|it| it.next_hop.neighbour()).collect()
    }
}
