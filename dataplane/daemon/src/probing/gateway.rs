//! Decides from one gateway's answers whether it has failed.
//!
//! It counts probes and not time, so a probe that was never sent is never held against the gateway.

use std::mem::{replace, take};
use std::time::Duration;

use super::losses::Reading;

/// The least time between two probes of one gateway, and so the time that each has for its answer.
pub const INTERVAL: Duration = Duration::from_millis(400);
/// So many unanswered probes in a row fail a gateway.
pub const MISSES: u8 = 5;
/// After so many, the whole link is asked.
const UNICAST_MISSES: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unchanged,
    Inconclusive,
    Failed,
}

#[derive(Default)]
pub struct Gateway {
    has_answered: bool,
    is_awaited: bool,
    misses: u8,
    /// As of the last probe that went unanswered.
    losses: Option<Reading>,
}

impl Gateway {
    pub fn has_answered(&self) -> bool {
        self.has_answered
    }

    pub fn is_silent(&self) -> bool {
        self.misses == MISSES
    }

    pub fn is_in_doubt(&self) -> bool {
        self.misses >= UNICAST_MISSES
    }

    pub fn probed(&mut self) {
        self.is_awaited = true;
    }

    /// Returns whether it had failed.
    pub fn answered(&mut self) -> bool {
        let alive = Self {
            has_answered: true,
            ..Self::default()
        };
        replace(self, alive).is_silent()
    }

    /// For a gateway that cannot be probed now, as when its link is down. If it has failed, it stays so.
    pub fn pause(&mut self) {
        (self.is_awaited, self.losses) = (false, None);
        if !self.is_silent() {
            self.misses = 0;
        }
    }

    /// For when the last probe's time is up. A static neighbour need not speak ARP or ND at all, so
    /// its silence counts only once it has answered.
    pub fn judge(&mut self, is_dynamic: bool, read_losses: impl FnOnce() -> Reading) -> Verdict {
        if !take(&mut self.is_awaited) || self.is_silent() || !(is_dynamic || self.has_answered) {
            return Verdict::Unchanged;
        }
        let now = read_losses();
        if (self.losses.replace(now)).is_some_and(|before| !now.is_clean_since(before)) {
            return Verdict::Inconclusive;
        }
        self.misses += 1;
        match self.is_silent() {
            true => Verdict::Failed,
            false => Verdict::Unchanged,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn miss(
        gateway: &mut Gateway,
        is_dynamic: bool,
        lost: u64,
        relayed: Option<[u64; 2]>,
    ) -> Verdict {
        gateway.probed();
        gateway.judge(is_dynamic, || Reading {
            lost,
            relayed,
            ..Reading::default()
        })
    }

    fn misses_to_fail(gateway: &mut Gateway, is_dynamic: bool) -> Option<u8> {
        (1..100).find(|_| miss(gateway, is_dynamic, 0, None) == Verdict::Failed)
    }

    #[test]
    fn only_misses_in_a_row_fail_it() {
        let mut gateway = Gateway::default();
        for interrupt in [Gateway::pause, |it: &mut Gateway| assert!(!it.answered())] {
            for _ in 1..MISSES {
                assert_eq!(miss(&mut gateway, true, 0, None), Verdict::Unchanged);
            }
            interrupt(&mut gateway);
        }
        assert_eq!(misses_to_fail(&mut gateway, true), Some(MISSES));
        gateway.pause();
        assert!(gateway.answered());
    }

    #[test]
    fn a_static_neighbour_must_have_answered_once() {
        let mut gateway = Gateway::default();
        assert_eq!(misses_to_fail(&mut gateway, false), None);
        gateway.answered();
        assert_eq!(misses_to_fail(&mut gateway, false), Some(MISSES));
    }

    #[test]
    fn the_routers_own_losses_and_stalls_fail_nobody() {
        let troubles: [fn(u64) -> _; 3] = [
            |turn| (turn, None),
            |turn| (0, Some([0, turn])),
            |turn| (0, Some([turn, 0])),
        ];
        for trouble in troubles {
            let mut gateway = Gateway::default();
            for (lost, relayed) in (0..100).map(trouble) {
                assert_ne!(miss(&mut gateway, true, lost, relayed), Verdict::Failed);
            }
        }
    }
}
