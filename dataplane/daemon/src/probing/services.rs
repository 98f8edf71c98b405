//! Follows which gateways are members of multipath host routes.
//!
//! Finding them looks at every bucket table. So the writer does it between jobs, on wake-ups that it
//! has anyway, and rests for much longer than a search took.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use holdfast_fib::NeighbourKey;
use parking_lot::Mutex;

use crate::writer::{Tables, Writer};

const LEAST_REST: Duration = Duration::from_millis(250);
/// As a multiple of the time that the last search took.
const REST: u32 = 20;
/// The rest is so many times longer while the RIB is quiet. Only sweeps, retries, reloads and
/// drain timers change the members then.
const QUIET_REST: u32 = 40;

struct Search {
    ended: Instant,
    rest: Duration,
    applied_frames: u64,
    found: BTreeSet<NeighbourKey>,
}

impl Search {
    fn run(tables: &Tables) -> Self {
        let began = Instant::now();
        let found = tables.fib.service_gateways().into_iter().collect();
        Self {
            ended: Instant::now(),
            rest: LEAST_REST.max(began.elapsed() * REST),
            applied_frames: tables.applied_frames,
            found,
        }
    }

    fn is_outdated(&self, tables: &Tables) -> bool {
        let is_quiet = self.applied_frames == tables.applied_frames;
        self.ended.elapsed() >= self.rest * if is_quiet { QUIET_REST } else { 1 }
    }
}

#[derive(Default)]
pub struct Services {
    pub gateways: BTreeSet<NeighbourKey>,
    last: Arc<Mutex<Option<Search>>>,
}

impl Services {
    /// It misses nothing if it is cancelled.
    pub async fn wait_for_change(&mut self, writer: &Writer) {
        let (known, last, mut differs) = (self.gateways.clone(), Arc::clone(&self.last), None);
        let has_changed = move |tables: &Tables| {
            let mut last = last.lock();
            if last.take_if(|it| it.is_outdated(tables)).is_some() {
                differs = None;
            }
            let search = last.get_or_insert_with(|| Search::run(tables));
            *differs.get_or_insert_with(|| search.found != known)
        };
        writer.until_tables(has_changed).await;
        self.gateways = (self.last.lock().iter().flat_map(|it| &it.found).copied()).collect();
    }
}
