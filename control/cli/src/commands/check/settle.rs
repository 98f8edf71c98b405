//! Telling a lasting difference from an update that is still in flight.

use std::time::{Duration, Instant};

use holdfast_fpm::RouteKey;
use smart_default::SmartDefault;

use super::dataplane::{Comparison, Difference};
use super::scope::Scope;
use crate::error::Result;

const PAUSE: Duration = Duration::from_millis(100);
/// A difference is lasting once this many more comparisons have found it, over at least this long.
const STEADY_LOOKS: u32 = 3;
const STEADY_TIME: Duration = Duration::from_secs(1);
/// How long to keep comparing tables that keep changing.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Outcome {
    pub compared: u64,
    /// Routes that differed in every comparison, but were still changing in the dataplane.
    pub changing: usize,
    /// In order of key.
    pub differences: Vec<(RouteKey, Difference)>,
}

#[derive(SmartDefault)]
struct Stability {
    #[default(Instant::now())]
    since: Instant,
    looks: u32,
}

impl Stability {
    fn is_steady(&self) -> bool {
        self.looks >= STEADY_LOOKS && self.since.elapsed() >= STEADY_TIME
    }
}

/// Compares everything once, and then only what differs. A route that agrees once is cleared.
pub fn settle(
    scope: &Scope,
    mut look: impl FnMut(&Scope) -> Result<Comparison>,
) -> Result<Outcome> {
    let first = look(scope)?;
    let suspect = |(key, difference)| (key, difference, Stability::default());
    let mut suspects: Vec<_> = first.differences.into_iter().map(suspect).collect();
    // While a backlog drains, a route far back in it looks stable although it is in flight.
    let mut all = Stability::default();
    let (started, mut looks) = (Instant::now(), 0);
    while !suspects.is_empty()
        && !all.is_steady()
        && (looks < STEADY_LOOKS || started.elapsed() < PATIENCE)
    {
        std::thread::sleep(PAUSE);
        let mut again = look(&Scope::of(suspects.iter().map(|it| it.0).collect()))?;
        let mut has_moved = false;
        suspects.retain_mut(|(key, before, ours)| {
            let now = again.differences.remove(key);
            has_moved |= now.as_ref() != Some(before);
            let Some(now) = now else { return false };
            match now.ours == before.ours {
                true => ours.looks += 1,
                false => *ours = Stability::default(),
            }
            *before = now;
            true
        });
        looks += 1;
        match has_moved {
            true => all = Stability::default(),
            false => all.looks += 1,
        }
    }
    let unsettled = suspects.len();
    let lasting = suspects.into_iter().filter(|it| it.2.is_steady());
    let mut differences: Vec<_> = lasting.map(|(key, it, _)| (key, it)).collect();
    differences.sort_unstable_by_key(|it| it.0);
    Ok(Outcome {
        compared: first.compared,
        changing: unsettled - differences.len(),
        differences,
    })
}

#[cfg(test)]
mod tests {
    use super::super::forwarding::Fault;
    use super::*;

    #[test]
    fn a_backlog_is_followed_to_its_end_and_what_stays_is_reported() {
        let key = |n: u8| RouteKey::main(format!("203.0.113.{n}/32").parse().unwrap());
        let missing = Difference {
            fault: Fault::Missing,
            ours: None,
            theirs: None,
        };
        // One route arrives with each comparison, for longer than it takes to count as stable.
        let mut arrived = 0;
        let outcome = settle(&Scope::default(), |scope| {
            arrived += 1;
            let waiting = (arrived..15).chain([99]).map(key);
            let waiting = waiting.filter(|key| scope.covers(key));
            Ok(Comparison {
                compared: 100,
                differences: waiting.map(|key| (key, missing.clone())).collect(),
            })
        });
        assert_eq!(outcome.unwrap().differences, [(key(99), missing)]);
    }
}
