//! Every recording of zebra replays to the routes that Linux had at its end, or to stated others.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use holdfast_tests::{Holdfastd, Netns};
use serde_json::Value;

use crate::capture_differences::DIFFERENCES;

const OWN_ADDRESSES: [&str; 10] = [
    "192.0.2.1",
    "192.0.2.65",
    "192.0.2.129",
    "198.51.100.1",
    "198.18.1.1",
    "2001:db8:1::1",
    "2001:db8:2::1",
    "2001:db8:3::1",
    "2001:db8:4::1",
    "2001:db8:99::1",
];

pub fn directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("captures")
}

/// Names such as `10.3-nhg/tables`.
fn names() -> BTreeSet<String> {
    let modes = fs::read_dir(directory())
        .unwrap()
        .map(|mode| mode.unwrap().path());
    let files = modes.filter_map(|mode| fs::read_dir(mode).ok()).flatten();
    let name = |path: PathBuf| {
        let relative = path.strip_prefix(directory()).ok()?.to_str()?;
        Some(relative.strip_suffix(".expected.json")?.to_owned())
    };
    files
        .filter_map(|file| name(file.unwrap().path()))
        .collect()
}

/// The recordings' interfaces, without addresses, so that every route comes from the stream.
pub fn interfaces() -> Netns {
    let netns = Netns::new("router");
    let pairs = [
        ("eth1", 11, "eth2"),
        ("eth3", 13, "eth4"),
        ("br0", 30, "vx0"),
        ("br1", 32, "vx1"),
    ];
    for (name, index, peer) in pairs {
        let next = index + 1;
        netns.ip_batch(&format!(
            "link add {name} index {index} type veth peer name {peer} index {next}\n\
             link set {name} up\nlink set {peer} up\n"
        ));
    }
    netns
}

fn path_text(path: &Value) -> String {
    let gateway = path["gateway"].as_str().or(path["via"]["host"].as_str());
    let mut text = gateway.map_or(String::new(), |gateway| format!("{gateway} "));
    text += path["dev"].as_str().unwrap_or("?");
    if let Some(weight @ 2..) = path["weight"].as_u64() {
        text += &format!(" x{weight}");
    }
    text
}

/// One line for each route in `ip -j route`'s form, with what forwarding depends on.
pub fn lines(routes: &Value) -> impl Iterator<Item = String> {
    routes.as_array().unwrap().iter().filter_map(|route| {
        let mut key = route["dst"].as_str().unwrap().to_owned();
        // zebra 10 also sends the router's own addresses, which Linux keeps in the local table.
        if key == "fe80::/64" || OWN_ADDRESSES.contains(&key.as_str()) {
            return None;
        }
        for word in ["from", "table"] {
            if let Some(value) = route[word].as_str() {
                key += &format!(" {word} {value}");
            }
        }
        let mut paths: Vec<_> = match (route["type"].as_str(), route["nexthops"].as_array()) {
            (Some(kind), _) => vec![kind.to_owned()],
            (None, Some(paths)) => paths.iter().map(path_text).collect(),
            (None, None) => vec![path_text(route)],
        };
        paths.sort();
        Some(format!("{key}: {}", paths.join(", ")))
    })
}

pub fn replay(netns: &Netns, name: &str) -> Holdfastd {
    let weights = if name.contains("legacy") {
        "legacy"
    } else {
        "linux"
    };
    let config = format!("[fpm]\ninline-weights = \"{weights}\"");
    let daemon = Holdfastd::builder().netns(netns).config(&config).start();
    let stream = fs::read(directory().join(format!("{name}.fpm"))).unwrap();
    daemon.fpm().send_bytes(&stream);
    daemon
}

#[test]
fn every_capture_replays_to_the_kernels_routes_or_differs_as_stated() {
    let (netns, names) = (interfaces(), names());
    assert_eq!(names.len(), 127);
    let mut wrong = Vec::new();
    for name in &names {
        let daemon = replay(&netns, name);
        let stats = daemon.fpm_stats();
        let faults = stats.damaged_frames.values().chain(stats.refused.values());
        if faults.sum::<u64>() != 0 {
            wrong.push(format!("{name}: {stats:?}"));
        }

        let expected = fs::read(directory().join(format!("{name}.expected.json"))).unwrap();
        let expected: Value = serde_json::from_slice(&expected).unwrap();
        let mut differences = BTreeSet::new();
        for family in [4, 6] {
            let kernel: BTreeSet<_> = lines(&expected[format!("route{family}")]).collect();
            let ours = daemon.cli_json(&format!("-{family} route show table all"));
            let ours: BTreeSet<_> = lines(&ours).collect();
            differences.extend(ours.difference(&kernel).map(|line| format!("+{line}")));
            differences.extend(kernel.difference(&ours).map(|line| format!("-{line}")));
        }
        let stated = DIFFERENCES
            .iter()
            .filter(|it| it.captures.contains(&name.as_str()));
        let stated: BTreeSet<_> = stated
            .flat_map(|it| it.routes)
            .map(|&it| it.to_owned())
            .collect();
        if expected["differences"] == Value::Array(Vec::new()) {
            assert!(stated.is_empty(), "{name} must equal the kernel");
        }
        if differences != stated {
            wrong.push(format!("{name}: {differences:?}"));
        }
        daemon.stop();
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn encapsulations_are_read_in_both_modes() {
    use holdfast_api::{PathState, RouteFilter, record};
    use holdfast_fpm::Encap;

    let netns = interfaces();
    let segments = vec!["2001:db8:f00::1".parse().unwrap()];
    let cases = [
        (
            "mpls-push.2",
            "203.0.113.0/25",
            Encap::Mpls {
                labels: vec![100],
                ttl: None,
            },
        ),
        (
            "srv6.2",
            "203.0.113.1/32",
            Encap::Seg6 { mode: 1, segments },
        ),
        (
            "srv6.2",
            "2001:db8:f01::1/128",
            Encap::Seg6Local {
                action: 1,
                parameters: Vec::new(),
            },
        ),
    ];
    let in_both_modes = ["10.3-nhg", "10.3-inline"].into_iter().flat_map(|mode| {
        cases
            .clone()
            .map(|(scenario, to, encap)| (format!("{mode}/{scenario}"), to, encap))
    });
    let vxlan = (
        "10.3-inline/evpn".into(),
        "203.0.113.0/25",
        Encap::Vxlan { vni: 5000 },
    );
    for (name, to, encap) in in_both_modes.chain([vxlan]) {
        let routes = replay(&netns, &name).routes(record!(RouteFilter {
            exact: to.parse().ok()
        }));
        let path = &routes[0].paths[0];
        let state = match encap {
            Encap::Vxlan { .. } => PathState::Unsupported,
            _ => PathState::Up,
        };
        assert_eq!((&path.encap, path.state), (&Some(encap), state), "{name}");
    }
}

#[test]
fn frrs_timers_are_read_as_linux_reads_them_unless_a_setting_says_otherwise() {
    let stream = fs::read(directory().join("10.3-nhg/resilient.1.fpm")).unwrap();
    for (config, timers) in [
        ("", "100 unbalanced_timer 300"),
        ("[fpm]\ntimer-unit = \"frr\"", "10 unbalanced_timer 30"),
    ] {
        let daemon = Holdfastd::builder()
            .netns(&interfaces())
            .config(config)
            .start();
        daemon.fpm().send_bytes(&stream);
        let shown = daemon.cli("nexthop get id 181818168");
        assert!(
            shown.contains(&format!("buckets 32 idle_timer {timers} ")),
            "{shown}"
        );

        // The replay carries a bucket count that Linux had refused.
        let replay = fs::read(directory().join("10.3-nhg/resilient.2.fpm")).unwrap();
        daemon.fpm().send_bytes(&replay);
        assert_eq!(
            daemon
                .cli("nexthop bucket show id 181818168")
                .lines()
                .count(),
            64
        );
    }
}
