//! Running `holdfast-rib`, and talking to it.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::holdfastd::scrape;
use crate::{Finished, Holdfastd, Netns, Process, binary, run, scratch_dir, wait_for};

const PROGRAM: &str = "holdfast-rib";
/// Fixed, since the namespace is the test's own.
const METRICS: &str = "127.0.0.1:9621";

#[derive(Clone, Debug)]
#[must_use = "nothing happens until `start`"]
pub struct HoldfastRibBuilder {
    netns: Netns,
    dir: Arc<TempDir>,
    /// Goes ahead of every version of the configuration.
    preamble: String,
    config: String,
    arguments: Vec<String>,
}

impl HoldfastRibBuilder {
    /// The text of `frr.conf`.
    pub fn config(mut self, text: &str) -> Self {
        self.config = text.into();
        self
    }

    /// Adds a server to push to, in a line ahead of the configuration.
    pub fn fpm(mut self, server: SocketAddr) -> Self {
        self.preamble += &format!("fpm address {} port {}\n", server.ip(), server.port());
        self
    }

    /// Pushes to `daemon` and shares its run directory, so that one `holdfast` reaches both.
    pub fn feeding(mut self, daemon: &Holdfastd) -> Self {
        self.dir = daemon.shared_run_dir();
        self.fpm(daemon.fpm_address())
    }

    /// The flags, as words with no quoting. They replace any given before.
    pub fn flags(mut self, words: &str) -> Self {
        self.arguments = words.split_whitespace().map(Into::into).collect();
        self
    }

    /// Starts the daemon, and returns once its control socket answers.
    #[track_caller]
    pub fn start(self) -> HoldfastRib {
        let rib = HoldfastRib {
            process: self.netns.spawn(PROGRAM, &mut self.command()),
            setup: self,
        };
        wait_for("holdfast-rib answers", || {
            rib.process.assert_running();
            let answer = rib.try_cli("rib show running-config");
            answer.status.success().then_some(()).ok_or(answer.stderr)
        });
        rib
    }

    /// Runs a daemon that should end by itself.
    #[track_caller]
    pub fn run_to_end(self) -> Finished {
        self.netns.run(&mut self.command(), "")
    }

    #[track_caller]
    fn command(&self) -> Command {
        let mut command = Command::new(binary(PROGRAM));
        command.arg("--run-dir").arg(self.dir.path());
        command.arg("--config").arg(self.write_config());
        command.args(["--metrics-listen", METRICS]);
        command.args(&self.arguments);
        command
    }

    fn write_config(&self) -> PathBuf {
        let path = self.dir.path().join("frr.conf");
        fs::write(&path, format!("{}{}\n", self.preamble, self.config))
            .expect("writing a scratch file");
        path
    }
}

/// A running RIB. Dropping it kills it; [`HoldfastRib::stop`] checks that it ends cleanly.
#[derive(Debug)]
pub struct HoldfastRib {
    process: Process,
    setup: HoldfastRibBuilder,
}

impl HoldfastRib {
    /// The namespace is required, because the RIB changes Linux's routes and interfaces.
    pub fn builder(netns: &Netns) -> HoldfastRibBuilder {
        HoldfastRibBuilder {
            netns: netns.clone(),
            dir: Arc::new(scratch_dir()),
            preamble: String::new(),
            config: String::new(),
            arguments: Vec::new(),
        }
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn run_dir(&self) -> &Path {
        self.setup.dir.path()
    }

    /// `holdfast` with these words, aimed at this run directory.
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

    /// The output of `holdfast` commands, one a line, which must all succeed.
    #[track_caller]
    pub fn batch(&self, lines: &str) -> String {
        run(&mut self.cli_command("--batch -"), lines).success()
    }

    /// The output of zebra's commands, one a line, which share a mode and must all succeed.
    #[track_caller]
    pub fn configure(&self, lines: &str) -> String {
        let mut command = self.cli_command("rib");
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            command.args(["-c", line]);
        }
        run(&mut command, "").success()
    }

    /// The answer to a `show` command, in its JSON form.
    #[track_caller]
    pub fn json(&self, show: &str) -> serde_json::Value {
        self.try_cli(&format!("-j rib {show}")).json()
    }

    /// The body of `/metrics`.
    #[track_caller]
    pub fn metrics(&self) -> String {
        let address = METRICS.parse().expect("a constant");
        self.setup.netns.enter(|| scrape(address))
    }

    /// Rewrites the file and sends SIGHUP, without waiting for the effect.
    #[track_caller]
    pub fn reload(&mut self, config: &str) {
        self.setup.config = config.into();
        self.setup.write_config();
        self.process.signal(Signal::SIGHUP);
    }

    /// Sends SIGTERM, and requires a clean exit with no panic. Gives what would start it again.
    #[track_caller]
    pub fn terminate(self) -> HoldfastRibBuilder {
        let status = self.process.terminate();
        assert!(status.success(), "SIGTERM ended {PROGRAM} with {status}");
        assert!(!self.process.log().contains("panicked at"));
        self.setup
    }

    /// [`Self::terminate`], for good.
    #[track_caller]
    pub fn stop(self) {
        drop(self.terminate());
    }

    /// As `kill -9`. Gives what would start it again.
    #[track_caller]
    pub fn kill(self) -> HoldfastRibBuilder {
        self.process.signal(Signal::SIGKILL);
        self.process.wait();
        self.setup
    }
}
