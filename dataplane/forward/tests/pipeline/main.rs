//! The pipeline, on frames that another library builds and reads, with every kind of lanes.

mod allocation;
mod equivalence;
mod hashing;
mod links;
mod router;
mod verdicts;
