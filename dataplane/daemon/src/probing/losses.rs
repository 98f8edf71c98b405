//! Tells whether the router itself may have lost a probe or its answer.

use std::collections::BTreeMap;

use holdfast_fpm::IfIndex;
use holdfast_linux::Drops;
use holdfast_ports::PortKind;

use crate::kernel::SharedMirror;
use crate::ports::PortSet;

/// Linux discards a few frames on any link with a switch. So many between two probes are a flood.
const MANY_DISCARDS: u64 = 100;

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// A sum of counters of frames that were dropped between the daemon and the wire.
    pub lost: u64,
    /// [`Drops::by_linux`].
    pub discarded: u64,
    /// On a `dpdk` port a probe passes the TAP's thread and a worker. These are the frames that each
    /// has passed on.
    pub relayed: Option<[u64; 2]>,
}

impl Reading {
    pub fn is_clean_since(self, before: Self) -> bool {
        let has_stalled = (self.relayed.zip(before.relayed))
            .is_some_and(|(now, before)| now[0] == before[0] || now[1] == before[1]);
        let is_flooded = self.discarded.abs_diff(before.discarded) >= MANY_DISCARDS;
        self.lost == before.lost && !is_flooded && !has_stalled
    }
}

/// The readings of one moment, each taken when it is first needed.
pub struct Losses<'a> {
    ports: &'a PortSet,
    mirror: &'a SharedMirror,
    /// Of the sockets that hear the answers.
    overruns: u64,
    by_device: BTreeMap<IfIndex, Reading>,
}

impl<'a> Losses<'a> {
    pub fn new(ports: &'a PortSet, mirror: &'a SharedMirror, overruns: u64) -> Self {
        Self {
            ports,
            mirror,
            overruns,
            by_device: BTreeMap::new(),
        }
    }

    pub fn read(&mut self, interface: IfIndex) -> Reading {
        let attachment = self.mirror.read().interfaces().attachment(interface);
        let mut ports = self.ports.in_use().into_iter();
        let port = attachment.and_then(|at| ports.find(|it| it.info.id.0 == at.port));
        let device = port.as_ref().and_then(|it| it.ifindex).unwrap_or(interface);
        *self.by_device.entry(device).or_insert_with(|| {
            // A link that Linux will not speak of has gone, and the mirror is about to say so.
            let drops = Drops::read(device).unwrap_or_default();
            // On an `xdp` port the probes do not pass the workers.
            let dpdk = port.filter(|it| it.info.kind == PortKind::Dpdk);
            let counters = dpdk.map(|it| self.ports.counters(it.info.id));
            let by_port = counters.map(|it| it.rx_dropped + it.to_kernel_dropped + it.tx_dropped);
            Reading {
                lost: self.overruns + drops.by_device + by_port.unwrap_or(0),
                discarded: drops.by_linux,
                relayed: counters.map(|it| [it.from_kernel, it.tx_packets]),
            }
        })
    }
}
