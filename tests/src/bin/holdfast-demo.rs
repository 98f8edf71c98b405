//! Restarts every server of a busy anycast service and adds one, and counts the TCP connections
//! that break. Each step is taken in two labs at once: Linux forwards in one, Holdfast in the other.
#![forbid(unsafe_code)]

use std::path::Path;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use holdfast_fpm::Family;
use holdfast_tests::lab::{Cluster, Flow, Network, Ports, Traffic};

const SERVERS: u8 = 6;
const NEWCOMER: u8 = SERVERS + 1;
const CONNECTIONS: u32 = 1000;
/// While this server drains, `holdfastd` is killed.
const UNLUCKY: u8 = 3;
const CONFIG: &str = "[policy]\nidle-timer = 2";
/// By then every connection has spoken twice, and so knows whether the last change broke it.
const PAUSE: Duration = Duration::from_secs(1);

fn main() -> ExitCode {
    if std::env::args_os().len() > 1 {
        eprintln!("usage: holdfast-demo (as root, with no arguments)");
        return ExitCode::from(2);
    }
    // The harness reports a missing package or privilege by panicking, with the remedy.
    std::panic::set_hook(Box::new(|panic| {
        let payload = panic.payload();
        let literal = payload.downcast_ref::<&str>().copied();
        let message = literal.or(payload.downcast_ref::<String>().map(String::as_str));
        eprintln!("holdfast-demo: {}", message.unwrap_or("failed"));
        std::process::exit(2);
    }));

    println!(
        "A client keeps {CONNECTIONS} TCP connections open to one address, each for 2 to 4 s.\n\
         {SERVERS} servers announce it by BGP to a router with stock FRR. Two such labs run side by side.\n\n\
         Holdfast, with an idle timer of 2 s: each server is drained, restarted and undrained.\n\
         Linux, with a 5-tuple hash, has no drain: each server is withdrawn, restarted and announced.\n\
         That resets the server's own connections, so Linux's count leaves those out.\n"
    );
    let holdfast = Network::new(NEWCOMER + 1, Some(Ports::Xdp)).start(CONFIG);
    let mut labs = [
        Cluster::with_linux(Family::Ipv4, NEWCOMER),
        Cluster::new(Family::Ipv4, holdfast),
    ];
    labs.iter_mut().for_each(|it| it.announce(1..=SERVERS));
    for lab in &mut labs {
        lab.load.start([Traffic::tcp(CONNECTIONS, 2.0..4.0)]);
    }

    println!(
        "{:44}{:>8}{:>10}",
        "broken connections", "Linux", "Holdfast"
    );
    let mut tally = Tally::default();
    for server in 1..=SERVERS {
        let [linux, holdfast] = &mut labs;
        let mut step = format!("server {server} restarts");
        linux.routers[0].withdraw(server);
        holdfast.nexthop("drain", server, "");
        if server == UNLUCKY {
            thread::sleep(PAUSE);
            let lab = holdfast.routers[0].lab_mut();
            lab.daemon = lab.daemon.kill().start();
            step += "; kill -9 of holdfastd";
        }
        holdfast.nexthop("drain", server, "wait 60");
        tally.leave_out(&linux.load.flows(), server);
        linux.restart_server(server);
        holdfast.restart_server(server);
        holdfast.nexthop("undrain", server, "");
        thread::sleep(PAUSE);
        tally.print(&step, &labs.each_ref().map(|it| it.load.flows()));
    }

    labs.iter_mut().for_each(|it| it.announce([NEWCOMER]));
    let joined = Instant::now();
    let shares = (labs.each_ref()).map(|it| it.load.servers_of_next(CONNECTIONS as usize, joined));
    // Some of Linux's broken connections hang, and are given the benefit of the doubt.
    let flows = [labs[0].load.flows(), labs[1].load.finish()];
    tally.print(&format!("server {NEWCOMER} joins"), &flows);
    row("in all", tally.broken);
    println!();
    row("connections made", flows.each_ref().map(Vec::len));
    row("broken and left out of the count", [tally.left_out, 0]);
    row(
        &format!("server {NEWCOMER}'s share of the next {CONNECTIONS}"),
        shares.map(|it| it.get(&NEWCOMER).copied().unwrap_or(0)),
    );
    labs[1].routers[0].lab().assert_linux_forwarded_nothing();

    match Path::new("/proc/net/ip_vs").exists() {
        true => println!("\nIPVS's mh scheduler is not compared."),
        false => println!("\nIPVS's mh scheduler is not compared: the running kernel has no IPVS."),
    }
    match tally.broken {
        [_, 0] => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

fn row(name: &str, [linux, holdfast]: [usize; 2]) {
    println!("  {name:42}{linux:8}{holdfast:10}");
}

/// Each pair is Linux's and then Holdfast's.
#[derive(Default)]
struct Tally {
    broken: [usize; 2],
    /// The connections that Linux could not have kept.
    left_out: usize,
    /// The end of the last step.
    since: Option<Instant>,
}

impl Tally {
    /// For a server that Linux has been without. A connection with no answer yet may be its own.
    fn leave_out(&mut self, flows: &[Flow], server: u8) {
        let broken = flows
            .iter()
            .filter(|it| it.fault.is_some() && it.ended > self.since);
        self.left_out += broken
            .filter(|it| it.server.is_none_or(|it| it == server))
            .count();
    }

    fn print(&mut self, step: &str, flows: &[Vec<Flow>; 2]) {
        let broken = |at: usize| flows[at].iter().filter(|it| it.fault.is_some()).count();
        let broken = [broken(0) - self.left_out, broken(1)];
        row(step, [0, 1].map(|at| broken[at] - self.broken[at]));
        (self.broken, self.since) = (broken, Some(Instant::now()));
    }
}
