//! What can be checked and sized before EAL starts, which cannot be undone.

use std::collections::HashSet;

use super::classifier::TrafficClass;
use super::devargs::{Devargs, Family};
use super::device::DESCRIPTORS;
use super::eal::Needs;
use super::pool::{self, CACHE_SIZE};
use crate::error::Context;
use crate::info::FRAME_OVERHEAD;
use crate::sys::interface::Interface;
use crate::worker::handoff::HANDOFF_CAPACITY;
use crate::{PortError, PortId, PortOptions, PortSpec};

/// Many drivers want this much room in an mbuf, whatever the MTU.
const MIN_ROOM: usize = 2048;
const MAX_ROOM: usize = 32768;
/// EAL's own tables, and the drivers' rings.
const EAL_MEGABYTES: usize = 64;

pub(super) struct Candidate<'a> {
    pub id: PortId,
    pub name: &'a str,
    pub devargs: Devargs,
    pub backing: Option<Interface>,
}

pub(super) struct Plan<'a> {
    pub candidates: Vec<Candidate<'a>>,
    /// The space for a frame in each mbuf.
    pub room: u16,
    /// The mbufs that are needed whatever the number of queues.
    pub fixed_mbufs: usize,
    /// Whether a device may address the mbufs itself.
    pub dma: bool,
}

impl<'a> Plan<'a> {
    pub fn new(specs: &'a [PortSpec], options: &PortOptions) -> Result<Self, PortError> {
        let mut taken: HashSet<_> = specs.iter().map(|spec| spec.name().to_owned()).collect();
        let mut devices = HashSet::new();
        let mut plan = Self {
            candidates: Vec::new(),
            room: 0,
            fixed_mbufs: (options.workers + 1) * 2 * CACHE_SIZE,
            dma: false,
        };
        let mut room = MIN_ROOM;
        for (id, spec) in (0..).map(PortId).zip(specs) {
            let PortSpec::Dpdk { name, devargs } = spec else {
                continue;
            };
            let mut devargs = Devargs::new(devargs);
            if !devices.insert(devargs.device().to_owned()) {
                return Err(PortError::Duplicate(devargs.device().to_owned()));
            }
            if devargs.value("qdisc_bypass") == Some("0") {
                let cause =
                    "with qdisc_bypass=0 the port's frames would be dropped along with Linux's";
                return Err(PortError::unusable(name, cause, "leave that argument out"));
            }
            let backing = devargs
                .backing_interface()
                .map(Interface::open)
                .transpose()?;
            let mut mtu = options.max_mtu;
            if let Some(backing) = &backing {
                if !taken.insert(backing.name().to_owned()) {
                    return Err(PortError::Duplicate(backing.name().to_owned()));
                }
                mtu = mtu.max(backing.mtu().context(name, "read the MTU")?);
                cover_all_queues(name, &mut devargs, backing)?;
            }
            let limit = largest_mtu(devargs.family());
            if mtu > limit {
                return Err(PortError::Mtu {
                    port: name.clone(),
                    mtu,
                    limit,
                    remedy: "lower it, or use another driver",
                });
            }
            let frame = mtu as usize + FRAME_OVERHEAD;
            devargs.add_defaults(frame);
            room = room.max(devargs.room_for(frame));
            plan.fixed_mbufs += devargs.replayed_frames();
            plan.dma |= matches!(devargs.family(), Family::Pci | Family::Other);
            plan.candidates.push(Candidate {
                id,
                name,
                devargs,
                backing,
            });
        }
        plan.room = room.min(MAX_ROOM).next_multiple_of(128) as u16;
        Ok(plan)
    }

    pub fn needs(&self, workers: usize) -> Needs {
        let devargs = self.candidates.iter().map(|candidate| &candidate.devargs);
        let queue_mbufs = devargs.clone().map(|devargs| {
            let asked = devargs.value("qpairs").or(devargs.value("queue_count"));
            let queues = asked
                .and_then(|count| count.parse::<u8>().ok())
                .map_or(workers, usize::from);
            mbufs_for_port(queues, queues, workers)
        });
        let mbufs = self.fixed_mbufs + queue_mbufs.sum::<usize>();
        Needs {
            pci_devices: devargs
                .filter(|devargs| devargs.family() == Family::Pci)
                .map(Devargs::to_string)
                .collect(),
            megabytes: EAL_MEGABYTES + pool::megabytes(mbufs, self.room),
        }
    }
}

/// By default `net_af_xdp` reads queue 0 alone, and the traffic of the others would be lost.
fn cover_all_queues(
    port: &str,
    devargs: &mut Devargs,
    backing: &Interface,
) -> Result<(), PortError> {
    let (queues, _) = backing.queue_counts();
    let operator_chose = devargs
        .value("start_queue")
        .or(devargs.value("queue_count"))
        .is_some();
    if devargs.family() != Family::AfXdp || queues == 1 || operator_chose {
        return Ok(());
    }
    if backing.driver() == "veth" {
        let cause = format!("net_af_xdp can read only 1 of the {queues} queues of a veth");
        return Err(PortError::unusable(
            port,
            cause,
            "use a veth with one queue, net_af_packet or an xdp port",
        ));
    }
    devargs.add_default("queue_count", queues as usize);
    Ok(())
}

fn largest_mtu(family: Family) -> u32 {
    match family {
        // A whole mbuf must fit in a page.
        Family::AfXdp => 3400,
        _ => 16000,
    }
}

/// Enough for all the port's rings and hand-offs to be full at once.
pub(super) fn mbufs_for_port(rx_queues: usize, tx_queues: usize, workers: usize) -> usize {
    // `net_af_xdp` holds twice what it is asked to.
    let in_rings = (rx_queues + tx_queues) * 2 * DESCRIPTORS;
    let handoffs = 1 + workers.saturating_sub(tx_queues);
    let to_kernel: usize = TrafficClass::ALL.map(TrafficClass::capacity).iter().sum();
    in_rings + handoffs * HANDOFF_CAPACITY + rx_queues * to_kernel
}
