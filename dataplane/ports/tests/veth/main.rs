//! The real ports on veth pairs, each test in network namespaces of its own. They need root.

#![allow(unsafe_code, reason = "a counting allocator and a packet socket")]

mod allocations;
#[cfg(feature = "dpdk")]
mod dpdk;
mod lab;
mod router;
mod traffic;
mod xdp;
