//! Policy rules as flows in a device's switch. `docs/rte-flow.md` is the manual.
//!
//! **A flow forwards only what software would send the same way.** Guards above it hand the
//! exceptions to software, and it is in the device only while every earlier rule that overlaps it
//! is. [`FlowTable`] upholds that between any two calls to the device.

mod installed;
mod pattern;
mod plan;
mod table;

pub use installed::FlowTotals;
pub use pattern::Pattern;
pub use table::FlowTable;

use crate::PortId;

/// Where a flow sends its packets, and the MACs that they leave with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Redirect {
    pub port: PortId,
    pub source: [u8; 6],
    pub destination: [u8; 6],
}

/// One entry in a device, for untagged frames that come by `port` to `mac`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow {
    /// The lowest applies. It comes first, so that flows sort by it.
    pub priority: u32,
    pub port: PortId,
    pub mac: [u8; 6],
    pub pattern: Pattern,
    /// A guard has none, and hands its packets to software.
    pub redirect: Option<Redirect>,
}

/// What one rule does on one port.
#[derive(Clone, Debug)]
pub struct FlowRequest<K> {
    pub rule: K,
    pub port: PortId,
    pub mac: [u8; 6],
    pub pattern: Pattern,
    /// Or why the rule needs software.
    pub redirect: Result<Redirect, String>,
}

/// What became of a [`FlowRequest`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Placement<K> {
    Hardware,
    Ineligible(String),
    /// This earlier rule overlaps it, and is in software.
    Behind(K),
    /// In the driver's words.
    Refused(String),
}

/// An error is the driver's message.
pub trait FlowDevice {
    type Handle;

    fn create(&mut self, flow: &Flow) -> Result<Self::Handle, String>;
    /// After a success the handle is not used again.
    fn destroy(&mut self, handle: &mut Self::Handle) -> Result<(), String>;
    /// Packets and bytes.
    fn count(&mut self, handle: &Self::Handle) -> Option<[u64; 2]>;
}

/// A `dpdk` port as DPDK knows it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DeviceInfo {
    pub number: u16,
    pub name: String,
    /// The name, domain and port of its embedded switch.
    pub switch: Option<(String, u16, u16)>,
}
