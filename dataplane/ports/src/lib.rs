//! Ports: where frames enter and leave the fast path.

mod config;
mod counters;
mod error;
mod info;
mod memory;
mod ports;
mod queues;

pub use config::{PortKind, PortOptions, PortSpec, XdpMode};
pub use counters::PortCounters;
pub use error::PortError;
pub use info::PortInfo;
pub use memory::MemoryQueues;
pub use ports::{Ports, WorkerQueues};
pub use queues::{BURST, DISCARD, Egress, PortId, Queues, TO_KERNEL};
