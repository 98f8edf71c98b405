//! The bodies of requests and events, each with its encoding in every dialect.

pub mod group;
pub mod interface;
pub mod label;
pub mod nexthop;
pub mod notice;
pub mod owner;
pub mod quagga;
pub mod route;
pub mod rule;
pub mod session;
pub mod tracking;
