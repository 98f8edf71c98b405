//! Whether a process's memory is flat, over one unbroken life.

use std::{fmt, fs};

use crate::Process;

/// `holdfastd` takes about three minutes to reach its plateau, and gains up to half of this in a
/// late third of that.
const TOLERANCE: u64 = 2 << 20;
const PARTS: usize = 3;

/// Samples of anonymous memory, resident or swapped, in bytes.
#[derive(Clone, Debug)]
pub struct Memory {
    program: &'static str,
    pid: u32,
    samples: Vec<u64>,
}

impl Memory {
    pub(super) fn of(program: &'static str, process: &Process) -> Self {
        Self {
            program,
            pid: process.pid(),
            samples: Vec::new(),
        }
    }

    /// Panics if the process has ended, since a new life would hide what the old one leaked.
    pub(super) fn sample(&mut self) {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let kibibytes = ["RssAnon:", "VmSwap:"].map(|name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            let value = line.and_then(|it| it.split_whitespace().next()?.parse::<u64>().ok());
            value.unwrap_or_else(|| panic!("{} has ended", self.program))
        });
        self.samples.push(1024 * kibibytes.iter().sum::<u64>());
    }

    /// The least of each third of the samples. A leak raises these, and a passing need does not.
    fn floors(&self) -> [u64; PARTS] {
        let count = self.samples.len();
        std::array::from_fn(|part| {
            let samples = &self.samples[part * count / PARTS..(part + 1) * count / PARTS];
            *samples.iter().min().expect("a sample in each part")
        })
    }

    /// The first third is left for warming up.
    pub fn is_flat(&self) -> bool {
        let [_, middle, last] = self.floors();
        last <= middle + TOLERANCE
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, middle, last] = self.floors().map(|bytes| bytes / 1024);
        let (program, count) = (self.program, self.samples.len());
        let verdict = if self.is_flat() { "flat" } else { "GROWING" };
        write!(
            f,
            "{program}: {first}, {middle} and {last} KiB by thirds of {count} samples, {verdict}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leak_shows_and_a_warm_up_or_a_peak_does_not() {
        let is_flat = |mebibytes: [u64; 6]| {
            let samples = mebibytes.map(|it| it << 20).into();
            let (program, pid) = ("", 0);
            let memory = Memory {
                program,
                pid,
                samples,
            };
            memory.is_flat()
        };
        assert!(is_flat([1, 9, 20, 20, 50, 20]));
        assert!(!is_flat([10, 12, 14, 16, 18, 20]));
    }
}
