//! The machine under the run: what it is, its cores and its cycle counter.

use std::process::Command;
use std::time::Duration;
use std::{fs, panic, thread};

use anyhow::{Context, Result, bail};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use serde::Serialize;

#[derive(Serialize)]
pub struct Hardware {
    pub cpu: String,
    pub cpus: usize,
    pub kernel: String,
    pub dpdk: Option<String>,
    pub transparent_huge_pages: String,
}

impl Hardware {
    pub fn detect() -> Result<Self> {
        let cpus = fs::read_to_string("/proc/cpuinfo")?;
        let modes = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
        let modes = modes.unwrap_or_default();
        let dpdk = Command::new("pkg-config")
            .args(["--modversion", "libdpdk"])
            .output();
        let dpdk = dpdk.ok().filter(|output| output.status.success());
        Ok(Self {
            cpu: field(&cpus, "model name").unwrap_or("unknown CPU").into(),
            cpus: allowed_cpus()?.len(),
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease")?
                .trim()
                .into(),
            dpdk: dpdk.map(|output| String::from_utf8_lossy(&output.stdout).trim().into()),
            transparent_huge_pages: modes.split(['[', ']']).nth(1).unwrap_or("absent").into(),
        })
    }
}

/// The value of a `name: value` line, as the files in `/proc` have them.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    Some(pairs.find(|(key, _)| key.trim() == name)?.1.trim())
}

/// Says so if other work keeps the CPUs busy. The caller must be idle itself.
pub fn disturbance() -> Result<Option<String>> {
    const SAMPLE: Duration = Duration::from_millis(100);
    const TOLERATED_CPUS: f64 = 0.35;
    let read =
        || busy_ticks(&fs::read_to_string("/proc/stat")?).context("/proc/stat is unreadable");
    let before = read()?;
    thread::sleep(SAMPLE);
    // A tick is a hundredth of a second.
    let cpus = (read()? - before) as f64 / 100.0 / SAMPLE.as_secs_f64();
    Ok((cpus > TOLERATED_CPUS).then(|| format!("DISTURBED: other work was using {cpus:.1} CPUs")))
}

fn busy_ticks(stat: &str) -> Option<u64> {
    let ticks = stat
        .lines()
        .next()?
        .split_whitespace()
        .filter_map(|it| it.parse().ok());
    let [user, nice, system, _idle, _waiting, hard, soft, stolen, ..] =
        ticks.collect::<Vec<u64>>()[..]
    else {
        return None;
    };
    Some(user + nice + system + hard + soft + stolen)
}

#[derive(Clone, Copy, Debug)]
pub struct Cores {
    /// Where every contestant forwards.
    pub forwarder: usize,
    /// For the generator, the writer or the second worker.
    pub other: usize,
}

impl Cores {
    /// The last CPU that we may use, and the last that is not a hyperthread of its core.
    pub fn choose() -> Result<Self> {
        let core_of = |cpu: usize| {
            let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
            fs::read_to_string(path).unwrap_or_else(|_| cpu.to_string())
        };
        let cpus = allowed_cpus()?;
        let [others @ .., before, forwarder] = &cpus[..] else {
            bail!("the benchmark needs two CPUs");
        };
        let mut candidates = others.iter().chain([before]);
        let apart = candidates.rfind(|&&cpu| core_of(cpu) != core_of(*forwarder));
        Ok(Self {
            forwarder: *forwarder,
            other: *apart.unwrap_or(before),
        })
    }
}

fn allowed_cpus() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count())
        .filter(|&cpu| allowed.is_set(cpu) == Ok(true))
        .collect())
}

/// Pins a thread by its id; 0 is the caller.
pub fn pin(thread: i32, cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    sched_setaffinity(Pid::from_raw(thread), &set).with_context(|| format!("pinning to CPU {cpu}"))
}

/// Runs `work` pinned. It gets a thread of its own, since children would inherit the pinning.
pub fn on_cpu<T: Send>(cpu: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| join(scope.spawn(|| pin(0, cpu).and_then(|()| work()))))
}

/// Runs two jobs at once, one on each core.
pub fn on_both<A: Send, B: Send>(
    cores: Cores,
    forwarder: impl FnOnce() -> Result<A> + Send,
    other: impl FnOnce() -> Result<B> + Send,
) -> Result<(A, B)> {
    thread::scope(|scope| {
        let other = scope.spawn(|| on_cpu(cores.other, other));
        Ok((on_cpu(cores.forwarder, forwarder)?, join(other)?))
    })
}

pub fn join<T>(thread: thread::ScopedJoinHandle<T>) -> T {
    thread
        .join()
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// The time-stamp counter, once all earlier work is done: what `rte_rdtsc_precise` gives a peer.
#[inline]
pub fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    return safe_arch::read_timestamp_counter_p(&mut 0);
    #[cfg(not(target_arch = "x86_64"))]
    panic!("counting cycles needs x86-64");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_is_not_busy_and_stolen_time_is() {
        assert_eq!(
            busy_ticks("cpu  1 2 4 900 800 8 16 32 0 0\ncpu0 1"),
            Some(63)
        );
        assert_eq!(busy_ticks("cpu  1 2"), None);
    }

    #[test]
    fn a_field_is_found_by_its_whole_name() {
        let text = "model\t\t: 167\nmodel name\t: Some CPU: fast\nVmHWM:\t  1234 kB\n";
        assert_eq!(field(text, "model name"), Some("Some CPU: fast"));
        assert_eq!(field(text, "VmHWM"), Some("1234 kB"));
        assert_eq!(field(text, "Vm"), None);
    }
}
