//! The results of a run, as a table, as JSON and as a chart.

pub mod chart;
mod row;
pub mod text;

use serde::Serialize;

use crate::machine::Hardware;
pub use row::{Row, Target, Verdict};

#[derive(Serialize)]
pub struct Report {
    pub hardware: Hardware,
    pub conditions: Conditions,
    pub rows: Vec<Row>,
    /// Measurements that could not run, or whose checks failed.
    pub failures: Vec<String>,
}

#[derive(Serialize)]
pub struct Conditions {
    /// The file's name, or that the table was generated.
    pub table: String,
    pub ipv4_prefixes: usize,
    pub ipv6_prefixes: usize,
    pub seed: u64,
    pub rounds: usize,
    pub window_seconds: f64,
    pub simd: String,
    pub release_build: bool,
}
