//! Holdfast, as libraries in this process and as the shipped daemon.

pub mod daemon;
pub mod rib;
pub mod tables;
pub mod worker;
