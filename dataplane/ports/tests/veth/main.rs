//! The real ports on veth pairs, each test in network namespaces of its own. They need root.

#![allow(unsafe_code, reason = "a counting allocator and a packet socket")]

mod allocations;
mod capture;
#[cfg(feature = "dpdk")]
mod dpdk;
#[cfg(feature = "dpdk")]
mod flood;
mod lab;
mod program;
mod replacement;
mod reshaping;
mod resizing;
mod router;
mod traffic;
mod vlan;
mod xdp;
