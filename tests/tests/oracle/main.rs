//! `holdfastd` against outside authorities: recordings of zebra, and the running kernel.

mod capture_differences;
mod captures;
mod connections;
mod linux_buckets;
mod linux_timers;
mod protobuf;
mod replays;
mod seeds;
mod twins;
