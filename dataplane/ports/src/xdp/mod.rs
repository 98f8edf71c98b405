//! `xdp` ports: AF_XDP sockets on every queue of an ordinary interface.

mod assembler;
mod driver;
mod port;
mod program;
mod ring;
mod socket;
mod umem;

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use ipnet::IpNet;
use parking_lot::Mutex;

use self::driver::MAX_IN_FLIGHT;
pub(crate) use self::driver::Xdp;
use self::port::XdpPort;
use self::program::PrefixMap;
use self::ring::RING_SIZE;
pub(crate) use self::umem::HEADROOM;
use self::umem::{CACHE_CAPACITY, Umem};
use crate::error::Context;
use crate::info::FRAME_OVERHEAD;
use crate::ports::Opening;
use crate::sys::bpf::MapKind;
use crate::sys::interface::Interface;
use crate::worker::assign::PortQueues;
use crate::worker::handoff::HANDOFF_CAPACITY;
use crate::worker::lane::Lane;
use crate::{BURST, PortError, PortId, PortInfo, PortKind, PortOptions};

/// The two sizes of chunk that Linux allows with 4 KiB pages.
const SMALL_CHUNK: usize = 2048;
const LARGE_CHUNK: usize = 4096;
const MAX_LOCAL_PREFIXES: u32 = 1 << 20;

pub(crate) struct XdpPorts {
    ports: BTreeMap<PortId, XdpPort>,
    local_map: PrefixMap,
    /// What `local_map` holds.
    local: Mutex<BTreeSet<IpNet>>,
}

/// An interface that is about to become a port.
struct Candidate {
    id: PortId,
    interface: Interface,
    rx_queues: u32,
    tx_queues: u32,
}

impl XdpPorts {
    /// Opens the `xdp` ports, if there are any, and makes each worker's lane.
    pub fn open(opening: &mut Opening<'_>) -> Result<(Option<Self>, Vec<Lane<Xdp>>), PortError> {
        let mut candidates = Vec::new();
        for (id, spec) in (0..).map(PortId).zip(opening.specs) {
            if spec.kind() == PortKind::Xdp {
                let interface = Interface::open(spec.name())?;
                let (rx_queues, tx_queues) = interface.queue_counts();
                candidates.push(Candidate {
                    id,
                    interface,
                    rx_queues,
                    tx_queues,
                });
            }
        }
        let Some(first) = candidates.first().map(|first| first.interface.name()) else {
            return Ok((None, Vec::new()));
        };
        let options = opening.options;
        let local_map = PrefixMap::new(MapKind::LongestPrefix, MAX_LOCAL_PREFIXES)
            .context(first, "create a BPF map")?;
        let umem = Umem::new(
            chunk_count(&candidates, options),
            chunk_size(&candidates, options)?,
        )
        .context(first, "allocate frame memory")?;
        let mut drivers: Vec<_> = (0..options.workers).map(|_| Xdp::new(&umem)).collect();

        let mut ports = BTreeMap::new();
        let mut all_queues = Vec::new();
        for Candidate {
            id,
            interface,
            rx_queues,
            tx_queues,
        } in candidates
        {
            let mut port =
                XdpPort::attach(interface, rx_queues, &local_map, &umem, options.xdp_mode)?;
            let mut queues = PortQueues::<Xdp> {
                port: id,
                rx: Vec::new(),
                tx: Vec::new(),
                to_kernel: Vec::new(),
                partial_checksums: port.interface.delivers_partial_checksums(),
            };
            for _ in 0..rx_queues {
                let (rx, tx) = port.open_queue(&umem, |rx| drivers[0].refill(rx))?;
                queues.rx.push(rx);
                queues.tx.push(tx);
            }
            queues.tx.truncate(tx_queues as usize);
            opening.info.push(PortInfo {
                id,
                name: port.interface.name().to_owned(),
                ifindex: port.interface.index(),
                kind: PortKind::Xdp,
                mode: port.mode_in_words(),
                queues: queues.rx.len(),
                max_frame: umem.max_frame(),
            });
            all_queues.push(queues);
            ports.insert(id, port);
        }

        let mut lanes: Vec<_> = drivers
            .into_iter()
            .map(|driver| Lane::new(driver, opening.specs.len()))
            .collect();
        for queues in all_queues {
            let state = &opening.states[usize::from(queues.port.0)];
            opening.crew.assign(&mut lanes, queues, state);
        }
        let local = Mutex::default();
        Ok((
            Some(Self {
                ports,
                local_map,
                local,
            }),
            lanes,
        ))
    }

    /// Frames that Linux could not deliver to the port's sockets. Another kind of port has none.
    pub fn missed(&self, port: PortId) -> u64 {
        let sockets = self
            .ports
            .get(&port)
            .into_iter()
            .flat_map(|port| &port.sockets);
        sockets.map(|socket| socket.missed()).sum()
    }

    /// Does nothing for another kind of port.
    pub fn set_mac(&self, port: PortId, mac: [u8; 6]) -> io::Result<()> {
        self.ports
            .get(&port)
            .map_or(Ok(()), |port| port.mac.insert(&0, &mac))
    }

    pub fn set_local_prefixes(&self, prefixes: &[IpNet]) -> Result<(), PortError> {
        const ACTION: &str = "update the XDP program's local prefixes";
        let wanted: BTreeSet<_> = prefixes.iter().map(IpNet::trunc).collect();
        let mut local = self.local.lock();
        // Add first, so that an address that moves to another prefix is local throughout.
        for prefix in &wanted - &local {
            self.local_map
                .insert(&(&prefix).into(), &1)
                .context("*", ACTION)?;
            local.insert(prefix);
        }
        for prefix in &*local - &wanted {
            self.local_map
                .remove(&(&prefix).into())
                .context("*", ACTION)?;
            local.remove(&prefix);
        }
        Ok(())
    }
}

/// Enough chunks for every ring, hand-off and cache to be full at once, so that a port that has
/// stopped sending cannot starve the others.
fn chunk_count(candidates: &[Candidate], options: &PortOptions) -> usize {
    let per_port = candidates.iter().map(|candidate| {
        let rx_queues = candidate.rx_queues as usize;
        let senders = rx_queues
            .min(candidate.tx_queues as usize)
            .min(options.workers);
        rx_queues * RING_SIZE as usize
            + senders * MAX_IN_FLIGHT
            + (options.workers - senders) * HANDOFF_CAPACITY
    });
    per_port.sum::<usize>() + options.workers * (CACHE_CAPACITY + BURST)
}

fn chunk_size(candidates: &[Candidate], options: &PortOptions) -> Result<usize, PortError> {
    let largest_mtu = |chunk: usize| (chunk - HEADROOM - FRAME_OVERHEAD) as u32;
    let mut needed = options.max_mtu;
    for Candidate { interface, .. } in candidates {
        let mtu = interface.mtu().context(interface.name(), "read the MTU")?;
        if mtu > largest_mtu(LARGE_CHUNK) {
            return Err(PortError::Mtu {
                port: interface.name().to_owned(),
                mtu,
                limit: largest_mtu(LARGE_CHUNK),
                remedy: "lower it (to 3506 on a veth), or use a dpdk port",
            });
        }
        needed = needed.max(mtu);
    }
    Ok(if needed > largest_mtu(SMALL_CHUNK) {
        LARGE_CHUNK
    } else {
        SMALL_CHUNK
    })
}
