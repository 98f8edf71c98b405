//! Where the settings come from.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;
use holdfast_forward::Simd;
use holdfast_ports::PortSpec;

use super::file::File;
use super::parse::parse_leniently;
use super::values::CpuList;
use crate::cpus::allowed_cpus;

/// The Holdfast dataplane: takes routes over FPM and forwards packets on AF_XDP or DPDK.
#[derive(Clone, Parser)]
#[command(version)]
pub struct Arguments {
    /// A TOML file of settings; flags override it, and SIGHUP reads it again
    #[arg(long, value_name = "FILE.toml")]
    pub(super) config: Option<PathBuf>,
    /// A port, as [xdp:]IFNAME or dpdk:NAME=DEVARGS; without any, only the tables are kept
    #[arg(long = "port", value_name = "PORT")]
    pub(super) ports: Vec<PortSpec>,
    /// Arguments for DPDK's EAL, as one word
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    pub(super) eal: Option<String>,
    /// The CPUs that forward, such as 2,4-7 [default: the last one]
    #[arg(long, value_name = "CPULIST")]
    pub(super) workers: Option<CpuList>,
    /// Never let a worker sleep
    #[arg(long)]
    pub(super) busy_poll: bool,
    /// The pipeline's vector instructions: auto, avx512, avx2 or portable
    #[arg(long, value_name = "KIND")]
    pub(super) simd: Option<Simd>,
    /// Where the RIB connects [default: 127.0.0.1:2620]
    #[arg(long, value_name = "ADDR:PORT")]
    pub(super) fpm_listen: Option<SocketAddr>,
    /// Where /metrics is served [default: 127.0.0.1:9620]
    #[arg(long, value_name = "ADDR:PORT")]
    pub(super) metrics_listen: Option<SocketAddr>,
    /// Where the control socket and the state file go [default: /run/holdfast]
    #[arg(long, value_name = "DIR")]
    pub(super) run_dir: Option<PathBuf>,
    /// Check the settings and the host, list each problem with its remedy, and exit
    #[arg(long)]
    pub check: bool,
}

pub struct Source {
    pub(super) arguments: Arguments,
    /// As at the start, before the main thread left the workers' CPUs.
    pub(super) allowed_cpus: Vec<usize>,
}

impl Source {
    pub fn new(arguments: Arguments) -> Result<Self> {
        Ok(Self {
            arguments,
            allowed_cpus: allowed_cpus()?,
        })
    }

    pub fn file(&self) -> Option<&Path> {
        self.arguments.config.as_deref()
    }

    pub fn overrides_ports(&self) -> bool {
        !self.arguments.ports.is_empty()
    }

    /// As [`parse_leniently`], with the file's name in each line.
    pub(super) fn read(&self) -> (Option<File>, Vec<String>) {
        let Some(path) = self.file() else {
            return (Some(File::default()), Vec::new());
        };
        let name = path.display();
        match std::fs::read(path) {
            Ok(bytes) => {
                let (file, mistakes) = parse_leniently(&bytes);
                (
                    file,
                    Vec::from_iter(mistakes.iter().map(|it| format!("{name}: {it}"))),
                )
            }
            Err(error) => {
                let remedy = "give --config a file that this user can read";
                (None, vec![format!("cannot read {name}: {error}; {remedy}")])
            }
        }
    }
}
