//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};
use holdfast_forward::Simd;
use holdfast_fpm::Family;

use crate::workload::traffic::Kind;

/// Measures Holdfast beside DPDK and Linux, on the same table and traffic.
#[derive(Debug, Parser)]
#[command(version)]
pub struct Options {
    /// One prefix a line, plain or .gz [default: a generated table of the Internet's shape]
    #[arg(long, value_name = "FILE")]
    pub table: Option<PathBuf>,
    /// The measurements to run [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    pub only: Vec<Name>,
    /// The kinds of traffic to measure; without --only, nothing else runs [default: all]
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    traffic: Vec<Kind>,
    /// Measure the kinds of traffic in this family alone
    #[arg(long, value_name = "4|6", value_parser = family)]
    family: Option<Family>,
    /// The daemon for the rows that forward through ports [default: the one beside this program]
    #[arg(long, value_name = "FILE", value_parser = |path: &str| std::fs::canonicalize(path))]
    pub holdfastd: Option<PathBuf>,
    /// Measure Holdfast alone
    #[arg(long)]
    pub no_peers: bool,
    /// How often to repeat each measurement; load and scaling stop at 3
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    pub rounds: u16,
    /// How often to repeat the bgp measurement, whose rounds take minutes
    #[arg(long, value_name = "ROUNDS", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub bgp_rounds: u16,
    /// How long each contestant forwards in a round
    #[arg(long, value_name = "MILLISECONDS", default_value = "1000", value_parser = window)]
    pub window: Duration,
    /// Holdfast's vector instructions: auto, avx512, avx2 or portable
    #[arg(long, default_value = "auto")]
    pub simd: Simd,
    /// Decides the flows, the updates and a generated table
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Write the results, with every sample, as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Draw the results against their targets as SVG
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,
    #[arg(long, hide = true)]
    pub keep_hugepages: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Name {
    /// The longest match alone, against rte_fib
    Lookup,
    /// The whole pipeline on frames in memory, against rte_fib's lookup
    Pipeline,
    /// Two workers against one
    Workers,
    /// Forwarding during 100,000 route updates a second
    Churn,
    /// The repair of the tables when a member fails
    Failover,
    /// Forwarding with every bucket learning and a million pins, and under a flood of SYNs
    Handover,
    /// Updates that concern tens of thousands of bucket tables
    Tables,
    /// Loading over FPM against ip -batch, and peak memory
    Load,
    /// From RIB input to the dataplane, and the RIB's memory, against zebra
    Rib,
    /// From a BGP peer through bgpd to the dataplane, against zebra
    Bgp,
    /// Load time and memory with more routes, more groups and wider groups
    Scaling,
    /// net_pcap to net_null, against l3fwd and testpmd
    Dpdk,
    /// net_pcap to net_null, each kind of traffic against plain IP
    Traffic,
    /// veth to veth, against Linux and testpmd
    Xdp,
    /// From one FPM update to its effect on packets
    Latency,
}

impl Options {
    pub fn wants(&self, name: Name) -> bool {
        (self.only.is_empty() && self.traffic.is_empty()) || self.only.contains(&name)
    }

    pub fn wants_traffic(&self, kind: Kind, family: Family) -> bool {
        let is_named = match self.traffic.is_empty() {
            true => self.wants(Name::Traffic),
            false => self.traffic.contains(&kind),
        };
        is_named && kind.applies_to(family) && self.family.is_none_or(|it| it == family)
    }
}

fn family(text: &str) -> Result<Family, &'static str> {
    match text {
        "4" => Ok(Family::Ipv4),
        "6" => Ok(Family::Ipv6),
        _ => Err("give 4 or 6"),
    }
}

fn window(text: &str) -> Result<Duration, String> {
    match text.parse() {
        Ok(milliseconds @ 100..=60_000) => Ok(Duration::from_millis(milliseconds)),
        _ => Err("give a number from 100 to 60000".into()),
    }
}
