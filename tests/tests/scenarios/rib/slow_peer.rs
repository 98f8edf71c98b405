//! A peer that does not read costs bounded memory, holds up no other, and catches up later.

use std::collections::BTreeMap;

use holdfast_fpm::{Message, Target};
use holdfast_tests::{FpmServer, run, wait_for};

use super::*;

const ROUTES: u32 = 10_000;
const WARM_ROUNDS: u32 = 4;
const ROUNDS: u32 = 24;
const PATHS: u32 = 4;
/// An inline route is over 150 bytes, so a queue of the later rounds would be 30 MB.
const ALLOWED_GROWTH: u64 = 10 << 20;

#[test]
fn one_stalled_peer_of_two() {
    let network = Network::new(2, None);
    // The kernel's buffers would otherwise hide megabytes of backlog.
    for setting in ["net.ipv4.tcp_rmem", "net.ipv4.tcp_wmem"] {
        network.router.sysctl(setting, "4096 131072 131072");
    }
    let daemon = Holdfastd::builder().netns(&network.router).start();
    let server = FpmServer::new(&network.router);
    let second = server.address();
    let rib = HoldfastRib::builder(&network.router)
        .feeding(&daemon)
        .flags("--no-kernel")
        .config(&format!(
            "no fpm use-next-hop-groups\nfpm connection ip {} port {}",
            second.ip(),
            second.port()
        ))
        .start();
    let mut stalled = server.accept();

    let gateway = |round: u32, path: u32| format!("2001:db8:1::{}:{}", round + 1, path + 1);
    let mut warm = 0;
    for round in 0..ROUNDS {
        let path = |path| format!(" nexthop via {}", gateway(round, path));
        let paths: String = (0..PATHS).map(path).collect();
        let changes = for_prefixes(ROUTES, |it| format!("route replace {it}{paths}"));
        run(&mut rib.cli_command("-force --batch -"), changes).success();
        wait_for("the other peer has this round", || {
            let counted = daemon.cli_json(&format!("route summary via {}", gateway(round, 0)));
            let whole = counted["ipv6"] == ROUTES;
            whole.then_some(()).ok_or(counted.to_string())
        });
        if round == WARM_ROUNDS {
            warm = rib.process().peak_memory();
        }
    }
    // Linux counts pages roughly, so the peak can even fall.
    let growth = rib.process().peak_memory().saturating_sub(warm);
    assert!(growth < ALLOWED_GROWTH, "the RIB grew by {growth} bytes");

    let newest = gateway(ROUNDS - 1, 0).parse().ok();
    let (mut is_current, mut current) = (BTreeMap::new(), 0);
    let frames = stalled.read_until("the stalled peer is up to date", |frame| {
        if let [Message::NewRoute(route)] = &frame.messages[..]
            && let Target::Paths(paths) = &route.target
        {
            let now = paths.iter().any(|it| it.path.gateway == newest);
            current += u32::from(now);
            current -= u32::from(is_current.insert(route.key, now) == Some(true));
        }
        current == ROUTES
    });
    let coalesced = frames.len() < 3 * ROUTES as usize;
    assert!(coalesced, "{} frames", frames.len());
    rib.stop();
}
