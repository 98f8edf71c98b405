//! `dpdk` ports: any DPDK device, with a TAP that represents it in Linux.

mod backing;
mod classifier;
mod connect;
mod devargs;
mod device;
mod driver;
mod eal;
mod log;
mod plan;
mod pool;
mod preflight;
mod reopen;
pub(crate) mod rte_flow;
mod sockets;
mod tap;
mod tap_pair;
mod tap_thread;
mod tc;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::{Mutex, ReentrantMutex};

use self::backing::Backing;
use self::classifier::{Classifier, LocalFilter};
use self::connect::Connector;
use self::devargs::{Devargs, Family};
use self::device::Device;
pub(crate) use self::driver::Dpdk;
pub(crate) use self::eal::register_thread;
use self::plan::Plan;
use self::pool::Pool;
pub(crate) use self::preflight::preflight;
use self::reopen::{ReopenThread, WatchedPort};
use self::rte_flow::DpdkFlows;
use self::tap::Tap;
use self::tap_pair::{Settings, TapPair};
use self::tap_thread::TapThread;
use crate::error::Context;
use crate::opening::OpenContext;
use crate::worker::handoff::Waker;
use crate::worker::poller::Poller;
use crate::worker::queue_updates::QueueUpdates;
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

pub(crate) fn needs_sys_admin(devargs: &str) -> bool {
    let family = Devargs::new(devargs).family();
    !matches!(family, Family::AfPacket | Family::Pcap | Family::Null)
}

pub(crate) struct DpdkPorts {
    _reopen_thread: Option<ReopenThread>,
    tap_thread: TapThread,
    classifier: BTreeMap<PortId, Arc<Classifier>>,
    local: Arc<LocalFilter>,
    pub flows: DpdkFlows,
}

/// A port whose device is found but not started.
struct Attached {
    id: PortId,
    devargs: Devargs,
    device: Device,
    tap: Tap,
}

impl DpdkPorts {
    /// Opens the `dpdk` ports, if there are any, and makes each worker's poller.
    pub fn open(
        opening: &mut OpenContext<'_>,
    ) -> Result<(Option<Self>, Vec<Poller<Dpdk>>), PortError> {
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
        for (candidate, tap) in plan.candidates.into_iter().zip(taps) {
            let (name, devargs) = (candidate.name, candidate.devargs);
            let claim = |interface| Backing::claim(name, interface, devargs.family());
            let backing = candidate.backing.map(claim).transpose()?;
            let device = Device::attach(name, &devargs, backing, workers)?;
            mbufs += plan::mbufs_for_port(
                device.facts.rx_queues.into(),
                device.facts.tx_queues.into(),
                workers,
            );
            attached.push(Attached {
                id: candidate.id,
                devargs,
                device,
                tap,
            });
        }

        let pool = Pool::new(mbufs, plan.room, plan.dma)?;
        let (queue_updates, mut pollers) =
            QueueUpdates::new(&opening.workers, opening.specs.len(), || Dpdk::new(&pool));
        let waker = Waker::new().context(first, "create an eventfd")?;
        let local = LocalFilter::new();
        let (mut tap_pairs, mut classifier, mut watched) =
            (BTreeMap::new(), BTreeMap::new(), Vec::new());
        for mut port in attached {
            let info = port.info(plan.room.into());
            port.device
                .prepare_for_mtu(opening.options.max_mtu.min(info.max_mtu()));
            port.device.start(&info.name, &pool)?;
            let state = &opening.states[usize::from(port.id.0)];
            let connector = Connector {
                assignment: opening.workers.assign(port.id, state, info.queues),
                classifier: Classifier::new(&local),
                tap_waker: waker.clone(),
            };
            let (connected, sets) = connector.connect(port.device);
            for (poller, set) in pollers.iter_mut().zip(sets) {
                poller.install(set);
            }
            let tap_pair = TapPair::new(port.tap, connected, state, info.max_mtu())?;
            tap_pairs.insert(port.id, Mutex::new(tap_pair));
            classifier.insert(port.id, connector.classifier.clone());
            if port.devargs.family() == Family::AfPacket {
                watched.push(WatchedPort::new(&info.name, port.devargs, connector));
            }
            opening.info.push(info);
        }
        let tap_pairs = Arc::new(tap_pairs);
        let flows = DpdkFlows::new(&tap_pairs);
        let tap_thread = TapThread::spawn(tap_pairs.clone(), Dpdk::new(&pool), waker)
            .context(first, "start the TAP thread")?;
        let reopen_thread = (!watched.is_empty())
            .then(|| ReopenThread::spawn(watched, tap_pairs, queue_updates, pool, workers));
        let ports = Self {
            _reopen_thread: reopen_thread.transpose().context(first, "start a thread")?,
            tap_thread,
            classifier,
            local,
            flows,
        };
        Ok((Some(ports), pollers))
    }

    /// Makes the TAP of a `dpdk` port again if need be, and returns its index.
    pub fn restore_tap(&self, port: PortId) -> Result<u32, PortError> {
        self.tap_thread.restore_tap(port)
    }

    pub fn set_local_prefixes(&self, prefixes: &[(u32, IpNet)]) {
        self.local.set(prefixes.iter().map(|&(_, prefix)| prefix));
    }

    /// Does nothing for another kind of port.
    pub fn set_mac(&self, port: PortId, vlan: u16, mac: Option<[u8; 6]>) {
        if let Some(classifier) = self.classifier.get(&port) {
            classifier.set_mac(vlan, mac);
        }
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
            hides_offloaded_tags: self.devargs.family() == Family::AfXdp
                && self
                    .device
                    .backing()
                    .is_some_and(|it| it.driver() == "veth"),
        }
    }
}
