//! `xdp` ports: AF_XDP sockets on every queue of an ordinary interface.

mod driver;
mod kernel_chunks;
mod port;
mod preflight;
mod program;
mod resize;
mod ring;
mod sizing;
mod socket;
mod umem;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

pub(crate) use self::driver::Xdp;
use self::port::XdpPort;
pub(crate) use self::preflight::preflight;
use self::program::{LocalPrefixes, Program};
pub(crate) use self::sizing::check_mtu;
#[cfg(feature = "dpdk")]
pub(crate) use self::umem::HEADROOM;
use self::umem::Umem;
use crate::error::Context;
use crate::opening::OpenContext;
use crate::state::PortState;
use crate::sys::interface::Interface;
use crate::worker::assign::{PortQueues, QueueAssignment, QueueSet, Workers};
use crate::worker::poller::Poller;
use crate::worker::queue_updates::QueueUpdates;
use crate::{Attachment, PortError, PortId, PortInfo, PortKind, XdpMode};

const SET_LOCAL_PREFIXES: &str = "update the XDP program's local prefixes";
/// Linux stops a zero-copy queue in the background, after its socket has closed.
const ZERO_COPY_GRACE: Duration = Duration::from_millis(500);

/// The methods that take a [`PortId`] do nothing for another kind of port.
pub(crate) struct XdpPorts {
    slots: BTreeMap<PortId, Slot>,
    common: Common,
    queue_updates: QueueUpdates<Xdp>,
    workers: Workers,
    /// The chunks that are in no port's budget.
    spare_chunks: usize,
    /// Whether a device may still write to the chunks of a socket that is closing.
    closing_zero_copy: bool,
}

/// What the ports share.
struct Common {
    umem: Arc<Umem>,
    driver: Xdp,
    local: LocalPrefixes,
    mode: XdpMode,
}

/// The part of a port that outlasts its interface.
struct Slot {
    name: String,
    assignment: QueueAssignment,
    receive_budget: usize,
    port: Option<XdpPort>,
    program: Program,
    /// What the sockets of earlier interfaces missed.
    missed_before: u64,
}

impl XdpPorts {
    /// Opens the `xdp` ports, if there are any, and makes each worker's poller.
    pub fn open(
        opening: &mut OpenContext<'_>,
    ) -> Result<(Option<Self>, Vec<Poller<Xdp>>), PortError> {
        let options = opening.options;
        let mut mtu = options.max_mtu;
        let mut candidates = Vec::new();
        for (id, spec) in (0..).map(PortId).zip(opening.specs) {
            if spec.kind() == PortKind::Xdp {
                let interface = Interface::open(spec.name())?;
                mtu = mtu.max(sizing::checked_mtu(&interface)?);
                candidates.push((id, interface));
            }
        }
        let Some(first) = candidates.first().map(|(_, it)| it.name()) else {
            return Ok((None, Vec::new()));
        };
        let budgets =
            (candidates.iter()).map(|(_, it)| sizing::receive_budget(it.queue_counts().0));
        let spare_chunks = sizing::spare_chunks(opening.spare, options.workers);
        let chunks = sizing::chunk_count(budgets, options.workers) + spare_chunks;
        let numbers = opening.specs.len() + opening.spare;
        let umem =
            Umem::new(chunks, sizing::chunk_size(mtu)).context(first, "allocate frame memory")?;
        let (queue_updates, mut pollers) =
            QueueUpdates::new(&opening.workers, numbers, || Xdp::new(&umem));
        let mut common = Common {
            local: LocalPrefixes::new(),
            driver: Xdp::new(&umem),
            umem,
            mode: options.xdp_mode,
        };

        let mut slots = BTreeMap::new();
        for (id, interface) in candidates {
            let state = &opening.states[usize::from(id.0)];
            let mut slot = Slot::new(id, &interface, state, &mut opening.workers, &common)?;
            let (port, sets) = slot.attach(interface, &mut common)?;
            for (poller, set) in pollers.iter_mut().zip(sets) {
                poller.install(set);
            }
            opening.info.push(slot.describe(&port, &common));
            slot.port = Some(port);
            slots.insert(slot.assignment.port, slot);
        }
        let ports = Self {
            slots,
            common,
            queue_updates,
            workers: opening.workers.clone(),
            spare_chunks,
            closing_zero_copy: false,
        };
        Ok((Some(ports), pollers))
    }

    /// Closes the port's sockets, and gives the interface back to Linux if it still exists.
    pub fn detach(&mut self, id: PortId) -> Result<(), PortError> {
        let Some(slot) = self.slots.get_mut(&id) else {
            return Ok(());
        };
        if let Some(port) = slot.port.take() {
            slot.missed_before += port.missed();
            // Deleting an interface stops its queues at once.
            self.closing_zero_copy |= port.is_zero_copy() && port.interface.mtu().is_ok();
            drop(port);
            self.queue_updates.withdraw(&slot.assignment);
        }
        let name = slot.name.clone();
        self.wait_for_workers(&name)
    }

    /// Waits for the workers, and takes back the chunks of the queues that they gave up.
    fn wait_for_workers(&mut self, port: &str) -> Result<(), PortError> {
        self.queue_updates
            .wait_for_workers(port, &mut self.common.driver)?;
        if std::mem::take(&mut self.closing_zero_copy) {
            std::thread::sleep(ZERO_COPY_GRACE);
        }
        self.common.driver.reclaim();
        Ok(())
    }

    /// Attaches to the interface that has the port's name, in place of any other.
    pub fn reattach(&mut self, id: PortId) -> Result<(), PortError> {
        self.detach(id)?;
        if let Some(slot) = self.slots.get_mut(&id) {
            let interface = Interface::open(&slot.name)?;
            sizing::checked_mtu(&interface)?;
            let (port, sets) = slot.attach(interface, &mut self.common)?;
            slot.port = Some(port);
            self.queue_updates.post(sets);
        }
        Ok(())
    }

    /// The index of the interface that the port is attached to.
    pub fn ifindex(&self, id: PortId) -> Option<u32> {
        Some(self.slots.get(&id)?.port.as_ref()?.interface.index())
    }

    /// Frames that Linux could not deliver to the port's sockets.
    pub fn missed(&self, id: PortId) -> u64 {
        self.slots.get(&id).map_or(0, |slot| {
            slot.missed_before + slot.port.as_ref().map_or(0, XdpPort::missed)
        })
    }

    pub fn set_attachment(
        &mut self,
        id: PortId,
        vlan: u16,
        attachment: Option<&Attachment>,
    ) -> io::Result<()> {
        let slot = self.slots.get_mut(&id);
        slot.map_or(Ok(()), |it| it.program.set_attachment(vlan, attachment))
    }

    pub fn set_local_prefixes(&mut self, prefixes: &[(u32, IpNet)]) -> Result<(), PortError> {
        let local = &mut self.common.local;
        *local = (prefixes.iter().map(|&(table, it)| (table, it.trunc()))).collect();
        self.slots.values_mut().try_for_each(|slot| {
            (slot.program.set_local_prefixes(local)).context(&slot.name, SET_LOCAL_PREFIXES)
        })
    }
}

impl Slot {
    fn new(
        id: PortId,
        interface: &Interface,
        state: &PortState,
        workers: &mut Workers,
        common: &Common,
    ) -> Result<Self, PortError> {
        let (name, (rx_queues, _)) = (interface.name(), interface.queue_counts());
        let mut program =
            Program::load(common.umem.max_frame()).context(name, "load the XDP program")?;
        (program.set_local_prefixes(&common.local)).context(name, SET_LOCAL_PREFIXES)?;
        Ok(Self {
            name: name.to_owned(),
            assignment: workers.assign(id, state, rx_queues as usize),
            receive_budget: sizing::receive_budget(rx_queues),
            port: None,
            program,
            missed_before: 0,
        })
    }

    fn describe(&self, port: &XdpPort, common: &Common) -> PortInfo {
        PortInfo {
            id: self.assignment.port,
            name: self.name.clone(),
            ifindex: port.interface.index(),
            kind: PortKind::Xdp,
            mode: port.mode_in_words(),
            queues: port.sockets.len(),
            max_frame: common.umem.max_frame(),
            hides_offloaded_tags: port.interface.driver() == "veth",
        }
    }

    fn attach(
        &mut self,
        interface: Interface,
        common: &mut Common,
    ) -> Result<(XdpPort, Vec<QueueSet<Xdp>>), PortError> {
        let Common {
            umem, driver, mode, ..
        } = common;
        let (rx_queues, tx_queues) = interface.queue_counts();
        let depth = sizing::depth(&self.name, self.receive_budget, rx_queues)?;
        let mut port = XdpPort::attach(interface, &mut self.program, *mode)?;
        let mut queues = PortQueues::<Xdp> {
            rx: Vec::new(),
            tx: Vec::new(),
            partial_checksums: port.interface.delivers_partial_checksums(),
        };
        for _ in 0..rx_queues {
            let (rx, tx) =
                port.open_queue(&mut self.program, umem, depth, |rx| driver.refill(rx))?;
            queues.rx.push(rx);
            queues.tx.push(tx);
        }
        queues.tx.truncate(tx_queues as usize);
        Ok((port, self.assignment.distribute(queues)))
    }
}
