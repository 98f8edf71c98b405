//! The thread that serves every TAP, so that no worker makes their system calls.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::driver::Dpdk;
use super::stand_in::{Settings, StandIn};
use crate::worker::handoff::{Doorbell, Sleeper};
use crate::{PortError, PortId};

/// How often the devices are asked for their carrier.
const CARRIER_INTERVAL: Duration = Duration::from_millis(50);

/// The TAP thread holds the lock for one round at a time. No worker takes it.
pub(super) type StandIns = Arc<BTreeMap<PortId, Mutex<StandIn>>>;

#[derive(Default)]
struct Orders {
    /// Only the latest for each port, so the queue is bounded.
    settings: BTreeMap<PortId, Settings>,
    stop: bool,
}

/// Stops the thread when dropped, which closes the TAPs.
pub(super) struct TapThread {
    stand_ins: StandIns,
    orders: Arc<Mutex<Orders>>,
    doorbell: Arc<Doorbell>,
    thread: Option<JoinHandle<()>>,
}

impl TapThread {
    pub fn spawn(stand_ins: StandIns, driver: Dpdk, doorbell: Arc<Doorbell>) -> io::Result<Self> {
        let orders = Arc::<Mutex<Orders>>::default();
        let sleeper = Sleeper::new(doorbell.clone(), stand_ins.len());
        let thread = std::thread::Builder::new()
            .name("holdfast-tap".into())
            .spawn({
                let (orders, stand_ins) = (orders.clone(), stand_ins.clone());
                move || serve(&stand_ins, driver, sleeper, &orders)
            })?;
        Ok(Self {
            stand_ins,
            orders,
            doorbell,
            thread: Some(thread),
        })
    }

    /// Makes the TAP of a `dpdk` port again if need be, and returns its index.
    pub fn restore_tap(&self, port: PortId) -> Result<u32, PortError> {
        let mut stand_in = self.stand_ins[&port].lock();
        let old_index = stand_in.ifindex();
        let index = stand_in.restore_tap();
        if stand_in.ifindex() != old_index {
            // They were the old TAP's.
            self.orders.lock().settings.remove(&port);
        }
        self.doorbell.ring();
        index
    }

    pub fn apply(&self, port: PortId, settings: Settings) {
        if self.stand_ins.contains_key(&port) {
            self.orders.lock().settings.insert(port, settings);
            self.doorbell.ring();
        }
    }
}

impl Drop for TapThread {
    fn drop(&mut self) {
        self.orders.lock().stop = true;
        self.doorbell.ring();
        if let Some(thread) = self.thread.take() {
            // A panic has been reported already.
            let _ = thread.join();
        }
    }
}

fn serve(stand_ins: &StandIns, mut driver: Dpdk, mut sleeper: Sleeper, orders: &Mutex<Orders>) {
    let mut scratch = vec![0; 1 << 16];
    let mut next_check = Instant::now();
    while !orders.lock().stop {
        let now = Instant::now();
        let is_check_due = now >= next_check;
        if is_check_due {
            next_check = now + CARRIER_INTERVAL;
        }
        sleeper.watch(stand_ins.iter().map(|(port, stand_in)| {
            let mut stand_in = stand_in.lock();
            stand_in.close_replaced_tap();
            let settings = orders.lock().settings.remove(port);
            match settings {
                Some(settings) => stand_in.follow_tap(settings),
                None if is_check_due => stand_in.follow_device(),
                None => {}
            }
            stand_in.write_to_kernel(&mut driver);
            stand_in.read_from_kernel(&mut driver, &mut scratch);
            stand_in.descriptor()
        }));
        sleeper.sleep(next_check - now, || {
            stand_ins
                .values()
                .any(|stand_in| stand_in.lock().has_mail())
                || {
                    let orders = orders.lock();
                    orders.stop || !orders.settings.is_empty()
                }
        });
    }
}
