//! An agent's offloaded, trapped and failed marks on routes and buckets, and the offload replies
//! that they cause.

use std::collections::BTreeMap;

use foldhash::HashMap;
use holdfast_api::hardware::{Event, Mark, Numbered};
use holdfast_fib::{Changes, Destination, Fib, Outcome, RouteView};
use holdfast_fpm::{Offload, Protocol};

use super::describe::key_of;

/// Bounds the writer's time on one step of [`Marks::flush_step`].
const ROUTES_A_STEP: usize = 4096;

#[derive(Clone, Copy)]
struct VersionedMark {
    /// The sequence number of the event that carried the present version.
    since: u64,
    mark: Option<Mark>,
}

impl VersionedMark {
    const UNSENT: Self = Self::new(u64::MAX);

    const fn new(since: u64) -> Self {
        Self { since, mark: None }
    }

    /// Returns whether the mark is about the present version.
    fn set(&mut self, seq: u64, mark: Mark) -> bool {
        if seq >= self.since {
            self.mark = Some(mark);
        }
        seq >= self.since
    }
}

struct RouteState {
    slot: VersionedMark,
    /// For the reply. `None` if a mark causes none: no RIB sent the route, or software refused it.
    protocol: Option<Protocol>,
    /// `None` while the RIB waits.
    answered: Option<Offload>,
}

impl RouteState {
    fn new(route: &RouteView<Destination>) -> Self {
        let is_from_the_rib = route.own.is_none() && route.key.prefix().is_some();
        let forwards = route
            .spec
            .members
            .iter()
            .all(|it| it.next_hop.is_supported());
        Self {
            slot: VersionedMark::UNSENT,
            protocol: (is_from_the_rib && forwards).then_some(route.details.protocol),
            answered: Some(Offload::Done),
        }
    }

    /// The reply that is due, unless it repeats the last.
    fn answer(&mut self, mark: Mark) -> Option<(Protocol, Offload)> {
        let offload = match mark {
            Mark::Failed => Offload::Failed,
            _ => Offload::Done,
        };
        let is_news = self.answered.replace(offload) != Some(offload);
        Some((self.protocol.filter(|_| is_news)?, offload))
    }

    fn reply(&mut self, key: Destination, mark: Mark) -> Option<Outcome> {
        let answer = self.answer(mark)?;
        Some(Outcome::new(key.prefix()?, Some(answer)))
    }
}

#[derive(Default)]
pub struct Marks {
    /// A tree, since a hash table of a million would stall the writer when it grows.
    routes: BTreeMap<Destination, RouteState>,
    tables: HashMap<u64, Vec<VersionedMark>>,
}

impl Marks {
    pub fn route(&self, key: &Destination) -> Option<Mark> {
        self.routes.get(key)?.slot.mark
    }

    pub fn bucket(&self, table: u64, index: u32) -> Option<Mark> {
        self.tables.get(&table)?.get(index as usize)?.mark
    }

    /// A route that changes loses its mark, whether or not the agent keeps up.
    pub fn follow(&mut self, fib: &Fib, changes: &Changes) {
        for (key, _) in &changes.routes {
            match fib.route_for(*key) {
                Some(route) => self.state(*key, &route).slot = VersionedMark::UNSENT,
                None => self.forget(key),
            }
        }
    }

    fn state(&mut self, key: Destination, route: &RouteView<Destination>) -> &mut RouteState {
        self.routes
            .entry(key)
            .or_insert_with(|| RouteState::new(route))
    }

    pub fn forget(&mut self, key: &Destination) {
        self.routes.remove(key);
    }

    pub fn forget_buckets(&mut self) {
        self.tables.clear();
    }

    pub fn sent(&mut self, fib: &Fib, Numbered { seq, event }: &Numbered) {
        let fresh = VersionedMark::new(*seq);
        match event {
            Event::Route(route) => {
                if let Some(key) = key_of(route.to)
                    && let Some(route) = fib.route_for(key)
                {
                    self.state(key, &route).slot.since = *seq;
                }
            }
            Event::Table(table) => drop(
                self.tables
                    .insert(table.id, vec![fresh; table.buckets.len()]),
            ),
            Event::TableRemoved { id } => drop(self.tables.remove(id)),
            Event::Bucket(moved) => {
                if let Some(slots) = self.tables.get_mut(&moved.table) {
                    slots[moved.index as usize] = fresh;
                }
            }
            Event::Trap(trap) => {
                if let Some(slots) = self.tables.get_mut(&trap.table) {
                    (trap.buckets.iter()).for_each(|&index| slots[index as usize] = fresh);
                }
            }
            _ => {}
        }
    }

    /// Whether the route's mark, if it has one, allows this reply.
    pub fn allows(&self, reply: &Outcome) -> bool {
        let is_done = matches!(reply.result, Some((_, Offload::Done)));
        !is_done || self.route(&reply.key.into()) != Some(Mark::Failed)
    }

    /// Holds back a successful reply until the agent has marked the route.
    pub fn withhold(&mut self, outcome: &mut Outcome) {
        let Some(state) = self.routes.get_mut(&outcome.key.into()) else {
            return;
        };
        state.protocol = None;
        if let Some((protocol, Offload::Done)) = outcome.result {
            (state.protocol, state.answered) = (Some(protocol), None);
            outcome.result = state.slot.mark.and_then(|mark| state.answer(mark));
        }
    }

    /// Returns whether the mark is about the present version.
    pub fn mark_route(
        &mut self,
        key: Destination,
        seq: u64,
        mark: Mark,
        replies: &mut Vec<Outcome>,
    ) -> bool {
        let Some(state) = self.routes.get_mut(&key) else {
            return false;
        };
        let is_current = state.slot.set(seq, mark);
        if is_current {
            replies.extend(state.reply(key, mark));
        }
        is_current
    }

    /// Returns whether the mark is about the present version of them all.
    pub fn mark_buckets(
        &mut self,
        table: u64,
        buckets: Option<Vec<u32>>,
        seq: u64,
        mark: Mark,
    ) -> bool {
        let Some(slots) = self.tables.get_mut(&table) else {
            return false;
        };
        let mut all_current = true;
        for index in buckets.unwrap_or_else(|| (0..slots.len() as u32).collect()) {
            all_current &= slots
                .get_mut(index as usize)
                .is_some_and(|it| it.set(seq, mark));
        }
        all_current
    }

    /// Once the agent has gone, answers some routes as software does. Returns whether any remain.
    pub fn flush_step(&mut self, replies: &mut Vec<Outcome>) -> bool {
        for (key, mut state) in std::iter::from_fn(|| self.routes.pop_first()).take(ROUTES_A_STEP) {
            replies.extend(state.reply(key, Mark::Trapped));
        }
        !self.routes.is_empty()
    }
}
