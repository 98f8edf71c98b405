//! The harness itself: its namespaces are apart, and nothing of it outlives its program.

use std::path::Path;
use std::{env, fs, thread};

use holdfast_tests::*;
use nix::sys::signal::Signal;

const ABANDON: &str = "HOLDFAST_TEST_ABANDON";

#[test]
fn a_veth_joins_two_private_namespaces() {
    let (left, right) = (Netns::new("left"), Netns::new("right"));
    Veth::new(&left, "to-right", &right, "to-left").create();
    left.ip("address add 192.0.2.1/24 dev to-right");
    right.ip("address add 192.0.2.2/24 dev to-left");

    left.exec("ping -c 1 -w 30 192.0.2.2").success();
    let interface = Path::new("/sys/class/net/to-right");
    assert!(left.enter(|| interface.exists()));
    assert!(!right.enter(|| interface.exists()) && !interface.exists());
}

#[test]
fn a_killed_program_leaves_nothing_behind() {
    if env::var_os(ABANDON).is_some() {
        return run_frr_until_killed();
    }
    for signal in [Signal::SIGKILL, Signal::SIGINT] {
        let witness = Netns::new("witness");
        // A background job inherits SIGINT ignored.
        let mut this_test = command("env --default-signal=INT");
        this_test.arg(env::current_exe().unwrap());
        this_test.args(["--nocapture", "a_killed_program_leaves_nothing_behind"]);
        let program = witness.spawn("the victim", this_test.env(ABANDON, witness.path()));
        let scratch = wait_for("the victim has started FRR", || {
            program.assert_running();
            let log = program.log();
            let path = log.split('<').nth(1).and_then(|rest| rest.split_once('>'));
            path.map(|(path, _)| path.to_owned()).ok_or(log)
        });
        assert!(witness.ip("link show").contains("tether"));

        program.signal(signal);
        // A veth goes with its peer's namespace, which goes with the last process in it.
        wait_until("the victim's namespace is gone", || {
            !witness.ip("link show").contains("tether")
        });
        wait_until("its files are gone", || !fs::exists(&scratch).unwrap());
    }
}

fn run_frr_until_killed() {
    let netns = Netns::new("abandoned");
    let witness = env::var(ABANDON).unwrap();
    netns.ip(&format!("link add type veth peer tether netns {witness}"));
    let _frr = Frr::builder(&netns)
        .daemon("staticd", "ip route 203.0.113.0/24 blackhole")
        .start();
    wait_until("FRR has installed its route", || {
        netns.ip("route show").contains("blackhole 203.0.113.0/24")
    });
    let dir = scratch_dir();
    println!("<{}>", dir.path().display());
    thread::sleep(DEADLINE);
}
