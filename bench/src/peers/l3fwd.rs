//! DPDK's `l3fwd --lookup=fib`, built from the installed example with its own Makefile.
//!
//! Only its limits are raised, and the checksum offload that `net_pcap` lacks is taken out. It has
//! no multipath: every route leads to port 1, and a packet without one goes back to port 0.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use holdfast_fpm::Family;
use holdfast_tests::{Netns, command, run};

use super::dpdk::{self, Forwarder};
use crate::bench::Bench;
use crate::devices::{EAL_MEMORY, NULL_DEVICE, replay_device};

pub const NAME: &str = "l3fwd";
const EXAMPLES: &str = "/usr/share/dpdk/examples";

pub struct L3fwd {
    program: PathBuf,
    ipv4_rules: PathBuf,
    ipv6_rules: PathBuf,
}

impl L3fwd {
    /// Loads only the measured family: the other's table would cost it time, not speed.
    pub fn prepare(bench: &Bench, family: Family) -> Result<Self> {
        let rules = |of, name| {
            let count = if of == family { usize::MAX } else { 1 };
            bench.write_lines(
                name,
                bench
                    .table
                    .of(of)
                    .iter()
                    .take(count)
                    .map(|it| format!("R{it} 1")),
            )
        };
        Ok(Self {
            program: build().context("building l3fwd, from Debian's dpdk-doc")?,
            ipv4_rules: rules(Family::Ipv4, "l3fwd-ipv4")?,
            ipv6_rules: rules(Family::Ipv6, "l3fwd-ipv6")?,
        })
    }

    pub fn start(&self, netns: &Netns, cpu: usize, capture: &Path) -> Result<Forwarder> {
        let eal = format!("-l {cpu} {} {}", EAL_MEMORY, dpdk::WIDEST_VECTORS);
        let own = format!("-- -p 3 -P --lookup=fib --parse-ptype --config=(0,0,{cpu}),(1,0,{cpu})");
        let mut command = Command::new(&self.program);
        command.args(eal.split(' '));
        command.args(["--vdev", &replay_device(capture), "--vdev", NULL_DEVICE]);
        command.args(own.split(' '));
        command.arg("--rule_ipv4").arg(&self.ipv4_rules);
        command.arg("--rule_ipv6").arg(&self.ipv6_rules);
        Forwarder::start(NAME, netns, &mut command, "entering main loop")
    }
}

/// Builds beside this program. Unchanged sources keep their dates, so `make` does it only once.
fn build() -> Result<PathBuf> {
    let scratch = env::current_exe()?.with_file_name("l3fwd-scratch");
    for folder in ["common", "l3fwd"] {
        copy_edited(&Path::new(EXAMPLES).join(folder), &scratch.join(folder))?;
    }
    let folder = scratch.join("l3fwd");
    let made = run(command("make -C").arg(&folder), "");
    ensure!(made.status.success(), "{}", made.stderr);
    Ok(folder.join("build/l3fwd"))
}

fn copy_edited(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from).with_context(|| from.display().to_string())? {
        let name = entry?.file_name();
        let (from, to) = (from.join(&name), to.join(&name));
        if from.is_dir() {
            copy_edited(&from, &to)?;
            continue;
        }
        let text = edit(&name.to_string_lossy(), fs::read_to_string(from)?)?;
        if !fs::read_to_string(&to).is_ok_and(|present| present == text) {
            fs::write(to, text)?;
        }
    }
    Ok(())
}

fn edit(file: &str, mut text: String) -> Result<String> {
    let buffers = format!("(unsigned){}", dpdk::BUFFERS);
    let edits: &[(&str, &str)] = match file {
        "l3fwd_fib.c" => &[
            ("ipv4.max_routes = (1 << 16)", "ipv4.max_routes = (1 << 21)"),
            (
                "config.max_routes = (1 << 16)",
                "config.max_routes = (1 << 19)",
            ),
            ("trie.num_tbl8 = (1 << 15)", "trie.num_tbl8 = (1 << 18)"),
        ],
        "main.c" => &[
            ("(unsigned)8192", &buffers),
            ("RTE_ETH_RX_OFFLOAD_CHECKSUM", "0"),
        ],
        _ => &[],
    };
    for (old, new) in edits {
        ensure!(
            text.contains(old),
            "this version's {file} has no {old:?} to change"
        );
        text = text.replace(old, new);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_that_finds_nothing_is_an_error() {
        assert!(edit("main.c", "int main;".into()).is_err());
        assert_eq!(
            edit("other.c", "(unsigned)8192".into()).unwrap(),
            "(unsigned)8192"
        );
    }
}
