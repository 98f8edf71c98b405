//! What the log says of drains and handovers.

use std::time::{Duration, Instant};

use foldhash::HashSet;
use holdfast_fib::{Drain, Fib};
use tracing::{info, warn};

const INTERVAL: Duration = Duration::from_secs(1);
/// A flood can stall handovers for as long as it lasts.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// Each looks at all the tables of its gateway.
const DRAINS_A_STEP: usize = 4;

/// In the words of the command.
pub fn spell_drain(drain: &Drain) -> String {
    let dev = drain.interface.as_ref().map(|it| format!(" dev {it}"));
    let route = drain.route.map(|it| format!(" route {it}"));
    let (dev, route) = (dev.unwrap_or_default(), route.unwrap_or_default());
    format!("via {}{dev}{route}", drain.gateway)
}

/// A count whose rise is warned of, at most once in [`WARNING_INTERVAL`].
#[derive(Default)]
struct Trouble {
    reported: u64,
    reported_at: Option<Instant>,
}

impl Trouble {
    /// The rise since the last warning, if another is due.
    fn rise(&mut self, count: u64, now: Instant) -> Option<u64> {
        let is_due = (self.reported_at).is_none_or(|at| now >= at + WARNING_INTERVAL);
        (count > self.reported && is_due).then(|| {
            self.reported_at = Some(now);
            count - std::mem::replace(&mut self.reported, count)
        })
    }
}

/// Tells the operator of members that have become empty, and of handovers in trouble.
#[derive(Default)]
pub struct HandoverLog {
    began_at: Option<Instant>,
    /// The drains that this round has yet to look at.
    unseen: Vec<Drain>,
    /// The drains whose member was last seen empty, as [`spell_drain`] has them.
    empty: HashSet<String>,
    stalls: Trouble,
    cut_short: Trouble,
    memory: Trouble,
}

impl HandoverLog {
    /// For the writer's upkeep.
    pub fn step(&mut self, fib: &Fib, now: Instant) {
        if self.unseen.is_empty() && self.began_at.is_none_or(|at| now >= at + INTERVAL) {
            self.began_at = Some(now);
            self.unseen = fib.drains().to_vec();
            self.warn_of_troubles(fib, now);
        }
        let rest = self.unseen.len().saturating_sub(DRAINS_A_STEP);
        for drain in self.unseen.split_off(rest) {
            if fib.drains().contains(&drain) {
                self.note(&drain, fib.drain_progress(&drain).is_empty);
            }
        }
    }

    /// Requests call this too, so that the log has whatever a client has been told.
    pub fn note(&mut self, drain: &Drain, is_empty: bool) {
        let name = spell_drain(drain);
        if !is_empty {
            self.empty.remove(&name);
        } else if self.empty.insert(name.clone()) {
            info!("drain {name}: the member is empty");
        }
    }

    fn warn_of_troubles(&mut self, fib: &Fib, now: Instant) {
        let totals = fib.handover_totals();
        if let Some(buckets) = self.stalls.rise(totals.stalls, now) {
            warn!(
                "the handover of {buckets} buckets has stalled, so their new flows stay with the \
                 previous member; {} of {} pins are in use; look for a flood, or raise [limits] pins",
                totals.pins, totals.pin_room
            );
        }
        if let Some(buckets) = self.cut_short.rise(totals.cut_short, now) {
            warn!(
                "the unbalanced timer has cut the stalled handover of {buckets} buckets short, \
                 which moves their flows that have no pin; raise [limits] pins or unbalanced-timer"
            );
        }
        if self.memory.rise(totals.pin_memory_failures, now).is_some() {
            warn!("there is no memory for more pins; free some, or space in the run directory");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_trouble_is_warned_of_once_a_minute_with_all_that_it_has_risen_by() {
        let (mut trouble, start) = (Trouble::default(), Instant::now());
        let mut rise = |count, seconds| trouble.rise(count, start + Duration::from_secs(seconds));
        let rises = [
            rise(0, 0),
            rise(3, 1),
            rise(5, 2),
            rise(9, 61),
            rise(9, 200),
        ];
        assert_eq!(rises, [None, Some(3), None, Some(6), None]);
    }
}
