//! One worker's queues on the ports of both kinds, and when it sleeps.

use std::time::Duration;

#[cfg(feature = "dpdk")]
use crate::dpdk::Dpdk;
use crate::worker::assign::Workers;
use crate::worker::driver::Driver;
use crate::worker::handoff::Sleeper;
use crate::worker::output::CopySink;
use crate::worker::poller::Poller;
use crate::xdp::Xdp;
use crate::{Egress, Frame, PortId, Queues};

/// Stands in for the type of a poller that is never made.
#[cfg(not(feature = "dpdk"))]
type Dpdk = Xdp;

/// Idle rounds before the first sleep. More would only delay a receive thread on the same CPU.
const SPIN_ROUNDS: u32 = 4;
/// The longest sleep, which is how long a request to stop can go unseen.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// A queue that cannot wake us is polled between naps, which double every few rounds. A frame then
/// waits for about a twentieth of the silence before it.
const SHORTEST_NAP: Duration = Duration::from_micros(25);
const ROUNDS_PER_DOUBLING: u32 = 16;
/// A wake-up costs up to 80 microseconds in a virtual machine, so an idle worker then uses about 1%.
const LONGEST_NAP: Duration = Duration::from_millis(10);

/// A worker with more receive queues than this takes naps too.
const MAX_WATCHED: usize = 1024;

/// One worker's share of the queues of every port.
pub struct WorkerQueues {
    xdp: Option<Poller<Xdp>>,
    dpdk: Option<Poller<Dpdk>>,
    /// None if the worker never sleeps.
    sleeper: Option<Sleeper>,
}

impl WorkerQueues {
    /// Each list of pollers has one for each worker, or none at all.
    pub(crate) fn for_workers(
        workers: Workers,
        xdp: Vec<Poller<Xdp>>,
        dpdk: Vec<Poller<Dpdk>>,
        busy_poll: bool,
    ) -> Vec<Self> {
        let (mut xdp, mut dpdk) = (xdp.into_iter(), dpdk.into_iter());
        let workers = workers.wakers.into_iter().map(|waker| {
            let mut queues = Self {
                xdp: xdp.next(),
                dpdk: dpdk.next(),
                sleeper: (!busy_poll).then(|| Sleeper::new(waker, MAX_WATCHED)),
            };
            queues.watch_queues();
            queues
        });
        workers.collect()
    }

    #[cold]
    fn watch_queues(&mut self) {
        if let Some(sleeper) = &mut self.sleeper {
            let xdp = self.xdp.iter().flat_map(Poller::descriptors);
            sleeper.watch(xdp.chain(self.dpdk.iter().flat_map(Poller::descriptors)));
        }
    }
}

fn sink<D: Driver>(poller: &mut Option<Poller<D>>) -> Option<&mut dyn CopySink> {
    poller.as_mut().map(|poller| &mut poller.output as _)
}

impl Queues for WorkerQueues {
    #[inline]
    fn poll(
        &mut self,
        mut decide: impl FnMut(PortId, &mut [Frame], &mut [Egress]) -> bool,
    ) -> usize {
        if self.xdp.as_mut().is_some_and(Poller::apply_queue_update)
            | self.dpdk.as_mut().is_some_and(Poller::apply_queue_update)
        {
            self.watch_queues();
        }
        let mut moved = 0;
        #[cfg(feature = "dpdk")]
        if let Some(poller) = &mut self.dpdk {
            crate::dpdk::register_thread();
            moved += poller.poll(sink(&mut self.xdp), &mut decide);
        }
        if let Some(poller) = &mut self.xdp {
            moved += poller.poll(sink(&mut self.dpdk), &mut decide);
        }
        moved
    }

    fn wait(&mut self, idle_rounds: u32) {
        let (Some(sleeper), Some(naps)) = (&mut self.sleeper, idle_rounds.checked_sub(SPIN_ROUNDS))
        else {
            return std::hint::spin_loop();
        };
        let must_poll = sleeper.overflowed
            || self.dpdk.iter().any(Poller::needs_polling)
            || self.xdp.iter().any(Poller::needs_polling);
        let limit = if must_poll {
            (SHORTEST_NAP * 2_u32.saturating_pow(naps / ROUNDS_PER_DOUBLING)).min(LONGEST_NAP)
        } else {
            LONGEST_SLEEP
        };
        sleeper.sleep(limit, || {
            self.xdp.iter().any(Poller::has_pending) || self.dpdk.iter().any(Poller::has_pending)
        });
    }
}
