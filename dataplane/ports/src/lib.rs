//! Ports: where frames enter and leave the fast path.
//!
//! [`Ports::open`] gives the control side a [`Ports`] and each worker its [`WorkerQueues`].
//! `docs/ports.md` is the manual.

#![allow(
    unsafe_code,
    reason = "rings and buffers are shared with Linux and DPDK"
)]

mod attachment;
mod checksum;
mod config;
mod counters;
#[cfg(feature = "dpdk")]
mod dpdk;
mod error;
mod headers;
mod info;
#[cfg(not(feature = "dpdk"))]
mod no_dpdk;
mod opening;
mod ports;
mod preflight;
mod queues;
pub mod rte_flow;
mod state;
mod sys;
mod worker;
mod worker_queues;
mod xdp;

pub use attachment::Attachment;
pub use config::{PortKind, PortOptions, PortSpec, XdpMode};
pub use counters::PortCounters;
#[cfg(feature = "dpdk")]
pub use dpdk::rte_flow::{DpdkFlows, read_back};
pub use error::PortError;
pub use holdfast_buffer::{DISCARD, Egress, Frame, TO_KERNEL};
pub use info::PortInfo;
#[cfg(not(feature = "dpdk"))]
pub use no_dpdk::DpdkFlows;
pub use opening::Preflight;
pub use ports::Ports;
pub use queues::{BURST, PortId, Queues};
pub use worker_queues::WorkerQueues;
