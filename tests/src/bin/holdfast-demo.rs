//! Withdraws one of several anycast servers under open TCP connections, and counts how many
//! connections to the other servers break: once with Linux forwarding, once with Holdfast.
#![forbid(unsafe_code)]

use std::process::ExitCode;

use holdfast_tests::FpmMode;
use holdfast_tests::lab::{AnycastLab, Damage, Routing};

const SERVERS: u8 = 8;
const CONNECTIONS: usize = 400;
/// One in the middle, whose loss costs Linux's hash-threshold the least.
const WITHDRAWN: u8 = 4;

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
        "A client, a router with stock FRR, and {SERVERS} servers that announce one address by BGP."
    );

    println!("\nLinux forwards, with a 5-tuple multipath hash");
    let linux = withdraw_one(&mut AnycastLab::with_linux(SERVERS, Routing::Bgp));

    println!("\nHoldfast forwards, with Linux's forwarding off");
    let mut lab = AnycastLab::with_holdfast(SERVERS, Routing::Bgp, FpmMode::Nhg);
    let holdfast = withdraw_one(&mut lab);
    lab.holdfast().assert_linux_forwarded_nothing();
    println!("  Linux forwarded 0 packets; holdfastd's ports carried:");
    println!("    port  rx packets  tx packets");
    for port in lab.holdfast().daemon.links() {
        println!(
            "    {:4}  {:10}  {:10}",
            port.name, port.rx_packets, port.tx_packets
        );
    }

    println!("\nBroken connections to the healthy servers");
    for (name, Damage { probed, broken }) in [("Linux", linux), ("Holdfast", holdfast)] {
        let percent = 100.0 * broken as f64 / probed as f64;
        println!("  {name:8}  {broken:3} of {probed} ({percent:.0}%)");
    }
    match holdfast.broken {
        0 => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

fn withdraw_one(lab: &mut AnycastLab) -> Damage {
    lab.announce(1..=SERVERS);
    lab.connections.open_up_to(CONNECTIONS);
    let shares = Vec::from_iter(lab.connections.by_server().into_values());
    println!(
        "  {CONNECTIONS} TCP connections to {}, by server: {shares:?}",
        lab.prefix()
    );
    let before = lab.connections.probe(&lab.serving());
    assert_eq!(before.broken, 0, "connections broke before any change");

    lab.withdraw(WITHDRAWN);
    let own = lab.connections.probe(&[WITHDRAWN]);
    println!(
        "  server {WITHDRAWN} withdraws its route, and loses its {} connections",
        own.broken
    );
    let others = lab.connections.probe(&lab.serving());
    println!(
        "  {} of the {} connections to the other servers break",
        others.broken, others.probed
    );
    others
}
