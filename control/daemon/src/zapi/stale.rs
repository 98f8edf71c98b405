//! The routes of clients that have gone, for as long as they asked that these be kept.

use std::collections::BTreeMap;
use std::time::Instant;

use foldhash::HashMap;
use holdfast_fpm::NexthopId;
use holdfast_rib_core::{Origin, Prefix, Rib};

use super::routes::group_name;

#[derive(Default)]
pub struct Stale {
    routes: HashMap<(Prefix, Origin), Instant>,
    groups: BTreeMap<NexthopId, Instant>,
    /// No route expires before this.
    earliest: Option<Instant>,
}

impl Stale {
    /// A second disconnection does not extend the life of routes that are already stale.
    pub fn keep(&mut self, prefix: Prefix, origin: Origin, until: Instant) {
        self.routes.entry((prefix, origin)).or_insert(until);
        self.earliest = Some(self.earliest.map_or(until, |it| it.min(until)));
    }

    pub fn keep_group(&mut self, id: NexthopId, until: Instant) {
        self.groups.insert(id, until);
    }

    pub fn refresh(&mut self, prefix: Prefix, origin: Origin) {
        if !self.routes.is_empty() {
            self.routes.remove(&(prefix, origin));
        }
    }

    pub fn refresh_group(&mut self, id: NexthopId) {
        self.groups.remove(&id);
    }

    pub fn count(&self) -> usize {
        self.routes.len()
    }

    pub fn sweep(&mut self, rib: &mut Rib, is_due: impl Fn(Prefix, Origin, Instant) -> bool) {
        let due =
            (self.routes).extract_if(|&(prefix, origin), until| is_due(prefix, origin, *until));
        for ((prefix, origin), _) in due {
            rib.withdraw(prefix, origin);
        }
        self.routes.shrink_to_fit();
        self.earliest = self.routes.values().copied().min();
    }

    /// Returns whether any route was withdrawn.
    pub fn expire(&mut self, rib: &mut Rib, now: Instant) -> bool {
        let before = self.count() + self.groups.len();
        if self.earliest.is_some_and(|it| it <= now) {
            self.sweep(rib, |_, _, until| until <= now);
        }
        (self.groups).retain(|&id, until| *until > now || !rib.withdraw_group(&group_name(id)));
        self.count() + self.groups.len() < before
    }
}
