//! `rte_fib`'s bare lookup, as `dpdk-test-fib` times it, on our routes and addresses.
//!
//! Three defaults would make it look worse than it is:
//! - It passes the IPv4 addresses of a file to the lookup in network order, so it would look up
//!   other addresses, spread over its whole array. We ask it how it reads one, and write to suit.
//! - It makes one pass, with cold caches. We give it the addresses several times over.
//! - Its entry size and vector width are not the fastest. We try them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use holdfast_fpm::Family;
use holdfast_tests::{Finished, command, run};

use super::best_setting;
use crate::bench::Bench;
use crate::devices::EAL_MEMORY;
use crate::workload::routes;

pub const NAME: &str = "rte_fib";
/// Holdfast's lookup is timed over as many, the first cold.
pub const PASSES: usize = 8;

#[derive(Clone, Copy)]
struct Setting {
    entry_bytes: u8,
    vector_bits: u16,
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} B entries/{} bit", self.entry_bytes, self.vector_bits)
    }
}

pub struct TestFib {
    input: Input,
    setting: Setting,
    pub note: String,
}

struct Input {
    cpu: usize,
    family: Family,
    routes: PathBuf,
    addresses: PathBuf,
}

impl TestFib {
    pub fn prepare(bench: &Bench, family: Family) -> Result<Self> {
        let reversed = family == Family::Ipv4 && reverses_ipv4(bench)?;
        let addresses = bench
            .flows(family)
            .iter()
            .map(|flow| match flow.destination {
                IpAddr::V4(it) if reversed => {
                    format!("{}\n", Ipv4Addr::from_bits(it.to_bits().swap_bytes()))
                }
                address => format!("{address}\n"),
            });
        // Next hop 0 stands for no route.
        let lines = routes(bench.table.of(family)).map(|(it, group)| format!("{it} {}", group + 1));
        let input = Input {
            cpu: bench.cores.forwarder,
            family,
            routes: bench.write_lines("fib-routes", lines)?,
            addresses: bench.scratch("fib-addresses"),
        };
        std::fs::write(
            &input.addresses,
            addresses.collect::<String>().repeat(PASSES),
        )?;

        // Narrower entries cannot number the subtables that a full table needs.
        let sizes: &[u8] = if family == Family::Ipv4 {
            &[2, 4]
        } else {
            &[4]
        };
        let with_size = |&entry_bytes| {
            [256, 512].map(|vector_bits| Setting {
                entry_bytes,
                vector_bits,
            })
        };
        let settings: Vec<_> = sizes.iter().flat_map(with_size).collect();
        let (setting, note) = best_setting(NAME, &settings, f64::lt, |it| input.cycles(it))?;
        Ok(Self {
            input,
            setting,
            note,
        })
    }

    pub fn cycles_a_lookup(&self) -> Result<f64> {
        self.input.cycles(self.setting)
    }
}

impl Input {
    fn cycles(&self, setting: Setting) -> Result<f64> {
        let table = match self.family {
            Family::Ipv4 => "-b dir",
            // The default of 100,000 subtables is too few for the IPv6 table.
            Family::Ipv6 => "-6 -b trie -g 262144",
        };
        let eal = format!(
            "-l {} --force-max-simd-bitwidth={}",
            self.cpu, setting.vector_bits
        );
        let files = [("-f", &*self.routes), ("-t", &*self.addresses)];
        let finished = test_fib(&eal, &format!("{table} -e {}", setting.entry_bytes), &files);
        parse_cycles(&finished.stdout).context(finished.stderr)
    }
}

fn test_fib(eal: &str, arguments: &str, files: &[(&str, &Path)]) -> Finished {
    let mut command = command(&format!(
        "dpdk-test-fib {} --no-telemetry {eal} -- {arguments}",
        EAL_MEMORY
    ));
    for (flag, file) in files {
        command.arg(flag).arg(file);
    }
    run(&mut command, "")
}

/// Has it write back the one address that it would look up.
fn reverses_ipv4(bench: &Bench) -> Result<bool> {
    let routes = bench.write_lines("fib-routes", ["192.0.2.0/24 1".into()].into_iter())?;
    let addresses = bench.write_lines("fib-addresses", ["192.0.2.1".into()].into_iter())?;
    let echo = bench.scratch("fib-echo");
    let files = [("-f", &*routes), ("-t", &*addresses), ("-u", &*echo)];
    let finished = test_fib(&format!("-l {}", bench.cores.forwarder), "", &files);
    match std::fs::read_to_string(echo)
        .context(finished.stderr)?
        .trim()
    {
        "192.0.2.1" => Ok(false),
        "1.2.0.192" => Ok(true),
        other => bail!("dpdk-test-fib read 192.0.2.1 as {other:?}"),
    }
}

fn parse_cycles(output: &str) -> Result<f64> {
    match output
        .lines()
        .find_map(|line| line.strip_prefix("AVG FIB lookup "))
    {
        Some(figure) => Ok(figure.trim().parse()?),
        None => bail!(
            "dpdk-test-fib ended with {:?}",
            output.lines().last().unwrap_or_default()
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lookup_figure_is_told_from_the_others() {
        let output = "Lookup tuples: 64\nAVG FIB add 812\nAVG FIB lookup 18.9\nAVG FIB delete 77\n";
        assert_eq!(parse_cycles(output).unwrap(), 18.9);
    }

    #[test]
    fn a_run_without_a_figure_is_an_error_with_its_last_words() {
        let error = parse_cycles("AVG FIB add 812\nCan not add a route to FIB, err -28\n");
        assert!(error.unwrap_err().to_string().contains("err -28"));
    }
}
