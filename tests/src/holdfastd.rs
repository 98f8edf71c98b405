//! Running `holdfastd`, and talking to it.

mod fpm_sender;

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use holdfast_api::{
    BucketFilter, BucketInfo, BucketTableInfo, Client, ClientError, FlowQuery, FpmStats, LinkInfo,
    Lookup, NeighbourInfo, NexthopFilter, NexthopInfo, PinFilter, PinInfo, Reply, Request,
    RouteFilter, RouteInfo, Status, TableSelector,
};
use nix::sys::signal::Signal;
use tempfile::TempDir;

pub use self::fpm_sender::FpmSender;
use crate::{DEADLINE, Finished, Netns, Process, binary, run, scratch_dir, wait_for};

const ANY_PORT: &str = "127.0.0.1:0";
const CONFIG_NAME: &str = "holdfastd.toml";
const REPORTED_RECORDS: usize = 12;

#[derive(Clone, Debug, Default)]
#[must_use = "nothing happens until `start`"]
pub struct HoldfastdBuilder {
    netns: Option<Netns>,
    config: Option<String>,
    arguments: Vec<String>,
    wrapper: Option<String>,
    program: Option<PathBuf>,
    /// That of an earlier life.
    dir: Option<Arc<TempDir>>,
}

impl HoldfastdBuilder {
    /// Without this the daemon runs in the caller's namespace, and mirrors its addresses.
    pub fn netns(mut self, netns: &Netns) -> Self {
        self.netns = Some(netns.clone());
        self
    }

    /// The text of the configuration file.
    pub fn config(mut self, toml: &str) -> Self {
        self.config = Some(toml.into());
        self
    }

    /// A value of `--port`.
    pub fn port(self, port: &str) -> Self {
        self.args(["--port", port])
    }

    /// More arguments. The listeners take free loopback ports unless these name others.
    pub fn args<S: Into<String>>(mut self, arguments: impl IntoIterator<Item = S>) -> Self {
        self.arguments.extend(arguments.into_iter().map(Into::into));
        self
    }

    /// A command line that executes the daemon in its own place, such as `setpriv ...`.
    pub fn wrapper(mut self, line: &str) -> Self {
        self.wrapper = Some(line.into());
        self
    }

    /// Runs this file in place of the built `holdfastd`.
    pub fn program(mut self, path: &Path) -> Self {
        self.program = Some(path.into());
        self
    }

    /// Starts the daemon, and returns once its control socket answers.
    #[track_caller]
    pub fn start(self) -> Holdfastd {
        let dir = self.dir.clone().unwrap_or_else(|| Arc::new(scratch_dir()));
        let mut command = self.command(dir.path());
        let process = match &self.netns {
            Some(netns) => netns.spawn("holdfastd", &mut command),
            None => Process::spawn("holdfastd", &mut command),
        };
        let daemon = Holdfastd {
            process,
            setup: self,
            dir,
        };
        wait_for("holdfastd answers", || {
            daemon.process.assert_running();
            let answer = daemon.request(&Request::Status);
            answer.map_err(|error| error.to_string())
        });
        daemon
    }

    /// Runs a daemon that should end by itself.
    #[track_caller]
    pub fn run_to_end(self) -> Finished {
        let dir = scratch_dir();
        let mut command = self.command(dir.path());
        match &self.netns {
            Some(netns) => netns.run(&mut command, ""),
            None => run(&mut command, ""),
        }
    }

    fn gives(&self, flag: &str) -> bool {
        self.arguments.iter().any(|given| given.starts_with(flag))
    }

    #[track_caller]
    fn command(&self, run_dir: &Path) -> Command {
        let program = self.program.clone().unwrap_or_else(|| binary("holdfastd"));
        let mut command = match &self.wrapper {
            None => Command::new(program),
            Some(line) => {
                // The wrapper may change the user.
                let writable = fs::Permissions::from_mode(0o1777);
                fs::set_permissions(run_dir, writable).expect("chmod of our own directory");
                let mut command = crate::command(line);
                command.arg(program);
                command
            }
        };
        command.arg("--run-dir").arg(run_dir).args(&self.arguments);
        for flag in ["--fpm-listen", "--metrics-listen"] {
            if !self.gives(flag) {
                command.args([flag, ANY_PORT]);
            }
        }
        if let Some(config) = &self.config {
            let path = run_dir.join(CONFIG_NAME);
            fs::write(&path, config).expect("writing a scratch file");
            command.arg("--config").arg(path);
        }
        command
    }
}

/// A running daemon. Dropping it kills it; [`Holdfastd::stop`] checks that it ends cleanly.
#[derive(Debug)]
pub struct Holdfastd {
    process: Process,
    setup: HoldfastdBuilder,
    dir: Arc<TempDir>,
}

/// Defines a method that gives the records of one kind of reply, as a list or as the only one.
macro_rules! query {
    ($name:ident($($argument:ident: $kind:ty)?) -> [$record:ty], $request:ident, $reply:ident) => {
        #[track_caller]
        pub fn $name(&self $(, $argument: $kind)?) -> Vec<$record> {
            query!(@records self, Request::$request$(($argument))?, $reply)
        }
    };
    ($name:ident($($argument:ident: $kind:ty)?) -> $record:ty, $request:ident, $reply:ident) => {
        #[track_caller]
        pub fn $name(&self $(, $argument: $kind)?) -> $record {
            let mut records = query!(@records self, Request::$request$(($argument))?, $reply);
            assert_eq!(records.len(), 1, "one reply was due: {records:?}");
            records.remove(0)
        }
    };
    (@records $daemon:ident, $request:expr, $reply:ident) => {{
        let request = $request;
        let replies = match $daemon.request(&request) {
            Ok(replies) => replies,
            Err(error) => panic!("{request:?}: {error}"),
        };
        let record = |reply| match reply {
            Reply::$reply(record) => record,
            other => panic!("{request:?} was answered by {other:?}"),
        };
        replies.into_iter().map(record).collect::<Vec<_>>()
    }};
}

impl Holdfastd {
    pub fn builder() -> HoldfastdBuilder {
        HoldfastdBuilder::default()
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn run_dir(&self) -> &Path {
        self.dir.path()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.run_dir()).unwrap_or_else(|error| panic!("{error}"))
    }

    /// For requests that may fail. The typed methods below panic instead.
    pub fn request(&self, request: &Request) -> Result<Vec<Reply>, ClientError> {
        Client::connect(self.run_dir())?.collect(request)
    }

    query!(status() -> Status, Status, Status);
    query!(fpm_stats() -> FpmStats, FpmStats, FpmStats);
    query!(lookup(flow: FlowQuery) -> Lookup, Lookup, Lookup);
    query!(routes(filter: RouteFilter) -> [RouteInfo], Routes, Route);
    query!(nexthops(filter: NexthopFilter) -> [NexthopInfo], Nexthops, Nexthop);
    query!(buckets(filter: BucketFilter) -> [BucketInfo], Buckets, Bucket);
    query!(bucket_tables(of: TableSelector) -> [BucketTableInfo], BucketTables, BucketTable);
    query!(pins(filter: PinFilter) -> [PinInfo], Pins, Pin);
    query!(links() -> [LinkInfo], Links, Link);
    query!(neighbours() -> [NeighbourInfo], Neighbours, Neighbour);

    #[track_caller]
    pub fn fpm_address(&self) -> SocketAddr {
        self.status().fpm_listen.expect("holdfastd listens for FPM")
    }

    /// Opens an FPM connection. The daemon takes each new one for a restart of the RIB.
    #[track_caller]
    pub fn fpm(&self) -> FpmSender<'_> {
        FpmSender::connect(self)
    }

    /// The body of `/metrics`.
    #[track_caller]
    pub fn metrics(&self) -> String {
        let address = self.status().metrics_listen.expect("a metrics listener");
        self.beside(|| scrape(address))
    }

    /// `holdfast` with these words, aimed at this daemon.
    #[track_caller]
    pub fn cli_command(&self, words: &str) -> Command {
        let mut command = Command::new(binary("holdfast"));
        command.arg("--run-dir").arg(self.run_dir());
        command.args(words.split_whitespace());
        command
    }

    #[track_caller]
    pub fn try_cli(&self, words: &str) -> Finished {
        run(&mut self.cli_command(words), "")
    }

    /// The output of a `holdfast` command that must succeed.
    #[track_caller]
    pub fn cli(&self, words: &str) -> String {
        self.try_cli(words).success()
    }

    #[track_caller]
    pub fn cli_json(&self, words: &str) -> serde_json::Value {
        self.try_cli(&format!("-j {words}")).json()
    }

    /// The file that [`HoldfastdBuilder::config`] wrote.
    pub fn config_path(&self) -> PathBuf {
        self.run_dir().join(CONFIG_NAME)
    }

    /// Rewrites the file, sends SIGHUP, and says whether the daemon applied it.
    #[track_caller]
    pub fn reload(&self, toml: &str) -> bool {
        let before = self.status().reloads;
        fs::write(self.config_path(), toml).expect("writing a scratch file");
        self.process.signal(Signal::SIGHUP);
        let after = wait_for("the reload is counted", || {
            let now = Some(self.status().reloads).filter(|now| *now != before);
            now.ok_or(format!("{before:?}"))
        });
        after["applied"] > before["applied"]
    }

    /// Sends SIGTERM, and requires a clean exit with no panic on any thread.
    #[track_caller]
    pub fn stop(self) {
        let status = self.process.terminate();
        assert!(status.success(), "SIGTERM ended holdfastd with {status}");
        assert!(!self.process.log().contains("panicked at"));
    }

    /// As `kill -9`. Gives what would start it again, on the same run directory and FPM port.
    #[track_caller]
    pub fn kill(&self) -> HoldfastdBuilder {
        self.end_with(Signal::SIGKILL)
    }

    /// Sends a signal and waits for the exit. Gives what would start the daemon again.
    #[track_caller]
    pub fn end_with(&self, signal: Signal) -> HoldfastdBuilder {
        let mut again = self.setup.clone();
        if !again.gives("--fpm-listen") {
            again = again.args([format!("--fpm-listen={}", self.fpm_address())]);
        }
        again.dir = Some(self.shared_run_dir());
        self.process.signal(signal);
        self.process.wait();
        again
    }

    pub(crate) fn shared_run_dir(&self) -> Arc<TempDir> {
        self.dir.clone()
    }

    /// Runs `work` in the daemon's network namespace.
    pub(crate) fn beside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.setup.netns {
            Some(netns) => netns.enter(work),
            None => work(),
        }
    }
}

/// The body of `/metrics` at `address`, in the calling thread's namespace.
pub(crate) fn scrape(address: SocketAddr) -> String {
    let response = TcpStream::connect(address).and_then(|mut stream| {
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
        let mut response = String::new();
        stream.read_to_string(&mut response).map(|_| response)
    });
    let response = response.unwrap_or_else(|error| panic!("scraping {address}: {error}"));
    let (head, body) = response.split_once("\r\n\r\n").expect("an HTTP response");
    assert_eq!(head.split_whitespace().nth(1), Some("200"), "{head}");
    body.into()
}

impl Drop for Holdfastd {
    /// The counters usually say where a failing test's packets went.
    fn drop(&mut self) {
        if !std::thread::panicking() || self.process.exit_status().is_some() {
            return;
        }
        for request in [Request::Status, Request::Links, Request::Neighbours] {
            for reply in self
                .request(&request)
                .iter()
                .flatten()
                .take(REPORTED_RECORDS)
            {
                eprintln!("--- {}", serde_json::json!(reply));
            }
        }
    }
}
