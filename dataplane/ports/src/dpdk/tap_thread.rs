//! The thread that serves every TAP, so that no worker makes their system calls.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::driver::Dpdk;
use super::tap_pair::{Settings, TapPair};
use crate::worker::handoff::{Sleeper, Waker};
use crate::{PortError, PortId};

/// How often the devices are asked for their carrier.
const CARRIER_INTERVAL: Duration = Duration::from_millis(50);

/// The TAP thread holds the lock for one round at a time. No worker takes it.
pub(super) type TapPairs = Arc<BTreeMap<PortId, Mutex<TapPair>>>;

#[derive(Default)]
struct Requests {
    /// Only the latest for each port, so the queue is bounded.
    settings: BTreeMap<PortId, Settings>,
    stop: bool,
}

/// Stops the thread when dropped, which closes the TAPs.
pub(super) struct TapThread {
    /// First, so that the devices are closed here, after the thread has ended.
    _thread: jod_thread::JoinHandle,
    tap_pairs: TapPairs,
    requests: Arc<Mutex<Requests>>,
    waker: Arc<Waker>,
}

impl TapThread {
    pub fn spawn(tap_pairs: TapPairs, driver: Dpdk, waker: Arc<Waker>) -> io::Result<Self> {
        let requests = Arc::<Mutex<Requests>>::default();
        let sleeper = Sleeper::new(waker.clone(), tap_pairs.len());
        let thread = jod_thread::Builder::new()
            .name("holdfast-tap".into())
            .spawn({
                let (requests, tap_pairs) = (requests.clone(), tap_pairs.clone());
                move || serve(&tap_pairs, driver, sleeper, &requests)
            })?;
        Ok(Self {
            tap_pairs,
            requests,
            waker,
            _thread: thread,
        })
    }

    /// Makes the TAP of a `dpdk` port again if need be, and returns its index.
    pub fn restore_tap(&self, port: PortId) -> Result<u32, PortError> {
        let mut tap_pair = self.tap_pairs[&port].lock();
        let old_index = tap_pair.ifindex();
        let index = tap_pair.restore_tap();
        if tap_pair.ifindex() != old_index {
            // Any settings that still wait were read from the old TAP.
            self.requests.lock().settings.remove(&port);
        }
        self.waker.wake();
        index
    }

    pub fn apply(&self, port: PortId, settings: Settings) {
        if self.tap_pairs.contains_key(&port) {
            self.requests.lock().settings.insert(port, settings);
            self.waker.wake();
        }
    }
}

impl Drop for TapThread {
    fn drop(&mut self) {
        self.requests.lock().stop = true;
        self.waker.wake();
    }
}

fn serve(tap_pairs: &TapPairs, mut driver: Dpdk, mut sleeper: Sleeper, requests: &Mutex<Requests>) {
    let mut scratch = vec![0; 1 << 16];
    let mut next_check = Instant::now();
    while !requests.lock().stop {
        let now = Instant::now();
        let is_check_due = now >= next_check;
        if is_check_due {
            next_check = now + CARRIER_INTERVAL;
        }
        sleeper.watch(tap_pairs.iter().map(|(port, tap_pair)| {
            let mut tap_pair = tap_pair.lock();
            tap_pair.close_replaced_tap();
            let settings = requests.lock().settings.remove(port);
            match settings {
                Some(settings) => tap_pair.follow_tap(settings),
                None if is_check_due => tap_pair.follow_device(),
                None => {}
            }
            tap_pair.write_to_kernel(&mut driver);
            tap_pair.read_from_kernel(&mut driver, &mut scratch);
            tap_pair.descriptor()
        }));
        sleeper.sleep(next_check - now, || {
            tap_pairs
                .values()
                .any(|tap_pair| tap_pair.lock().has_pending())
                || {
                    let requests = requests.lock();
                    requests.stop || !requests.settings.is_empty()
                }
        });
    }
}
