//! `dpdk` ports: any DPDK device, with a TAP that stands in for it in Linux.

mod backing;
mod devargs;
mod device;
mod driver;
mod eal;
mod log;
mod plan;
mod pool;
mod sockets;
mod stand_in;
mod tap;
mod tap_thread;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::ReentrantMutex;

use self::backing::Backing;
use self::devargs::Devargs;
use self::device::Device;
pub(crate) use self::driver::Dpdk;
use self::driver::Queue;
pub(crate) use self::eal::register_thread;
use self::plan::{Candidate, Plan};
use self::pool::Pool;
use self::stand_in::{KernelQueues, Settings, StandIn};
use self::tap::Tap;
use self::tap_thread::TapThread;
use crate::error::Context;
use crate::ports::Opening;
use crate::worker::assign::PortQueues;
use crate::worker::handoff::{Doorbell, Handoff};
use crate::worker::lane::Lane;
use crate::{PortError, PortId, PortInfo, PortKind};

/// Held while devices and pools come and go, which DPDK does not allow on two threads at once.
static CONTROL: ReentrantMutex<()> = ReentrantMutex::new(());

/// Turns DPDK's negative errno into an error.
fn check(result: i32) -> io::Result<i32> {
    if result < 0 {
        return Err(io::Error::from_raw_os_error(-result));
    }
    Ok(result)
}

pub(crate) struct DpdkPorts {
    tap_thread: TapThread,
}

/// A port whose device is found but not started.
struct Attached {
    id: PortId,
    devargs: Devargs,
    device: Device,
    tap: Tap,
}

impl DpdkPorts {
    /// Opens the `dpdk` ports, if there are any, and makes each worker's lane.
    pub fn open(opening: &mut Opening<'_>) -> Result<(Option<Self>, Vec<Lane<Dpdk>>), PortError> {
        let workers = opening.options.workers;
        let plan = Plan::new(opening.specs, opening.options)?;
        let Some(first) = plan.candidates.first().map(|first| first.name) else {
            return Ok((None, Vec::new()));
        };
        // The TAPs come first: Linux names a missing privilege more plainly than DPDK does.
        let taps = plan
            .candidates
            .iter()
            .map(|candidate| Tap::open(candidate.name));
        let taps = taps.collect::<Result<Vec<_>, _>>()?;
        let _control = CONTROL.lock();
        eal::start(&opening.options.eal_args, &plan.needs(workers))?;

        let mut attached = Vec::new();
        let mut mbufs = plan.fixed_mbufs;
        for (
            Candidate {
                id,
                name,
                devargs,
                backing,
            },
            tap,
        ) in plan.candidates.into_iter().zip(taps)
        {
            let backing = backing
                .map(|interface| Backing::claim(name, interface, devargs.family()))
                .transpose()?;
            let device = Device::attach(name, &devargs, backing, workers)?;
            mbufs += plan::mbufs_for_port(
                device.facts.rx_queues.into(),
                device.facts.tx_queues.into(),
                workers,
            );
            attached.push(Attached {
                id,
                devargs,
                device,
                tap,
            });
        }

        let pool = Pool::new(mbufs, plan.room, plan.dma)?;
        let mut lanes: Vec<_> = (0..workers)
            .map(|_| Lane::new(Dpdk::new(&pool), opening.specs.len()))
            .collect();
        let doorbell = Doorbell::new().context(first, "create an eventfd")?;
        let mut stand_ins = BTreeMap::new();
        for mut port in attached {
            let info = port.info(plan.room.into());
            port.device.start(&info.name, &pool)?;
            let device = Arc::new(port.device);
            let queues = share_queues(port.id, &device, opening, &mut lanes, &doorbell);
            let stand_in = StandIn::new(port.tap, device, queues, info.max_mtu())
                .context(&info.name, "set up the TAP")?;
            stand_ins.insert(port.id, stand_in);
            opening.info.push(info);
        }
        let tap_thread = TapThread::spawn(stand_ins, Dpdk::new(&pool), doorbell)
            .context(first, "start the TAP thread")?;
        Ok((Some(Self { tap_thread }), lanes))
    }

    /// Does nothing for another kind of port.
    pub fn link_changed(&self, port: PortId, mac: [u8; 6], mtu: u32, admin_up: bool) {
        self.tap_thread.apply(port, Settings { mac, mtu, admin_up });
    }
}

impl Attached {
    fn info(&self, room: usize) -> PortInfo {
        let facts = &self.device.facts;
        PortInfo {
            id: self.id,
            name: self.tap.interface.name().to_owned(),
            ifindex: self.tap.interface.index(),
            kind: PortKind::Dpdk,
            mode: facts.driver.clone(),
            queues: facts.rx_queues.into(),
            max_frame: self
                .devargs
                .max_frame(room)
                .unwrap_or(facts.max_frame)
                .min(room),
        }
    }
}

/// Gives the device's queues to the workers, and connects those to the TAP thread.
fn share_queues(
    port: PortId,
    device: &Arc<Device>,
    opening: &mut Opening<'_>,
    lanes: &mut [Lane<Dpdk>],
    tap_doorbell: &Arc<Doorbell>,
) -> KernelQueues {
    let state = &opening.states[usize::from(port.0)];
    let rx = Queue::all(device, device.facts.rx_queues);
    let tx = Queue::all(device, device.facts.tx_queues);
    let (to_kernel, inboxes) = rx.iter().map(|_| Handoff::new(tap_doorbell)).unzip();
    let partial_checksums = device.delivers_partial_checksums();
    opening.crew.assign(
        lanes,
        PortQueues {
            port,
            rx,
            to_kernel,
            tx,
            partial_checksums,
        },
        state,
    );
    KernelQueues {
        to_kernel: inboxes,
        from_kernel: opening.crew.handoff(lanes, port, 0),
        link: state.link.clone(),
        tally: state.tallies[opening.options.workers].clone(),
    }
}
