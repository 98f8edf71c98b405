//! What both port kinds are given when they check or open their ports.

use std::collections::HashSet;

use crate::state::PortState;
use crate::worker::assign::Workers;
use crate::{PortError, PortInfo, PortKind, PortOptions, PortSpec};

pub(crate) const MAX_PORTS: usize = 1024;

/// What each port kind needs in order to open its ports.
pub(crate) struct OpenContext<'a> {
    pub specs: &'a [PortSpec],
    pub options: &'a PortOptions,
    /// How many `xdp` ports may be added later.
    pub spare: usize,
    /// By port number, like `specs`.
    pub states: &'a [PortState],
    pub workers: Workers,
    /// In the order of opening.
    pub info: Vec<PortInfo>,
}

/// What [`Preflight::of`] found. Each finding names its remedy.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Preflight {
    /// What would stop [`Ports::open`](crate::Ports::open). Of these, [`PortError::Permission`]
    /// and [`PortError::Busy`] depend on who opens the ports, and when.
    pub errors: Vec<PortError>,
    pub warnings: Vec<PortError>,
    /// What counts against the limit on locked memory, without `CAP_IPC_LOCK`.
    pub locked_bytes: u64,
    /// About how many descriptors the open ports hold.
    pub descriptors: u64,
}

/// What is wrong with the list itself, on any host.
pub(crate) fn faults_of(specs: &[PortSpec], options: &PortOptions) -> Vec<PortError> {
    let mut faults = Vec::new();
    if specs.len() > MAX_PORTS {
        faults.push(PortError::TooManyPorts(specs.len(), MAX_PORTS));
    }
    if options.workers == 0 && !specs.is_empty() {
        faults.push(PortError::NoWorkers);
    }
    let mut names = HashSet::new();
    for spec in specs {
        if !names.insert(spec.name()) {
            faults.push(PortError::Duplicate(spec.name().to_owned()));
        }
        if spec.kind() == PortKind::Dpdk && !cfg!(feature = "dpdk") {
            faults.push(PortError::DpdkNotBuilt(spec.name().to_owned()));
        }
    }
    faults
}
