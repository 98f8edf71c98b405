//! The thread that serves every TAP, so that no worker makes their system calls.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::driver::Dpdk;
use super::stand_in::{Settings, StandIn};
use crate::PortId;
use crate::worker::handoff::{Doorbell, Sleeper};

/// How often the devices are asked for their carrier.
const CARRIER_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Orders {
    /// Only the latest for each port, so the queue is bounded.
    settings: BTreeMap<PortId, Settings>,
    stop: bool,
}

/// Stops the thread when dropped, which closes the TAPs.
pub(super) struct TapThread {
    orders: Arc<Mutex<Orders>>,
    doorbell: Arc<Doorbell>,
    thread: Option<JoinHandle<()>>,
}

impl TapThread {
    pub fn spawn(
        stand_ins: BTreeMap<PortId, StandIn>,
        driver: Dpdk,
        doorbell: Arc<Doorbell>,
    ) -> io::Result<Self> {
        let orders = Arc::<Mutex<Orders>>::default();
        let sleeper = Sleeper::new(
            doorbell.clone(),
            stand_ins.values().map(StandIn::descriptor),
        );
        let thread = std::thread::Builder::new()
            .name("holdfast-tap".into())
            .spawn({
                let orders = orders.clone();
                move || serve(stand_ins, driver, sleeper, &orders)
            })?;
        Ok(Self {
            orders,
            doorbell,
            thread: Some(thread),
        })
    }

    pub fn apply(&self, port: PortId, settings: Settings) {
        self.orders.lock().settings.insert(port, settings);
        self.doorbell.ring();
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

fn serve(
    mut stand_ins: BTreeMap<PortId, StandIn>,
    mut driver: Dpdk,
    mut sleeper: Sleeper,
    orders: &Mutex<Orders>,
) {
    let mut scratch = vec![0; 1 << 16];
    let mut next_check = Instant::now();
    loop {
        let Orders { settings, stop } = std::mem::take(&mut *orders.lock());
        if stop {
            return;
        }
        let now = Instant::now();
        if now >= next_check {
            stand_ins.values().for_each(StandIn::follow_device);
            next_check = now + CARRIER_INTERVAL;
        }
        for (port, stand_in) in &mut stand_ins {
            if let Some(&settings) = settings.get(port) {
                stand_in.follow_tap(settings);
            }
            stand_in.write_to_kernel(&mut driver);
            stand_in.read_from_kernel(&mut driver, &mut scratch);
        }
        sleeper.sleep(next_check - now, || {
            let orders = orders.lock();
            orders.stop || !orders.settings.is_empty() || stand_ins.values().any(StandIn::has_mail)
        });
    }
}
