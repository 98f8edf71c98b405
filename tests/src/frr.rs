//! Running stock FRR.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::{fs::PermissionsExt, net::UnixStream};

use tempfile::TempDir;

use crate::{Netns, Process, command, scratch_dir, wait_for};

/// The ways in which zebra speaks FPM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FpmMode {
    /// `dplane_fpm_nl`, with next-hop objects.
    Nhg,
    /// `dplane_fpm_nl`, with the paths in each route.
    Inline,
    /// The older `fpm` module.
    Legacy,
}

impl FpmMode {
    /// What `holdfastd` must be told, since the stream cannot say it.
    pub fn holdfastd_config(self) -> &'static str {
        match self {
            Self::Nhg | Self::Inline => "",
            Self::Legacy => "[fpm]\ninline-weights = \"legacy\"\n",
        }
    }

    fn module(self) -> &'static str {
        match self {
            Self::Nhg | Self::Inline => "dplane_fpm_nl",
            Self::Legacy => "fpm:netlink",
        }
    }

    fn zebra_config(self, server: SocketAddr) -> String {
        let (ip, port) = (server.ip(), server.port());
        match self {
            Self::Nhg => format!("fpm address {ip} port {port}\n"),
            Self::Inline => format!("no fpm use-next-hop-groups\nfpm address {ip} port {port}\n"),
            Self::Legacy => format!("fpm connection ip {ip} port {port}\n"),
        }
    }
}

#[derive(Debug)]
#[must_use = "nothing happens until `start`"]
pub struct FrrBuilder {
    netns: Netns,
    fpm: Option<(FpmMode, SocketAddr)>,
    zebra_flags: String,
    daemons: Vec<(&'static str, String)>,
}

impl FrrBuilder {
    /// Has zebra push its routes to `server`.
    pub fn fpm(mut self, mode: FpmMode, server: SocketAddr) -> Self {
        self.fpm = Some((mode, server));
        self
    }

    /// More words for zebra's command line.
    pub fn zebra_flags(mut self, words: &str) -> Self {
        self.zebra_flags = words.into();
        self
    }

    /// Adds a daemon beside zebra, such as `staticd`, `bgpd` or `ospfd`, with its configuration.
    pub fn daemon(mut self, name: &'static str, config: &str) -> Self {
        self.daemons.push((name, config.into()));
        self
    }

    /// Starts the daemons, and returns once each has taken its configuration.
    #[track_caller]
    pub fn start(self) -> Frr {
        let mut frr = Frr {
            daemons: Vec::new(),
            netns: self.netns,
            dir: scratch_dir(),
        };
        match self.fpm {
            // In the file, so that the first connection has the right address and mode.
            Some((mode, server)) => frr.launch(
                "zebra",
                &format!("-M {} {}", mode.module(), self.zebra_flags),
                &mode.zebra_config(server),
            ),
            None => frr.launch("zebra", &self.zebra_flags, ""),
        }
        frr.wait_for_socket("zserv.api");
        for (name, config) in &self.daemons {
            frr.start_daemon(name, config);
        }
        frr
    }
}

/// The FRR daemons of one namespace. Dropping this kills them.
#[derive(Debug)]
pub struct Frr {
    daemons: Vec<(String, Process)>,
    netns: Netns,
    dir: TempDir,
}

impl Frr {
    pub fn builder(netns: &Netns) -> FrrBuilder {
        FrrBuilder {
            netns: netns.clone(),
            fpm: None,
            zebra_flags: String::new(),
            daemons: Vec::new(),
        }
    }

    /// No daemon yet, and no zebra: they will connect to the namespace's `holdfast-rib`.
    pub fn without_zebra(netns: &Netns) -> Self {
        Self {
            daemons: Vec::new(),
            netns: netns.clone(),
            dir: scratch_dir(),
        }
    }

    pub fn zebra(&self) -> &Process {
        &self.daemons[0].1
    }

    /// Starts a daemon beside zebra, and returns once it has taken its configuration.
    #[track_caller]
    pub fn start_daemon(&mut self, name: &str, config: &str) {
        self.launch(name, "", "");
        // Through vtysh, which fails on a bad line where a daemon would only log it.
        self.configure(config);
    }

    /// As `kill -9`, for a daemon beside zebra.
    #[track_caller]
    pub fn kill_daemon(&mut self, name: &str) {
        let position = self.daemons.iter().position(|it| it.0 == name);
        let position = position.unwrap_or_else(|| panic!("no {name} runs"));
        self.daemons.remove(position).1.assert_running();
    }

    /// The output of vtysh commands, one a line, which must all succeed.
    #[track_caller]
    pub fn vtysh(&self, lines: &str) -> String {
        let mut vtysh = command("vtysh --config_dir");
        vtysh.arg(self.dir.path());
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            vtysh.args(["-c", line]);
        }
        self.netns.run(&mut vtysh, "").success()
    }

    #[track_caller]
    pub fn configure(&self, lines: &str) {
        self.vtysh(&format!("configure terminal\n{lines}"));
    }

    /// The answer to a `show` command, in its JSON form.
    #[track_caller]
    pub fn json(&self, show: &str) -> serde_json::Value {
        let text = self.vtysh(&format!("{show} json"));
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{show}: {error} in {text}"))
    }

    /// Ends the daemons with SIGTERM, zebra last.
    #[track_caller]
    pub fn stop(self) {
        for (_, daemon) in self.daemons.iter().rev() {
            daemon.terminate();
        }
    }

    #[track_caller]
    fn launch(&mut self, name: &str, options: &str, config: &str) {
        let path = self.dir.path().join(format!("{name}.conf"));
        fs::write(&path, config)
            .and_then(|()| fs::set_permissions(&path, fs::Permissions::from_mode(0o644)))
            .and_then(|()| fs::write(self.dir.path().join("vtysh.conf"), ""))
            .expect("writing a scratch file");
        let line = format!("{name} -P 0 --log stdout --log-level info {options} -f");
        let daemon = self.netns.spawn(name, command(&line).arg(path));
        self.daemons.push((name.into(), daemon));
        self.wait_for_socket(&format!("{name}.vty"));
    }

    #[track_caller]
    fn wait_for_socket(&self, name: &str) {
        let path = format!("/run/frr/{name}");
        wait_for(&format!("FRR listens at {path}"), || {
            self.daemons.iter().for_each(|it| it.1.assert_running());
            let connected = self.netns.enter(|| UnixStream::connect(&path));
            connected.map_err(|error| error.to_string())
        });
    }
}
