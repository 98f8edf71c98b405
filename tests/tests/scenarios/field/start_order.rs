//! zebra and `holdfastd` find each other whichever starts first, and a missing peer shows.

use holdfast_tests::{FpmMode, Frr, Holdfastd, Netns, Veth, wait_until};

/// Fixed, since each namespace is the test's own.
const SERVER: &str = "127.0.0.1:2620";
const ROUNDS: usize = 3;

fn shows_peer(daemon: &Holdfastd) -> [bool; 3] {
    let status = daemon.cli("status");
    let peer = status.lines().find(|line| line.starts_with("fpm_peer"));
    let metrics = daemon.metrics();
    let gauge = (metrics.lines()).find_map(|line| line.strip_prefix("holdfast_fpm_connected "));
    [
        !peer.unwrap().ends_with(" none"),
        !daemon.cli_json("status")["fpm_peer"].is_null(),
        gauge.unwrap() != "0",
    ]
}

fn start_both(mode: FpmMode, zebra_first: bool) {
    let router = Netns::new("router");
    Veth::new(&router, "eth1", &router, "peer1").create();
    router.ip_batch("address add 198.18.1.1/24 dev eth1\nroute add 203.0.113.0/24 via 198.18.1.2");
    let start_zebra = || {
        Frr::builder(&router)
            .fpm(mode, SERVER.parse().unwrap())
            .start()
    };
    let early = zebra_first.then(start_zebra);
    let daemon = Holdfastd::builder().netns(&router);
    let daemon = daemon.args(["--fpm-listen", SERVER]).start();
    let frr = early.unwrap_or_else(|| {
        assert_eq!(shows_peer(&daemon), [false; 3]);
        start_zebra()
    });
    wait_until("the route arrives", || {
        daemon.cli("route show").contains("203.0.113.0/24")
    });
    assert_eq!(shows_peer(&daemon), [true; 3]);
    drop(frr);
    wait_until("the peer is shown as gone", || {
        shows_peer(&daemon) == [false; 3]
    });
    daemon.stop();
}

/// Side by side, since most of the time goes in zebra's pause between attempts.
#[test]
fn either_may_start_first_time_after_time() {
    std::thread::scope(|scope| {
        for mode in [FpmMode::Nhg, FpmMode::Legacy] {
            for zebra_first in [true, false].repeat(ROUNDS) {
                scope.spawn(move || start_both(mode, zebra_first));
            }
        }
    });
}
