//! Seeded sequences of static routes and link events. `HOLDFAST_SEED` tries others.

use std::collections::BTreeSet;

use holdfast_tests::FpmMode;
use rand::prelude::*;

use crate::twins::{LINKS, Twins};

const LAYERS: u32 = 3;

/// A gateway is on a link or in a lower layer's prefix. With loops zebra has no one answer.
fn random_line(random: &mut StdRng) -> String {
    let (layer, subnet) = (random.random_range(0..LAYERS), random.random_range(0..2));
    let (link, lower) = (
        random.random_range(1..=LINKS),
        random.random_range(0..=layer),
    );
    let (other, is_ipv6) = (random.random_range(0..2), random.random());
    let gateway = match (lower == layer, is_ipv6) {
        (true, false) => format!("198.18.{link}.2"),
        (true, true) => format!("2001:db8:{link}::2"),
        (false, false) => format!("198.18.1{lower}{other}.9"),
        (false, true) => format!("2001:db8:1{lower}{other}::9"),
    };
    let distance = ["", "", " 5", " 200"].choose(random).unwrap();
    match is_ipv6 {
        false => format!("ip route 198.18.1{layer}{subnet}.0/24 {gateway}{distance}"),
        true => format!("ipv6 route 2001:db8:1{layer}{subnet}::/48 {gateway}{distance}"),
    }
}

#[test]
fn random_routes_and_link_events_end_in_the_same_table() {
    let seed = std::env::var("HOLDFAST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let random = &mut StdRng::seed_from_u64(seed);
    let twins = &mut Twins::start(FpmMode::Inline);
    let (mut lines, mut down) = (BTreeSet::<String>::new(), BTreeSet::new());
    let (empty, steps) = (twins.routes(), 60);
    for _ in 0..steps {
        match random.random_range(0..8) {
            0 => {
                let link = random.random_range(1..=LINKS);
                let state = if down.remove(&link) || !down.insert(link) {
                    "up"
                } else {
                    "down"
                };
                twins.ip(&format!("link set far{link} {state}"));
            }
            1 if !lines.is_empty() => {
                let line = lines.iter().choose(random).unwrap().clone();
                lines.remove(&line);
                twins.configure(&format!("no {line}"));
            }
            _ => {
                // A second line for one hop would move it to the new distance.
                let line = random_line(random);
                let hop = |line: &str| line.split(' ').take(4).collect::<Vec<_>>().join(" ");
                if !lines.iter().any(|other| hop(other) == hop(&line)) {
                    twins.configure(&line);
                    lines.insert(line);
                }
            }
        }
    }
    assert!(twins.routes() > empty + steps / 2);
}
