//! Rate limits that workers can share, with no lock and in fixed memory.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::fast::RandomState;
use holdfast_fib::Time;

use crate::config::Rates;

const SECOND: u64 = 1_000_000_000;
/// Hosts that share a slot share its budget.
const HOST_SLOTS: usize = 4096;

/// Each budget is the time, in nanoseconds, at which it will be whole again.
pub struct Limiter {
    rates: Rates,
    total: AtomicU64,
    hosts: Vec<AtomicU64>,
    hasher: RandomState,
}

fn spend(budget: &AtomicU64, rate: u32, now: Time) -> bool {
    let now = now.0.as_nanos() as u64;
    let after = |whole_at: u64| {
        let cost = SECOND.checked_div(rate.into())?;
        Some(whole_at.max(now) + cost).filter(|&whole_at| whole_at <= now + SECOND)
    };
    budget.fetch_update(Relaxed, Relaxed, after).is_ok()
}

impl Limiter {
    pub fn new(rates: Rates) -> Self {
        Self {
            rates,
            total: AtomicU64::new(0),
            hosts: (0..HOST_SLOTS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::default(),
        }
    }

    /// A host that is over its own limit spends nothing of the total.
    pub fn allows(&self, host: IpAddr, now: Time) -> bool {
        let slot = &self.hosts[self.hasher.hash_one(host) as usize % HOST_SLOTS];
        spend(slot, self.rates.per_host, now) && spend(&self.total, self.rates.total, now)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn allowed(limiter: &Limiter, host: u8, millis: u64) -> usize {
        let now = Time(Duration::from_millis(millis));
        let tries = (0..1000).map(|_| limiter.allows([192, 0, 2, host].into(), now));
        tries.filter(|&allowed| allowed).count()
    }

    #[test]
    fn a_host_gets_a_burst_and_then_its_rate() {
        let limiter = Limiter::new(Rates {
            total: 100,
            per_host: 10,
        });
        assert_eq!(
            [0, 50, 500, 9000].map(|at| allowed(&limiter, 1, at)),
            [10, 0, 5, 10]
        );
    }

    #[test]
    fn many_hosts_get_the_total_and_a_rate_of_zero_allows_nothing() {
        for total in [0, 100] {
            let limiter = Limiter::new(Rates {
                total,
                per_host: 10,
            });
            let all: usize = (0..100).map(|host| allowed(&limiter, host, 0)).sum();
            assert_eq!(all, total as usize);
        }
    }
}
