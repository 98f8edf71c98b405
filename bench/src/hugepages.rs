//! Huge pages for DPDK programs, borrowed for the run.
//!
//! A second copy of this program raises the sysctl, and lowers it again when its standard input
//! closes. That happens however the run ends, and Ctrl-C does not reach its process group.

use std::io::{self, BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::machine::field;

const POOL: &str = "/proc/sys/vm/nr_hugepages";
/// `l3fwd` needs the most: both tables, their RIBs and the buffers.
const NEEDED_KIB: u64 = 2 << 20;
const READY: &str = "ready";

pub struct Hugepages {
    child: Child,
}

impl Hugepages {
    pub fn reserve() -> Result<Self> {
        let mut child = Command::new(env::current_exe()?)
            .arg("--keep-hugepages")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let answer = BufReader::new(child.stdout.take().expect("it is piped"))
            .lines()
            .next();
        let pages = Self { child };
        ensure!(
            answer.is_some_and(|it| it.is_ok_and(|it| it == READY)),
            "no huge pages for DPDK"
        );
        Ok(pages)
    }
}

impl Drop for Hugepages {
    fn drop(&mut self) {
        // Waiting closes its standard input first.
        let _ = self.child.wait();
    }
}

/// The whole life of the second copy.
pub fn keep() -> Result<()> {
    let needed = NEEDED_KIB.div_ceil(meminfo("Hugepagesize")?);
    let before: u64 = fs::read_to_string(POOL)?.trim().parse()?;
    let lacking = needed.saturating_sub(meminfo("HugePages_Free")?);
    let set = |pages: u64| {
        fs::write(POOL, pages.to_string()).context("setting vm.nr_hugepages, which needs root")
    };
    if lacking == 0 {
        return hold(needed);
    }
    set(before + lacking)?;
    let held = hold(needed);
    set(before).and(held)
}

fn hold(needed: u64) -> Result<()> {
    use io::Write;
    let free = meminfo("HugePages_Free")?;
    ensure!(
        free >= needed,
        "Linux found only {free} of {needed} huge pages: free some memory"
    );
    writeln!(io::stdout(), "{READY}")?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}

fn meminfo(name: &str) -> Result<u64> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let value = field(&text, name).with_context(|| format!("Linux reports no {name}"))?;
    Ok(value.trim_end_matches(" kB").parse()?)
}
