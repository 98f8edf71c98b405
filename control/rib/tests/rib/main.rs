//! The RIB, judged by what its feeds deliver.

mod convergence;
mod feeds;
mod policy;
mod resolution;
mod router;
mod selection;
mod steering;
