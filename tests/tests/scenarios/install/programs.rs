//! Three programs, wherever they were installed, make a router.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use holdfast_tests::lab::{Network, Ports};
use holdfast_tests::{binary, run, scratch_dir, wait_for};

use super::DAEMONS;

/// `make test-install` points this at what `cargo install` made.
#[test]
fn forward_a_ping() {
    ping_through(|name| Command::new(binary(name)));
}

/// Nothing but its readiness notification tells that a daemon is up.
pub fn ping_through(program: impl Fn(&str) -> Command) {
    let network = Network::new(2, Some(Ports::Xdp));
    let dir = scratch_dir();
    let program = |name| {
        let mut command = program(name);
        command.current_dir(dir.path());
        command.arg("--run-dir").arg(dir.path());
        command
    };
    let cli = |words: &str| run(program("holdfast").args(words.split(' ')), "");

    let address = dir.path().join("notify");
    let manager = UnixDatagram::bind(&address).unwrap();
    manager.set_nonblocking(true).unwrap();
    let daemons = DAEMONS.map(|name| {
        let mut command = program(name);
        if name == "holdfastd" {
            command.args(["--port", "eth0", "--port", "eth1"]);
        }
        command.env("NOTIFY_SOCKET", &address);
        let daemon = network.router.spawn(name, &mut command);
        let mut message = [0; 256];
        let length = wait_for(&format!("{name} notifies"), || {
            daemon.assert_running();
            manager
                .recv(&mut message)
                .map_err(|error| error.to_string())
        });
        assert!(String::from_utf8_lossy(&message[..length]).contains("READY=1"));
        daemon
    });

    cli("route add 203.0.113.0/24 via 198.18.1.2").success();
    wait_for("the dataplane has the route", || {
        let routes = cli("route show").success();
        routes
            .contains("203.0.113.0/24")
            .then_some(())
            .ok_or(routes)
    });
    let (client, server) = (&network.hosts[0].netns, &network.hosts[1].netns);
    server.ip("address add 203.0.113.1 dev lo");
    // Linux's forwarding is off.
    let reply = client.exec("ping -n -c 1 -w 60 203.0.113.1").success();
    assert!(reply.contains("ttl=63"), "{reply}");
    for daemon in daemons.iter().rev() {
        assert!(daemon.terminate().success());
    }
}
