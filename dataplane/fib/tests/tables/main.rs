//! The tables, driven by FPM messages and read as a worker reads them.

mod concurrency;
mod consistent;
mod costs;
mod follow;
mod limits;
mod model;
mod objects;
mod policy;
mod prefixes;
mod reload;
mod rig;
mod saved;
mod scale;
mod traffic;
