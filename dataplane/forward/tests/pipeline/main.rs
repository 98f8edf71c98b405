//! The pipeline, on frames that another library builds and reads, with every kind of lanes.

mod allocation;
mod corpus;
mod equivalence;
mod handover;
mod hashing;
mod links;
mod mpls;
mod policy;
mod router;
mod srv6;
mod tables;
mod verdicts;
