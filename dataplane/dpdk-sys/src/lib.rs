//! Narrow bindings to the system's libdpdk. Without the feature `dpdk` the crate is empty.
//!
//! DPDK's structures change from release to release, and its packet functions are inline, so Rust
//! sees only the C shim that `shim/shim.h` declares.

#![cfg(feature = "dpdk")]
#![allow(unsafe_code, non_camel_case_types, reason = "generated from C")]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
