//! `--check`.

use holdfast_tests::lab::{Lab, Network, Ports};
use holdfast_tests::{Finished, Holdfastd, binary};

const VALID: &str = "the configuration is valid\n";

/// Each list of words must be on one line.
#[track_caller]
fn assert_lines(finished: &Finished, lines: &[&[&str]]) {
    for words in lines {
        let mut said = finished.stderr.lines();
        let is_said = said.any(|line| words.iter().all(|word| line.contains(word)));
        assert!(is_said, "no {words:?} in:\n{}", finished.stderr);
    }
}

#[test]
fn every_problem_is_listed_with_its_remedy() {
    let network = Network::new(2, Some(Ports::Xdp));
    let router = &network.router;
    let _other = Holdfastd::builder().netns(router).port("eth0").start();
    router.ip("link set eth1 mtu 9000");
    router.ip("link add br0 type bridge");
    let config = r#"ports = ["eth0", "eth1", "lo", "absent0", "br0", "dpdk:p0=ffff:ff:1f.7"]
        workers = "1000"
        xdp-mode = "native"
        busy_poll = true
        [policy]
        mode = "mpth"
        [tables]
        absent1 = 10"#;
    let daemon = Holdfastd::builder().netns(router).config(config);
    let limits = "prlimit --as=2000000000 --nofile=20 --memlock=65536";
    let daemon = daemon.wrapper(&format!("{limits} setpriv --bounding-set=-ipc_lock"));
    let finished = daemon.args(["--check"]).run_to_end();
    assert_eq!((finished.status.code(), &*finished.stdout), (Some(1), ""));
    assert_lines(
        &finished,
        &[
            &["error:", "line 4", "did you mean `busy-poll`?"],
            &["error:", "line 6", "did you mean \"mpath\"?"],
            &["error:", "CPU 1000", "choose among"],
            &["error:", "eth0", "in use", "stop the other daemon"],
            &["error:", "eth1", "MTU 9000", "lower it"],
            &["error:", "lo is not Ethernet"],
            &["error:", "absent0", "ip link"],
            &["error:", "br0", "no native XDP", "auto"],
            &["error:", "p0", "lspci"],
            &["error:", "ulimit -l"],
            &["error:", "ulimit -v"],
            &["error:", "ulimit -n"],
            &["warning:", "absent1"],
            &["12 errors"],
        ],
    );
}

on_both_port_kinds!(a_running_daemons_own_settings_are_valid);
fn a_running_daemons_own_settings_are_valid(ports: Ports) {
    let lab = Lab::start(2, ports);
    let links = lab.router.ip("-details link show eth0");
    let mut check = std::process::Command::new(binary("holdfastd"));
    check
        .args(["--check", "--run-dir"])
        .arg(lab.daemon.run_dir());
    check.arg("--port").arg(match ports {
        Ports::Xdp => "eth0",
        _ => "dpdk:eth0=net_af_packet0,iface=wire0",
    });
    let finished = lab.router.run(&mut check, "");
    assert_eq!((&*finished.stdout, &*finished.stderr), (VALID, ""));
    assert_eq!(lab.router.ip("-details link show eth0"), links);
    lab.hosts[0]
        .netns
        .exec("ping -c 1 -W 60 198.18.1.2")
        .success();
    lab.daemon.stop();
}

#[test]
fn a_lack_of_privilege_is_only_a_warning() {
    let network = Network::new(1, Some(Ports::Xdp));
    let unprivileged = "prlimit --memlock=65536 setpriv --bounding-set=-all --inh-caps=-all";
    let daemon = network.holdfastd().wrapper(unprivileged);
    let finished = daemon.args(["--check"]).run_to_end();
    assert_lines(
        &finished,
        &[
            &["warning:", "CAP_NET_ADMIN", "root"],
            &["warning:", "ulimit -l"],
        ],
    );
    assert_eq!(finished.success(), VALID);
}

#[test]
fn a_run_directory_under_a_file_is_an_error() {
    let mut check = std::process::Command::new(binary("holdfastd"));
    check
        .args(["--check", "--run-dir"])
        .arg(binary("holdfastd").join("run"));
    let finished = holdfast_tests::Netns::new("router").run(&mut check, "");
    assert_lines(
        &finished,
        &[&["error:", "is no directory", "another run-dir"]],
    );
}
