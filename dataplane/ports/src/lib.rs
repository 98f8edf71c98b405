//! Ports: where frames enter and leave the fast path.

mod queues;

pub use queues::{BURST, DISCARD, Egress, PortId, Queues, TO_KERNEL};
