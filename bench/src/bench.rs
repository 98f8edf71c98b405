//! What the measurements share. Whatever is costly is made when first needed.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::Result;
use holdfast_fpm::Family;
use tempfile::TempDir;

use crate::machine::{Cores, on_both};
use crate::options::Options;
use crate::report::Conditions;
use crate::workload::naive::NaiveRouter;
use crate::workload::{self, FLOWS_IN_MEMORY, Flow, Table, generate};

/// The cap on measurements whose rounds take tens of seconds.
const SLOW_ROUNDS: usize = 3;

pub struct Bench {
    pub options: Options,
    pub cores: Cores,
    pub table: Table,
    ipv4_flows: Vec<Flow>,
    ipv6_flows: Vec<Flow>,
    naive: OnceLock<NaiveRouter>,
    scratch: OnceLock<TempDir>,
}

impl Bench {
    pub fn new(options: Options) -> Result<Self> {
        let table = match &options.table {
            Some(path) => Table::read(path)?,
            None => generate::table(&mut workload::seeded(options.seed, "table")),
        };
        let cores = Cores::choose()?;
        let flows = |family| workload::flows(table.of(family), FLOWS_IN_MEMORY, options.seed);
        let (ipv4_flows, ipv6_flows) =
            on_both(cores, || flows(Family::Ipv4), || flows(Family::Ipv6))?;
        Ok(Self {
            cores,
            ipv4_flows,
            ipv6_flows,
            options,
            table,
            naive: OnceLock::new(),
            scratch: OnceLock::new(),
        })
    }

    pub fn conditions(&self) -> Conditions {
        let file = self
            .options
            .table
            .as_ref()
            .and_then(|path| path.file_name());
        Conditions {
            table: file.map_or("GENERATED in the Internet's shape".into(), |it| {
                it.display().to_string()
            }),
            ipv4_prefixes: self.table.ipv4.len(),
            ipv6_prefixes: self.table.ipv6.len(),
            seed: self.options.seed,
            rounds: self.rounds(),
            window_seconds: self.window().as_secs_f64(),
            simd: self.options.simd.to_string(),
            release_build: !cfg!(debug_assertions),
        }
    }

    pub fn rounds(&self) -> usize {
        self.options.rounds.into()
    }

    pub fn slow_rounds(&self) -> usize {
        self.rounds().min(SLOW_ROUNDS)
    }

    pub fn window(&self) -> Duration {
        self.options.window
    }

    /// Prepares a peer, unless peers are left out.
    pub fn peer<T>(&self, prepare: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        (!self.options.no_peers).then(prepare).transpose()
    }

    pub fn flows(&self, family: Family) -> &[Flow] {
        match family {
            Family::Ipv4 => &self.ipv4_flows,
            Family::Ipv6 => &self.ipv6_flows,
        }
    }

    pub fn naive(&self) -> &NaiveRouter {
        self.naive
            .get_or_init(|| NaiveRouter::new(self.table.routes()))
    }

    /// A path for a file that goes when the run ends.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch
            .get_or_init(holdfast_tests::scratch_dir)
            .path()
            .join(name)
    }

    /// Writes a scratch file.
    pub fn write_lines(&self, name: &str, lines: impl Iterator<Item = String>) -> Result<PathBuf> {
        let path = self.scratch(name);
        std::fs::write(&path, lines.map(|line| line + "\n").collect::<String>())?;
        Ok(path)
    }
}
