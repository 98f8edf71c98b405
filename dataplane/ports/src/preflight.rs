//! What stands in the way of opening the ports, found without changing anything.

use crate::ports::faults_of;
use crate::{PortError, PortOptions, PortSpec, xdp};

/// Each finding names its remedy.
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

impl Preflight {
    /// `spare` is as for [`Ports::open_with_spare`](crate::Ports::open_with_spare).
    pub fn of(specs: &[PortSpec], options: &PortOptions, spare: usize) -> Self {
        let mut preflight = Self {
            errors: faults_of(specs, options),
            ..Self::default()
        };
        xdp::preflight(specs, options, spare, &mut preflight);
        #[cfg(feature = "dpdk")]
        crate::dpdk::preflight(specs, options, &mut preflight);
        preflight
    }
}
