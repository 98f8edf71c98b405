//! The packet path, the same for both port kinds.
//!
//! Every queue belongs to one worker. A worker has a [`Lane`] for each kind in use; within a lane
//! buffers pass from port to port as they are, and between lanes frames are copied.

pub(crate) mod assign;
pub(crate) mod driver;
mod express;
pub(crate) mod handoff;
pub(crate) mod lane;
mod output;
mod reshape;
pub(crate) mod roster;

use std::time::Duration;

use self::assign::Crew;
use self::driver::Driver;
use self::handoff::Sleeper;
use self::lane::Lane;
use self::output::CopySink;
#[cfg(feature = "dpdk")]
use crate::dpdk::Dpdk;
use crate::xdp::Xdp;
use crate::{Edits, Egress, PortId, Queues};

/// Stands in for the type of a lane that is never made.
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
    xdp: Option<Lane<Xdp>>,
    dpdk: Option<Lane<Dpdk>>,
    /// None if the worker never sleeps.
    sleeper: Option<Sleeper>,
}

impl WorkerQueues {
    /// Each list of lanes has one for each worker, or none at all.
    pub(crate) fn for_crew(
        crew: Crew,
        xdp: Vec<Lane<Xdp>>,
        dpdk: Vec<Lane<Dpdk>>,
        busy_poll: bool,
    ) -> Vec<Self> {
        let (mut xdp, mut dpdk) = (xdp.into_iter(), dpdk.into_iter());
        let workers = crew.doorbells.into_iter().map(|doorbell| {
            let mut queues = Self {
                xdp: xdp.next(),
                dpdk: dpdk.next(),
                sleeper: (!busy_poll).then(|| Sleeper::new(doorbell, MAX_WATCHED)),
            };
            queues.watch_queues();
            queues
        });
        workers.collect()
    }

    #[cold]
    fn watch_queues(&mut self) {
        if let Some(sleeper) = &mut self.sleeper {
            let xdp = self.xdp.iter().flat_map(Lane::descriptors);
            sleeper.watch(xdp.chain(self.dpdk.iter().flat_map(Lane::descriptors)));
        }
    }
}

fn sink<D: Driver>(lane: &mut Option<Lane<D>>) -> Option<&mut dyn CopySink> {
    lane.as_mut().map(|lane| &mut lane.output as _)
}

impl Queues for WorkerQueues {
    #[inline]
    fn poll(
        &mut self,
        mut decide: impl FnMut(PortId, &mut [&mut [u8]], &mut [Egress], &mut Edits),
    ) -> usize {
        if self.xdp.as_mut().is_some_and(Lane::follow_roster)
            | self.dpdk.as_mut().is_some_and(Lane::follow_roster)
        {
            self.watch_queues();
        }
        let mut moved = 0;
        #[cfg(feature = "dpdk")]
        if let Some(lane) = &mut self.dpdk {
            crate::dpdk::register_thread();
            moved += lane.poll(sink(&mut self.xdp), &mut decide);
        }
        if let Some(lane) = &mut self.xdp {
            moved += lane.poll(sink(&mut self.dpdk), &mut decide);
        }
        moved
    }

    fn wait(&mut self, idle_rounds: u32) {
        let (Some(sleeper), Some(naps)) = (&mut self.sleeper, idle_rounds.checked_sub(SPIN_ROUNDS))
        else {
            return std::hint::spin_loop();
        };
        let must_poll = sleeper.overflowed
            || self.dpdk.iter().any(Lane::needs_polling)
            || self.xdp.iter().any(Lane::needs_polling);
        let limit = if must_poll {
            (SHORTEST_NAP * 2_u32.saturating_pow(naps / ROUNDS_PER_DOUBLING)).min(LONGEST_NAP)
        } else {
            LONGEST_SLEEP
        };
        sleeper.sleep(limit, || {
            self.xdp.iter().any(Lane::has_mail) || self.dpdk.iter().any(Lane::has_mail)
        });
    }
}
