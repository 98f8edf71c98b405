//! Debian's vtysh finds holdfast-rib where zebra would be.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use holdfast_tests::{
    DEADLINE, Finished, Frr, HoldfastRib, Netns, Veth, command, scratch_dir, wait_until,
};
use tempfile::TempDir;

const SOCKET: &str = "/run/frr/zebra.vty";

struct Terminal {
    router: Netns,
    /// In place of `/etc/frr`.
    dir: TempDir,
}

impl Terminal {
    fn new() -> Self {
        let (router, dir) = (Netns::new("router"), scratch_dir());
        Veth::new(&router, "eth1", &router, "eth2").create();
        fs::write(dir.path().join("vtysh.conf"), "").unwrap();
        fs::set_permissions(dir.path(), Permissions::from_mode(0o755)).unwrap();
        Self { router, dir }
    }

    /// `start` is the command line up to vtysh's flags.
    fn run(&self, start: &str, lines: &str) -> Finished {
        let mut vtysh = command(start);
        vtysh.arg("--config_dir").arg(self.dir.path());
        vtysh.args(lines.lines().flat_map(|line| ["-c", line.trim()]));
        self.router.run(&mut vtysh, "")
    }

    #[track_caller]
    fn vtysh(&self, lines: &str) -> String {
        self.run("vtysh", lines).success()
    }

    fn connect(&self) -> UnixStream {
        let stream = self.router.enter(|| UnixStream::connect(SOCKET)).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream
    }

    fn exchange(&self, requests: &[u8]) -> String {
        let (mut stream, mut answers) = (self.connect(), String::new());
        stream.write_all(requests).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        stream.read_to_string(&mut answers).unwrap();
        answers
    }
}

#[test]
fn it_shows_configures_and_saves() {
    let terminal = Terminal::new();
    let rib = HoldfastRib::builder(&terminal.router);
    let rib = rib.config("ip route 203.0.113.0/24 192.0.2.2").start();
    terminal.vtysh("conf t\nint eth1\nip addr 192.0.2.1/24\nquit\nip nht resolve-via-default\nend");
    assert!(terminal.router.ip("address").contains("192.0.2.1/24"));
    let routes = terminal.vtysh("sh ip ro");
    assert!(routes.contains("S>* 203.0.113.0/24"), "{routes}");
    let json = terminal.run("vtysh", "show ip route json").json();
    assert_eq!(json["203.0.113.0/24"][0]["nexthops"][0]["ip"], "192.0.2.2");

    for (lines, cause) in [
        ("show evpn", "evpn"),
        ("configure\nip import-table 7", "is not supported"),
        (
            "configure\ninterface eth1\nno ip address 192.0.2.9/24",
            "no such address",
        ),
    ] {
        let refused = terminal.run("vtysh", lines);
        assert!(!refused.status.success(), "{refused:?}");
        assert!(refused.stdout.contains(cause), "{refused:?}");
    }

    assert!(
        terminal
            .vtysh("write")
            .contains("does not write its own file")
    );

    let running = terminal.vtysh("show running-config");
    assert_eq!(running.lines().filter(|&it| it == "end").count(), 1);
    let before = rib.cli("rib show running-config");
    let integrated = "service integrated-vtysh-config\n";
    fs::write(terminal.dir.path().join("vtysh.conf"), integrated).unwrap();
    terminal.vtysh("write");
    let saved = fs::read_to_string(terminal.dir.path().join("frr.conf")).unwrap();
    let rib = rib.terminate().config(&saved).start();
    let after = rib.cli("rib show running-config");
    let ours = after.lines().filter(|it| !it.starts_with("hostname"));
    assert_eq!(Vec::from_iter(ours), Vec::from_iter(before.lines()));
    rib.stop();
}

#[test]
fn commands_for_several_daemons_reach_them_all() {
    let terminal = Terminal::new();
    let rib = HoldfastRib::builder(&terminal.router).start();
    let mut frr = Frr::without_zebra(&terminal.router);
    frr.start_daemon("bgpd", "");
    frr.start_daemon("staticd", "");
    let lines = [
        "log timestamp precision 3",
        "access-list OURS seq 5 permit 192.0.2.0/24",
        "ip prefix-list SOME seq 5 permit 203.0.113.0/24",
        "route-map IN permit 10",
        " match ip address prefix-list SOME",
        " set local-preference 50",
        "exit",
        "interface eth1",
        " ip address 192.0.2.1/24",
        "exit",
        "ip route 203.0.113.0/24 192.0.2.2",
        "router bgp 64500",
        "exit",
    ];
    fs::write(
        terminal.dir.path().join("frr.conf"),
        lines.join("\n") + "\n",
    )
    .unwrap();
    terminal.run("vtysh --boot", "").success();
    let running = terminal.vtysh("show running-config");
    for line in lines.into_iter().filter(|&it| it != "exit") {
        let copies = running.lines().filter(|&it| it == line).count();
        assert_eq!(copies, 1, "{line} in {running}");
    }
    assert!(rib.cli("rib show route-map").contains("SOME"));
    wait_until("staticd's route is selected", || {
        terminal
            .vtysh("show ip route")
            .contains("S>* 203.0.113.0/24")
    });
    assert!(terminal.vtysh("show ip access-list").contains("OURS"));

    // As after a reload of the RIB's own file.
    rib.configure("no ip prefix-list SOME");
    terminal.vtysh("configure\nno ip prefix-list SOME\nno access-list OURS");
    let running = terminal.vtysh("show running-config");
    assert!(!running.contains("seq 5"), "{running}");
}

#[test]
fn a_long_listing_waits_for_its_reader_and_delays_nobody() {
    const ROUTES: usize = 20_000;
    let terminal = Terminal::new();
    let route = |it| format!("ip route 198.18.{}.{}/32 blackhole\n", it / 256, it % 256);
    let rib =
        HoldfastRib::builder(&terminal.router).config(&String::from_iter((0..ROUTES).map(route)));
    let rib = rib.flags("--no-kernel --vty_socket /run/frr").start();
    let mut stalled = terminal.connect();
    stalled.write_all(b"show ip route json\0").unwrap();
    stalled.read_exact(&mut [0]).unwrap();
    let listing = terminal.vtysh("show ip route");
    assert_eq!(listing.matches("198.18.").count(), ROUTES);

    rib.configure("ip route 203.0.113.0/24 blackhole");
    let mut rest = String::new();
    stalled.shutdown(Shutdown::Write).unwrap();
    stalled.read_to_string(&mut rest).unwrap();
    assert!(rest.contains("203.0.113.0/24"), "it was made in advance");
    assert!(rest.ends_with("}\n\0\0\0\0"));
}

#[test]
fn bad_requests_are_refused_and_watchfrr_is_answered() {
    let terminal = Terminal::new();
    let rib = HoldfastRib::builder(&terminal.router).start();
    assert_eq!(
        terminal.exchange(b"\xff\0echo PING\0"),
        "% the line is not UTF-8\n\0\0\0\x01PING\n\0\0\0\0"
    );
    assert!(terminal.exchange(&[b'x'; 70_000]).contains("too long"));

    // A file that breaks off keeps the lines that were acknowledged.
    terminal.exchange(b"XFRR_start_configuration\0hostname edge\0");
    assert!(rib.cli("rib show running-config").contains("hostname edge"));
    rib.stop();
}

#[test]
fn only_root_and_frrvty_get_in() {
    let terminal = Terminal::new();
    let _rib = HoldfastRib::builder(&terminal.router).start();
    let as_nobody = |groups| {
        let start = format!("setpriv --reuid nobody --regid nogroup {groups} vtysh");
        terminal.run(&start, "show interface brief")
    };
    assert!(as_nobody("--groups frrvty").success().contains("eth1"));
    let refused = as_nobody("--clear-groups");
    assert!(refused.stderr.contains("failed to connect"), "{refused:?}");
}

#[test]
fn a_live_zebra_keeps_its_socket_and_a_dead_one_does_not() {
    let terminal = Terminal::new();
    let is_zebras = || terminal.exchange(b"show version\0").contains("FRRouting");
    let frr = Frr::builder(&terminal.router).start();
    let rib = HoldfastRib::builder(&terminal.router).start();
    assert!(is_zebras());
    let rib = rib.terminate();
    assert!(is_zebras());
    let refused = rib.clone().flags("--vty_socket /run/frr").run_to_end();
    assert!(!refused.status.success());
    assert!(
        refused.stderr.contains("zebra or another RIB answers"),
        "{refused:?}"
    );

    drop(frr);
    let rib = rib.start();
    assert!(!is_zebras());
    rib.stop();
}
