//! After start-up, every thread has only the capabilities that are still needed.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::{HoldfastRib, Holdfastd, Netns, Process, wait_until};

use super::{NOBODY, threads};

const DAC_OVERRIDE: u64 = 1 << 1;
const DAC_READ_SEARCH: u64 = 1 << 2;
const NET_ADMIN: u64 = 1 << 12;
const SYS_ADMIN: u64 = 1 << 21;
/// With `CAP_NET_RAW`, `CAP_IPC_LOCK`, `CAP_PERFMON` and `CAP_BPF`.
const FOR_PORTS: u64 = NET_ADMIN | 1 << 13 | 1 << 14 | 1 << 38 | 1 << 39;

#[track_caller]
fn assert_all_threads_hold(process: &Process, kept: u64) {
    let sets = [
        ("Prm", kept),
        ("Eff", kept),
        ("Bnd", kept),
        ("Inh", 0),
        ("Amb", 0),
    ];
    for (_, status) in threads(process) {
        for (set, wanted) in sets {
            assert!(
                status.contains(&format!("Cap{set}:\t{wanted:016x}")),
                "{set}: {status}"
            );
        }
        assert!(status.contains("NoNewPrivs:\t1"), "{status}");
    }
}

on_every_port_kind!(holdfastd_keeps_what_its_ports_need);
fn holdfastd_keeps_what_its_ports_need(ports: Ports) {
    let lab = Lab::start(1, ports);
    let for_driver = if ports == Ports::DpdkAfXdp {
        SYS_ADMIN
    } else {
        0
    };
    assert!(threads(lab.daemon.process()).len() >= 4);
    assert_all_threads_hold(lab.daemon.process(), FOR_PORTS | for_driver);
    lab.daemon.stop();
}

#[test]
fn without_ports_it_keeps_only_what_opens_its_run_directory() {
    let daemon = Holdfastd::builder().netns(&Netns::new("router")).start();
    assert_all_threads_hold(daemon.process(), 0);
    let socket = daemon.run_dir().join(holdfast_api::SOCKET_NAME);
    let again = daemon.end_with(nix::sys::signal::Signal::SIGTERM);
    assert!(!socket.exists());

    chown(daemon.run_dir(), Some(NOBODY), Some(NOBODY)).unwrap();
    let daemon = again.start();
    assert_all_threads_hold(daemon.process(), DAC_OVERRIDE);
    daemon.stop();
    assert!(!socket.exists());
}

#[test]
fn the_rib_keeps_what_programs_linux_and_reads_its_file() {
    let router = Netns::new("router");
    let rib = HoldfastRib::builder(&router).start();
    assert_all_threads_hold(rib.process(), NET_ADMIN);

    // As Debian's FRR has it.
    let file = rib.run_dir().join("frr.conf");
    chown(&file, Some(NOBODY), Some(NOBODY)).unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
    let mut rib = rib.terminate().start();
    rib.reload("ip route 203.0.113.0/24 blackhole");
    wait_until("Linux has the route", || {
        router.ip("route show").contains("203.0.113.0/24")
    });
    assert_all_threads_hold(rib.process(), NET_ADMIN | DAC_READ_SEARCH);

    let rib = rib.terminate().flags("--no-kernel").start();
    assert_all_threads_hold(rib.process(), DAC_READ_SEARCH);
}
