//! The pipeline, on frames that another library builds and reads, with every kind of lanes.

mod allocation;
mod equivalence;
mod hashing;
mod links;
mod mpls;
mod router;
mod srv6;
mod steering;
mod verdicts;
