//! `dpdk` ports: any DPDK device, with a TAP that stands in for it in Linux.

mod backing;
mod devargs;
mod device;
mod driver;
mod eal;
pub(crate) mod flows;
mod keeper;
mod log;
mod plan;
mod pool;
mod sockets;
mod stand_in;
mod survey;
mod tap;
mod tap_thread;
mod triage;
mod wire;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::{Mutex, ReentrantMutex};

use self::backing::Backing;
use self::devargs::{Devargs, Family};
use self::device::Device;
pub(crate) use self::driver::Dpdk;
pub(crate) use self::eal::register_thread;
use self::flows::DpdkFlows;
use self::keeper::{Keeper, Ward};
use self::plan::{Candidate, Plan};
use self::pool::Pool;
use self::stand_in::{Settings, StandIn};
pub(crate) use self::survey::survey;
use self::tap::Tap;
use self::tap_thread::TapThread;
use self::triage::{LocalFilter, Triage};
use self::wire::Wiring;
use crate::error::Context;
use crate::ports::Opening;
use crate::worker::handoff::Doorbell;
use crate::worker::lane::Lane;
use crate::worker::roster::Roster;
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
    _keeper: Option<Keeper>,
    tap_thread: TapThread,
    triage: BTreeMap<PortId, Arc<Triage>>,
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
        let (roster, mut lanes) =
            Roster::new(&opening.crew, opening.specs.len(), || Dpdk::new(&pool));
        let doorbell = Doorbell::new().context(first, "create an eventfd")?;
        let local = LocalFilter::new();
        let (mut stand_ins, mut triage, mut wards) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        for mut port in attached {
            let info = port.info(plan.room.into());
            port.device
                .prepare_for_mtu(opening.options.max_mtu.min(info.max_mtu()));
            port.device.start(&info.name, &pool)?;
            let state = &opening.states[usize::from(port.id.0)];
            let wiring = Wiring {
                seat: opening.crew.seat(port.id, state, info.queues),
                triage: Triage::new(&local),
                tap_doorbell: doorbell.clone(),
            };
            let (wire, shares) = wiring.connect(port.device);
            for (lane, share) in lanes.iter_mut().zip(shares) {
                lane.install(share);
            }
            let stand_in = StandIn::new(port.tap, wire, state, info.max_mtu())?;
            stand_ins.insert(port.id, Mutex::new(stand_in));
            triage.insert(port.id, wiring.triage.clone());
            if port.devargs.family() == Family::AfPacket {
                wards.push(Ward::new(&info.name, port.devargs, wiring));
            }
            opening.info.push(info);
        }
        let stand_ins = Arc::new(stand_ins);
        let flows = DpdkFlows::new(&stand_ins);
        let tap_thread = TapThread::spawn(stand_ins.clone(), Dpdk::new(&pool), doorbell)
            .context(first, "start the TAP thread")?;
        let keeper =
            (!wards.is_empty()).then(|| Keeper::spawn(wards, stand_ins, roster, pool, workers));
        let ports = Self {
            _keeper: keeper.transpose().context(first, "start a thread")?,
            tap_thread,
            triage,
            local,
            flows,
        };
        Ok((Some(ports), lanes))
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
        if let Some(triage) = self.triage.get(&port) {
            triage.set_mac(vlan, mac);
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
