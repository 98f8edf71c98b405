//! Which CPUs a thread runs on.

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

pub fn allowed_cpus() -> Result<Vec<usize>> {
    let set = sched_getaffinity(THIS_THREAD).context("cannot read the CPU affinity")?;
    let cpus = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true));
    Ok(cpus.collect())
}

/// Also binds the threads that this one starts later.
pub fn confine_to(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    let listed = cpus.iter().try_for_each(|&cpu| set.set(cpu));
    let bound = listed.and_then(|()| sched_setaffinity(THIS_THREAD, &set));
    bound.with_context(|| format!("cannot run on CPUs {cpus:?}"))
}
