//! The control side of the open ports.

use ipnet::IpNet;

use crate::{
    Egress, MemoryQueues, PortCounters, PortError, PortId, PortInfo, PortOptions, PortSpec, Queues,
};

/// Every open port. Drop it after the workers' queues.
pub struct Ports {
    info: Vec<PortInfo>,
}

/// One worker's share of the queues of every port.
pub struct WorkerQueues(MemoryQueues);

impl Ports {
    /// Opens the ports, numbered in the order given, and returns each worker's queues.
    pub fn open(
        specs: &[PortSpec],
        options: &PortOptions,
    ) -> Result<(Self, Vec<WorkerQueues>), PortError> {
        if let Some(spec) = specs.first() {
            return Err(PortError::NoDriver(spec.name().into()));
        }
        let workers = (0..options.workers).map(|_| WorkerQueues(MemoryQueues::new(0)));
        Ok((Self { info: Vec::new() }, workers.collect()))
    }

    pub fn info(&self) -> &[PortInfo] {
        &self.info
    }

    pub fn counters(&self, _port: PortId) -> PortCounters {
        PortCounters::default()
    }

    /// Replaces the set of destinations that `xdp` ports leave to Linux.
    pub fn set_local_prefixes(&self, _prefixes: &[IpNet]) -> Result<(), PortError> {
        Ok(())
    }

    /// Tells a port the state of its Linux interface.
    pub fn link_changed(
        &self,
        _port: PortId,
        _mac: [u8; 6],
        _mtu: u32,
        _admin_up: bool,
    ) -> Result<(), PortError> {
        Ok(())
    }
}

impl Queues for WorkerQueues {
    fn poll(&mut self, decide: impl FnMut(PortId, &mut [&mut [u8]], &mut [Egress])) -> usize {
        self.0.poll(decide)
    }

    fn wait(&mut self, idle_rounds: u32) {
        self.0.wait(idle_rounds);
    }
}
