//! Finding programs, running them to their end, and keeping them running.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::{DEADLINE, scratch_dir, wait_within, watchdog};

const SYSTEM_DIRS: [&str; 3] = ["/usr/sbin", "/sbin", "/usr/lib/frr"];
const REPORTED_LOG_LINES: usize = 60;

/// One of the workspace's programs: in `$HOLDFAST_BIN_DIR`, or of the running program's build.
#[track_caller]
pub fn binary(name: &str) -> PathBuf {
    let dirs: Vec<PathBuf> = match env::var_os("HOLDFAST_BIN_DIR") {
        Some(dir) => vec![dir.into()],
        None => {
            // A test runs from `deps`, one level below the programs.
            let program = env::current_exe().expect("the running program has a path");
            program
                .ancestors()
                .skip(1)
                .take(2)
                .map(Into::into)
                .collect()
        }
    };
    let found = dirs.iter().map(|dir| dir.join(name)).find(|p| p.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built: `make test` builds it first"))
}

/// An installed program.
#[track_caller]
pub fn tool(name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(SYSTEM_DIRS.map(PathBuf::from))
        .map(|dir| dir.join(name))
        .find(|path| path.is_file())
        .unwrap_or_else(|| panic!("{name} is not installed: run scripts/install-packages.sh test"))
}

/// A command from a line of words with no quoting. The first word names a [`tool`].
#[track_caller]
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(tool(words.next().expect("an empty command line")));
    command.args(words);
    command
}

/// Runs a command to its end in the calling thread's namespaces, with `input` on standard input.
#[track_caller]
pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
    let dir = scratch_dir();
    let [stdin, stdout, stderr] = ["stdin", "stdout", "stderr"].map(|name| dir.path().join(name));
    fs::write(&stdin, input).expect("writing a scratch file");
    let line = format!("{command:?}");
    command
        .stdin(File::open(stdin).expect("opening a scratch file"))
        .stdout(create(&stdout))
        .stderr(create(&stderr));
    let mut child = Reaped::spawn(command);
    let status = wait_within(2 * DEADLINE, &format!("{line} ends"), || {
        child.exit_status().ok_or_else(|| read(&stderr))
    });
    Finished {
        command: line,
        status,
        stdout: read(&stdout),
        stderr: read(&stderr),
    }
}

fn create(path: &Path) -> File {
    File::create(path).expect("creating a scratch file")
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// What a command left.
#[derive(Clone, Debug)]
pub struct Finished {
    pub command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        let (command, status) = (&self.command, self.status);
        let (stdout, stderr) = (&self.stdout, &self.stderr);
        assert!(status.success(), "{command}: {status}\n{stdout}{stderr}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        let command = self.command.clone();
        let text = self.success();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{command}: {error} in {text}"))
    }
}

/// A child that is killed and reaped when dropped.
#[derive(Debug)]
struct Reaped(Child);

impl Reaped {
    #[track_caller]
    fn spawn(command: &mut Command) -> Self {
        match command.process_group(watchdog::process_group()).spawn() {
            Ok(child) => Self(child),
            Err(error) => panic!("cannot run {command:?}: {error}"),
        }
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().expect("waiting for our own child")
    }
}

impl Drop for Reaped {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A running program. Dropping it kills it, and prints the end of its log if a test is failing.
#[derive(Debug)]
pub struct Process {
    name: String,
    pid: u32,
    child: Mutex<Reaped>,
    dir: TempDir,
}

impl Process {
    /// Starts a command in the calling thread's namespaces, with both its outputs in one log.
    #[track_caller]
    pub fn spawn(name: &str, command: &mut Command) -> Self {
        let dir = scratch_dir();
        let log = create(&dir.path().join("log"));
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone().expect("duplicating a descriptor"))
            .stderr(log);
        let child = Reaped::spawn(command);
        Self {
            name: name.into(),
            pid: child.0.id(),
            child: Mutex::new(child),
            dir,
        }
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    pub fn log(&self) -> String {
        read(&self.dir.path().join("log"))
    }

    /// `None` while it runs.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        let mut child = self.child.lock().unwrap_or_else(PoisonError::into_inner);
        child.exit_status()
    }

    #[track_caller]
    pub fn assert_running(&self) {
        if let Some(status) = self.exit_status() {
            let log = self.log();
            let last_words = log.lines().last().unwrap_or_default();
            panic!("{} ended early with {status}: {last_words}", self.name);
        }
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        self.assert_running();
        kill(Pid::from_raw(self.pid as i32), signal).expect("signalling our own child");
    }

    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        wait_within(DEADLINE, &format!("{} ends", self.name), || {
            self.exit_status().ok_or_else(|| "it still runs".into())
        })
    }

    /// Sends SIGTERM and waits for the end.
    #[track_caller]
    pub fn terminate(&self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// The most memory that has been resident, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = read(format!("/proc/{}/status", self.pid).as_ref());
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        1024 * kibibytes.expect("the process is running")
    }

    /// The user and system time of all its threads.
    pub fn cpu_time(&self) -> Duration {
        let clock = clock_getcpuclockid(Pid::from_raw(self.pid as i32));
        let time = clock.and_then(|clock| clock.now());
        time.expect("the process is running").into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let log = self.log();
        if thread::panicking() && !log.is_empty() {
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(REPORTED_LOG_LINES)..];
            eprintln!("--- log of {}\n{}", self.name, tail.join("\n"));
        }
    }
}
