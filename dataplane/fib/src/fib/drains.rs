//! Draining: the operator's orders, and how far each has got.

use foldhash::HashSet;
use ipnet::IpNet;

use super::Fib;
use crate::{Destination, Drain, Refusal};

/// How far a drain has got, over all the tables that it applies to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DrainView {
    /// Those that have the member.
    pub tables: u64,
    /// Those in which it keeps its traffic, as no other member could take it.
    pub last_member_in: u64,
    /// A route of one of those, if one is known.
    pub last_member_of: Option<Destination>,
    /// Those whose busy buckets cannot be handed over, and so bring it new flows until they move.
    pub without_handover: u64,
    /// The buckets that it owns.
    pub held: u64,
    /// The buckets that still look for its old flows.
    pub learning: u64,
    pub pins: u64,
    /// No flow depends on it.
    pub is_empty: bool,
}

impl Fib {
    /// Oldest first.
    pub fn drains(&self) -> &[Drain] {
        self.groups.resources.drains.all()
    }

    /// It also applies to routes that get the member later. On an error nothing has changed.
    pub fn drain(&mut self, drain: Drain) -> Result<(), Refusal> {
        let before = self.drains().to_vec();
        if before.contains(&drain) {
            return Ok(());
        }
        if before.len() >= Drain::MOST {
            return Err(Refusal::Full("drain"));
        }
        let result = self.set_drains([&before[..], &[drain]].concat());
        if result.is_err() {
            // Undoing takes no room, as the routes that did not move are where they were.
            let _ = self.set_drains(before);
        }
        result
    }

    /// Ends every drain of the gateway, or only those on the interface or in the route that `which`
    /// names. Returns those that it ended.
    pub fn undrain(&mut self, which: &Drain) -> Vec<Drain> {
        let (ended, kept) = self
            .drains()
            .iter()
            .cloned()
            .partition(|it| which.covers(it));
        let result = self.set_drains(kept);
        self.refusals.extend(result.err());
        ended
    }

    pub(super) fn set_drains(&mut self, drains: Vec<Drain>) -> Result<(), Refusal> {
        let old = self.drains();
        let changed = old.iter().filter(|it| !drains.contains(it));
        let changed = changed.chain(drains.iter().filter(|it| !old.contains(it)));
        let gateways = Vec::from_iter(changed.map(|it| it.gateway));
        let routes: HashSet<IpNet> = drains.iter().filter_map(|it| it.route).collect();
        self.groups.resources.drains.set(drains);

        let adjacencies = &self.groups.resources.adjacencies;
        let tables = gateways
            .into_iter()
            .flat_map(|it| adjacencies.tables_via(it));
        self.groups.resettle(tables.collect());
        // A route with a drain of its own needs a table of its own.
        let old = std::mem::replace(&mut self.groups.policies.drained_routes, routes.clone());
        let mut result = Ok(());
        for &prefix in old.symmetric_difference(&routes) {
            for key in self.routes_to_exactly(prefix) {
                result = result.and(self.routes.follow_policy(&mut self.groups, &key.into()));
            }
        }
        self.commit();
        result
    }

    pub fn drain_progress(&self, drain: &Drain) -> DrainView {
        let adjacencies = &self.groups.resources.adjacencies;
        let mut view = DrainView {
            is_empty: true,
            ..DrainView::default()
        };
        for key in adjacencies.tables_via(drain.gateway) {
            let table = &self.groups.tables[key];
            if drain
                .route
                .is_some_and(|it| table.header.policy.route() != Some(it))
                || self.groups.route_count(table) == 0
            {
                continue;
            }
            let members = table.members.iter().zip(table.learning_from());
            for (member, learning) in
                members.filter(|it| drain.names(&it.0.next_hop, &adjacencies.names))
            {
                view.tables += 1;
                view.last_member_in += u64::from(member.serves);
                if member.serves && view.last_member_of.is_none() {
                    view.last_member_of = self.sample_route(&self.table_view(table));
                }
                view.without_handover += u64::from(!table.hands_over() && !member.serves);
                view.held += u64::from(member.held);
                view.learning += u64::from(learning);
                view.pins += u64::from(member.pins.unwrap_or(0));
                view.is_empty &= !member.has_flows();
            }
        }
        view
    }
}
