//! The real ports on veth pairs, each test in network namespaces of its own. They need root.

#![allow(unsafe_code, reason = "a counting allocator and a packet socket")]

mod allocations;
mod capture;
mod daemon;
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
#[cfg(feature = "dpdk")]
mod tc_filters;
mod traffic;
mod vlan;
mod xdp;
