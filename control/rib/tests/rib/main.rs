//! The RIB, judged by what its feeds deliver.

mod convergence;
mod feeds;
mod policy;
mod resolution;
mod router;
mod rules_and_labels;
mod selection;
