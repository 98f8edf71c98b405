//! Linux's ARP and ND entries, and the judgement of when a neighbour has failed.
//!
//! A failed gateway loses its buckets, so the judgement must not flicker. A neighbour stays failed
//! while Linux retries it or drops its entry, until it answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use holdfast_fib::{Neighbour, NeighbourKey};
use holdfast_fpm::IfIndex;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

/// `ip neigh del` and `flush` fail an entry just before they remove it, which is no failure.
const DELETION_GRACE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Default)]
pub struct Entry {
    /// `None` if Linux has dropped the entry. It stays here while it is in use.
    pub state: Option<NeighbourState>,
    pub flags: NeighbourFlags,
    pub judged: Option<Neighbour>,
}

#[derive(Default)]
pub struct Neighbours {
    all: BTreeMap<NeighbourKey, Entry>,
    unheard: BTreeSet<NeighbourKey>,
    /// Failed by request, and judged so at this time unless it is deleted first.
    doubts: BTreeMap<NeighbourKey, Instant>,
    changed: BTreeSet<NeighbourKey>,
}

fn key_of(message: &NeighbourMessage) -> Option<NeighbourKey> {
    if message.header.flags.contains(NeighbourFlags::Proxy) {
        return None;
    }
    let address = message
        .attributes
        .iter()
        .find_map(|attribute| match *attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => Some(it.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(it)) => Some(it.into()),
            _ => None,
        })?;
    Some(NeighbourKey::new(IfIndex(message.header.ifindex), address))
}

fn mac_of(message: &NeighbourMessage) -> Option<[u8; 6]> {
    message
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac[..].try_into().ok(),
            _ => None,
        })
}

impl Neighbours {
    pub fn iter(&self) -> impl Iterator<Item = (NeighbourKey, Entry)> {
        self.all.iter().map(|(&key, &entry)| (key, entry))
    }

    pub fn mac(&self, key: NeighbourKey) -> Option<[u8; 6]> {
        match self.all.get(&key)?.judged? {
            Neighbour::Known(mac) => Some(mac),
            Neighbour::Failed => None,
        }
    }

    /// Asking Linux to use any other entry would take it from whoever set it.
    pub(super) fn is_dynamic(&self, key: NeighbourKey) -> bool {
        self.all.get(&key).is_none_or(|entry| {
            !matches!(
                entry.state,
                Some(NeighbourState::Permanent | NeighbourState::Noarp)
            ) && !entry.flags.contains(NeighbourFlags::ExtLearned)
        })
    }

    /// The neighbours that Linux is not sure of, and will not probe by itself.
    pub(super) fn doubtful(&self) -> Vec<NeighbourKey> {
        use NeighbourState::{Failed, Stale};
        let doubtful = self
            .iter()
            .filter(|(_, it)| matches!(it.state, None | Some(Stale | Failed)));
        doubtful.map(|(key, _)| key).collect()
    }

    pub(super) fn set(&mut self, message: &NeighbourMessage, by_request: bool, now: Instant) {
        let Some(key) = key_of(message) else { return };
        self.unheard.remove(&key);
        self.doubts.remove(&key);
        let entry = self.all.entry(key).or_default();
        (entry.state, entry.flags) = (Some(message.header.state), message.header.flags);
        match (message.header.state, mac_of(message)) {
            (NeighbourState::Failed, _) if by_request => {
                self.doubts.insert(key, now + DELETION_GRACE);
            }
            (NeighbourState::Failed, _) => self.judge(key, Neighbour::Failed),
            (NeighbourState::Incomplete | NeighbourState::None, _) | (_, None) => {
                self.lose_mac(key)
            }
            (_, Some(mac)) => self.judge(key, Neighbour::Known(mac)),
        }
    }

    pub(super) fn delete(&mut self, message: &NeighbourMessage) {
        key_of(message)
            .into_iter()
            .for_each(|key| self.drop_entry(key));
    }

    fn drop_entry(&mut self, key: NeighbourKey) {
        self.doubts.remove(&key);
        if let Some(entry) = self.all.get_mut(&key) {
            (entry.state, entry.flags) = (None, NeighbourFlags::empty());
            self.lose_mac(key);
        }
    }

    fn judge(&mut self, key: NeighbourKey, judgement: Neighbour) {
        if self.all.entry(key).or_default().judged.replace(judgement) != Some(judgement) {
            self.changed.insert(key);
        }
    }

    fn lose_mac(&mut self, key: NeighbourKey) {
        let judged = &mut self.all.entry(key).or_default().judged;
        if judged.take_if(|it| *it != Neighbour::Failed).is_some() {
            self.changed.insert(key);
        }
    }

    /// Lets go of a neighbour that is not in use, if Linux has too.
    pub(super) fn forget(&mut self, key: NeighbourKey) {
        if self
            .all
            .get(&key)
            .is_some_and(|entry| entry.state.is_none())
        {
            self.all.remove(&key);
            self.changed.insert(key);
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.doubts.values().min().copied()
    }

    pub(super) fn expire_doubts(&mut self, now: Instant) {
        let due = self.doubts.iter().filter(|&(_, &deadline)| deadline <= now);
        for key in due.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.doubts.remove(&key);
            self.judge(key, Neighbour::Failed);
        }
    }

    pub(super) fn take_changes(&mut self) -> Vec<(NeighbourKey, Option<Neighbour>)> {
        let judged = |key| (key, self.all.get(&key).and_then(|entry| entry.judged));
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(judged)
            .collect()
    }

    pub(super) fn mark(&mut self) {
        self.unheard = self.all.keys().copied().collect();
    }

    pub(super) fn sweep(&mut self) {
        std::mem::take(&mut self.unheard)
            .into_iter()
            .for_each(|key| self.drop_entry(key));
    }
}
