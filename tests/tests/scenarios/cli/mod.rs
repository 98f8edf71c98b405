//! The `holdfast` command line.

mod batch;
mod tables;
mod usage;
