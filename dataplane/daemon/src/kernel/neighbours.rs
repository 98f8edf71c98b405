//! Decides from Linux's ARP and ND entries which neighbours are resolved, and which have failed.
//!
//! A failed gateway loses its buckets, so the answer must not flicker. A neighbour stays failed
//! while Linux retries it or drops its entry, until it answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use holdfast_fib::{Neighbour, NeighbourKey};
use holdfast_linux::KernelNeighbour;
use netlink_packet_route::neighbour::NeighbourState;

/// `ip neigh del` and `flush` fail an entry just before they remove it, which is no failure.
const DELETION_GRACE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Neighbours {
    /// `None` is unresolved. One that Linux has dropped stays here while it is in use.
    states: BTreeMap<NeighbourKey, Option<Neighbour>>,
    /// A process has failed these. Each counts as failed at its time, unless it is deleted first.
    pending_failures: BTreeMap<NeighbourKey, Instant>,
    /// These answer no probe, so the tables have them as failed. The slow path still sends to them.
    silent: BTreeSet<NeighbourKey>,
    changed: BTreeSet<NeighbourKey>,
}

impl Neighbours {
    pub fn mac(&self, key: NeighbourKey) -> Option<[u8; 6]> {
        match (*self.states.get(&key)?)? {
            Neighbour::Known(mac) => Some(mac),
            Neighbour::Failed => None,
        }
    }

    /// Whether Linux has resolved it, or failed to.
    pub fn has_state(&self, key: NeighbourKey) -> bool {
        self.states.get(&key).is_some_and(Option::is_some)
    }

    pub(super) fn set_silent(&mut self, key: NeighbourKey, is_silent: bool) {
        match is_silent {
            true => self.silent.insert(key),
            false => self.silent.remove(&key),
        };
        self.changed.insert(key);
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = NeighbourKey> {
        self.states.keys().copied()
    }

    /// `entry` is `None` if Linux has dropped it.
    pub(super) fn update(
        &mut self,
        key: NeighbourKey,
        entry: Option<&KernelNeighbour>,
        by_request: bool,
        now: Instant,
    ) {
        self.pending_failures.remove(&key);
        let old = *self.states.entry(key).or_default();
        let new = match entry.map(|it| (it.state, it.mac)) {
            Some((NeighbourState::Failed, _)) if by_request => {
                self.pending_failures.insert(key, now + DELETION_GRACE);
                old
            }
            Some((NeighbourState::Failed, _)) => Some(Neighbour::Failed),
            None | Some((NeighbourState::Incomplete | NeighbourState::None, _) | (_, None)) => {
                old.filter(|&it| it == Neighbour::Failed)
            }
            Some((_, Some(mac))) => Some(Neighbour::Known(mac)),
        };
        self.set(key, new);
    }

    fn set(&mut self, key: NeighbourKey, state: Option<Neighbour>) {
        if self.states.insert(key, state).flatten() != state {
            self.changed.insert(key);
        }
    }

    pub(super) fn forget(&mut self, key: NeighbourKey) {
        self.changed.extend(self.states.remove(&key).map(|_| key));
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.pending_failures.values().min().copied()
    }

    pub(super) fn fail_overdue(&mut self, now: Instant) {
        let due = self.pending_failures.iter().filter(|&(_, &at)| at <= now);
        for key in due.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.pending_failures.remove(&key);
            self.set(key, Some(Neighbour::Failed));
        }
    }

    pub(super) fn take_changes(&mut self) -> Vec<(NeighbourKey, Option<Neighbour>)> {
        let changed = std::mem::take(&mut self.changed).into_iter();
        let state = |key| match self.silent.contains(&key) {
            true => (key, Some(Neighbour::Failed)),
            false => (key, self.states.get(&key).copied().flatten()),
        };
        changed.map(state).collect()
    }
}
