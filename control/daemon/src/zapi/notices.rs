//! Telling a daemon what became of its routes.

use std::collections::VecDeque;

use foldhash::HashMap;
use holdfast_rib_core::{Prefix, Rib};
use holdfast_zapi::{Event, RouteNotice, RouteOutcome, Safi, VrfId};

use super::origins::Origins;
use super::outbox::Outbox;

/// Beyond this many due, the client's requests wait.
const MAX_DUE: usize = 1 << 18;

struct RouteStatus {
    vrf: VrfId,
    told: Option<RouteOutcome>,
    is_due: bool,
}

#[derive(Default)]
pub struct Notices {
    wanted: bool,
    entries: HashMap<Prefix, RouteStatus>,
    due: VecDeque<Prefix>,
}

impl Notices {
    pub fn set_wanted(&mut self, wanted: bool) {
        if wanted != self.wanted {
            *self = Self {
                wanted,
                ..Self::default()
            };
        }
    }

    pub fn is_wanted(&self) -> bool {
        self.wanted
    }

    pub fn is_congested(&self) -> bool {
        self.due.len() > MAX_DUE
    }

    /// A request is always answered, even if that repeats the last notice.
    pub fn expect(&mut self, vrf: VrfId, prefix: Prefix) {
        if self.wanted {
            let (told, is_due) = (None, true);
            let old = self
                .entries
                .insert(prefix, RouteStatus { vrf, told, is_due });
            if !old.is_some_and(|it| it.is_due) {
                self.due.push_back(prefix);
            }
        }
    }

    pub fn refuse(&mut self, vrf: VrfId, prefix: Prefix, outbox: &mut Outbox) {
        if self.wanted {
            self.entries.remove(&prefix);
            outbox.send(vrf, &notice(prefix, RouteOutcome::InstallFailed));
        }
    }

    pub fn forget(&mut self, vrf: VrfId) {
        self.entries.retain(|_, it| it.vrf != vrf);
    }

    pub fn touch(&mut self, prefix: &Prefix) {
        if let Some(entry) = self.entries.get_mut(prefix)
            && !std::mem::replace(&mut entry.is_due, true)
        {
            self.due.push_back(*prefix);
        }
    }

    pub fn touch_all(&mut self) {
        self.entries.values_mut().for_each(|it| it.is_due = true);
        self.due = self.entries.keys().copied().collect();
    }

    pub fn write(&mut self, rib: &Rib, own: &Origins, awaits_offload: bool, outbox: &mut Outbox) {
        while outbox.has_room()
            && let Some(prefix) = self.due.pop_front()
        {
            let Some(entry) = self.entries.get_mut(&prefix) else {
                continue;
            };
            entry.is_due = false;
            let Some(outcome) = outcome(prefix, rib, own, awaits_offload) else {
                continue;
            };
            if entry.told.replace(outcome) != Some(outcome) {
                outbox.send(entry.vrf, &notice(prefix, outcome));
            }
            if outcome == RouteOutcome::Removed {
                self.entries.remove(&prefix);
            }
        }
    }
}

/// `None` while the dataplane has not answered.
fn outcome(prefix: Prefix, rib: &Rib, own: &Origins, awaits_offload: bool) -> Option<RouteOutcome> {
    let Some(destination) = rib.destination(prefix) else {
        return Some(RouteOutcome::Removed);
    };
    let routes = destination.routes().filter(|it| own.owns(it.origin));
    let states = routes.map(|it| {
        (
            it.selected,
            !it.group.paths.is_empty() || it.group.discard.is_some(),
        )
    });
    let marks = destination.marks;
    Some(match states.max() {
        None => RouteOutcome::Removed,
        Some((true, _)) if marks.offload_failed => RouteOutcome::InstallFailed,
        Some((true, _)) if awaits_offload && !marks.offloaded && !prefix.multicast => return None,
        Some((true, _)) => RouteOutcome::Installed,
        Some((false, true)) => RouteOutcome::BetterRouteWon,
        Some((false, false)) => RouteOutcome::InstallFailed,
    })
}

fn notice(Prefix { multicast, key }: Prefix, outcome: RouteOutcome) -> Event {
    Event::RouteNotice(RouteNotice {
        outcome,
        prefix: key.destination,
        source: key.source.map(Into::into),
        table: key.table,
        afi: key.family().into(),
        safi: if multicast {
            Safi::Multicast
        } else {
            Safi::Unicast
        },
    })
}
