//! What stands in the way of opening the ports, found without changing anything.

use crate::opening::{Preflight, faults_of};
use crate::{PortOptions, PortSpec, xdp};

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

impl PortSpec {
    /// Whether the open port may need `CAP_SYS_ADMIN`: `net_af_xdp` to find its program again, and
    /// a NIC to learn the physical addresses of new memory.
    pub fn needs_sys_admin(&self) -> bool {
        match self {
            #[cfg(feature = "dpdk")]
            Self::Dpdk { devargs, .. } => crate::dpdk::needs_sys_admin(devargs),
            _ => false,
        }
    }
}
