//! Without the feature `dpdk` no port has flows.

use std::convert::Infallible;

use crate::PortId;
use crate::rte_flow::{DeviceInfo, Flow, FlowDevice};

/// There is no value of this type in a build without DPDK.
#[derive(Clone)]
pub struct DpdkFlows(Infallible);

impl DpdkFlows {
    pub fn describe(&self, _: PortId) -> Option<DeviceInfo> {
        match self.0 {}
    }
}

impl FlowDevice for DpdkFlows {
    type Handle = ();

    fn create(&mut self, _: &Flow) -> Result<(), String> {
        match self.0 {}
    }

    fn destroy(&mut self, (): &mut ()) -> Result<(), String> {
        match self.0 {}
    }

    fn count(&mut self, (): &()) -> Option<[u64; 2]> {
        match self.0 {}
    }
}
