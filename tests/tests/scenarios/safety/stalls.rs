//! A thread that makes no progress ends the daemon, and nothing else does.

use std::time::Duration;
use std::{fs, thread};

use holdfast_fpm::Family;
use holdfast_tests::lab::{Lab, Network, Ports};
use holdfast_tests::{Holdfastd, wait_until};
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::threads;
use crate::probes::wait_for_echo;

const LIMIT: Duration = Duration::from_secs(2);

fn lab_with(limit: Duration) -> Lab {
    Network::new(2, Some(Ports::Xdp)).start(&format!("stall-limit = {}", limit.as_secs()))
}

fn stop_thread(lab: &Lab, name: &str) -> Pid {
    let mut threads = threads(lab.daemon.process()).into_iter();
    let (id, _) = threads
        .find(|it| it.1.starts_with(&format!("Name:\t{name}")))
        .unwrap();
    ptrace::seize(id, ptrace::Options::empty()).unwrap();
    ptrace::interrupt(id).unwrap();
    waitpid(id, Some(WaitPidFlag::__WALL)).unwrap();
    id
}

cases!(a_stalled_thread_is_named_and_the_ports_detach {
    worker: ("worker-", "thread worker-"),
    writer: ("writer", "thread writer "),
    slow_path: ("slow-path", "thread slow-path "),
    main: ("holdfastd", "thread main "),
});
fn a_stalled_thread_is_named_and_the_ports_detach(name: &str, logged: &str) {
    let lab = lab_with(LIMIT);
    let process = lab.daemon.process();
    let stopped = stop_thread(&lab, name);
    // A traced thread must be reaped by its tracer, and the main one is reaped with the process.
    if stopped.as_raw() as u32 != process.pid() {
        wait_until("the thread ends", || {
            let status = waitpid(stopped, Some(WaitPidFlag::__WALL | WaitPidFlag::WNOHANG));
            status.unwrap() != WaitStatus::StillAlive
        });
    }
    assert_eq!(process.wait().code(), Some(70));
    let log = process.log();
    let last_words = log.lines().last().unwrap();
    assert!(
        last_words.contains(logged) && last_words.contains("no progress for 2s"),
        "{log}"
    );
    wait_until("the ports are detached", || {
        !lab.router.ip("-d link show").contains("prog/xdp")
    });
}

#[test]
fn idling_a_pause_of_the_process_and_a_limit_of_zero_raise_no_alarm() {
    let [idle, paused, unlimited] = [LIMIT, LIMIT, Duration::ZERO].map(lab_with);
    paused.daemon.process().signal(Signal::SIGSTOP);
    let worker = stop_thread(&unlimited, "worker-");
    // Only the passing of time can show that nothing happens.
    thread::sleep(LIMIT + LIMIT / 2);
    paused.daemon.process().signal(Signal::SIGCONT);
    ptrace::detach(worker, None).unwrap();
    thread::sleep(LIMIT / 2);
    for lab in [idle, paused, unlimited] {
        wait_for_echo(&lab.hosts[0].netns, "198.18.1.2".parse().unwrap());
        lab.daemon.stop();
    }
}

/// A new port waits a second for a stopped worker, and is then refused. So the port can only be
/// added if the answers, after which the worker is resumed, come during that wait.
#[test]
fn the_control_socket_answers_while_a_new_port_waits_for_a_worker() {
    let with = |ports: &str| format!("stall-limit = 0\nports = [{ports}]");
    let Network { router, hosts, .. } = Network::new(2, Some(Ports::Xdp));
    let builder = Holdfastd::builder().netns(&router);
    let daemon = builder.config(&with(r#""eth0""#)).start();
    let lab = Lab {
        daemon,
        router,
        hosts,
    };
    fs::write(lab.daemon.config_path(), with(r#""eth0", "eth1""#)).unwrap();
    // A busy machine may take more than the second, so this tries until it is quick enough.
    wait_until("the port is added", || {
        let before = lab.daemon.status().reloads;
        let is_over = || lab.daemon.status().reloads != before;
        let worker = stop_thread(&lab, "worker-");
        lab.daemon.process().signal(Signal::SIGHUP);
        wait_until("the new port has its program", || {
            lab.router.ip("link show eth1").contains("xdp") || is_over()
        });
        assert_eq!(lab.daemon.status().ports, ["eth0"]);
        assert_eq!(lab.daemon.links().len(), 1);
        ptrace::detach(worker, None).unwrap();
        wait_until("the reload is counted", is_over);
        lab.daemon.status().reloads["applied"] == 1
    });
    wait_for_echo(&lab.hosts[0].netns, "198.18.1.2".parse().unwrap());
    lab.daemon.stop();
}

#[test]
fn the_slow_path_works_while_the_main_thread_and_the_writer_are_stopped() {
    let lab = lab_with(Duration::ZERO);
    let host = &lab.hosts[0];
    let expire = || {
        let ping = host.netns.exec(&format!(
            "ping -n -c 1 -t 1 -W 1 {}",
            lab.hosts[1].address(Family::Ipv6)
        ));
        ping.stdout.contains("Time exceeded")
    };
    wait_until("the router knows the host", expire);
    let stopped = ["holdfastd", "writer"].map(|name| stop_thread(&lab, name));
    wait_until("another ICMP error comes", expire);
    for thread in stopped {
        ptrace::detach(thread, None).unwrap();
    }
    lab.daemon.stop();
}
