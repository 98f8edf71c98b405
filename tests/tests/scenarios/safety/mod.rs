//! What stays safe when the daemon is down, stalls or is misused.

mod access;
mod capabilities;
mod gap;
mod names;
mod stalls;

use std::fs;

use holdfast_tests::Process;
use nix::unistd::Pid;

const NOBODY: u32 = 65534;

/// The id of each thread, and its status in `/proc`.
fn threads(process: &Process) -> Vec<(Pid, String)> {
    let entries = fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap();
    let thread = |entry: fs::DirEntry| {
        let id = entry.file_name().to_str().unwrap().parse().unwrap();
        let status = fs::read_to_string(entry.path().join("status"));
        Some((Pid::from_raw(id), status.ok()?))
    };
    entries.flatten().filter_map(thread).collect()
}
