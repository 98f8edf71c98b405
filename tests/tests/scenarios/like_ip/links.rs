//! `link show` and `neigh show`.

use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::wait_for;
use serde_json::Value;

use super::Twins;

#[test]
fn a_port_has_the_keys_and_values_of_its_link() {
    let lab = Lab::start(2, Ports::Xdp);
    lab.hosts[1].set_link(false);
    for (port, state) in [("eth0", "UP"), ("eth1", "DOWN")] {
        let words = format!("-s link show dev {port}");
        let (ours, theirs) = wait_for("both have the link's state", || {
            let (ours, theirs) = (lab.daemon.cli_json(&words), lab.router.ip_json(&words));
            let settled = [&ours, &theirs].map(|link| link[0]["operstate"].as_str());
            match settled[0] == settled[1] && settled[0].is_some_and(|now| now.ends_with(state)) {
                true => Ok((ours[0].clone(), theirs[0].clone())),
                false => Err(format!("{settled:?}")),
            }
        });
        for key in [
            "ifindex",
            "ifname",
            "flags",
            "mtu",
            "link_type",
            "address",
            "broadcast",
        ] {
            assert_eq!(ours[key], theirs[key], "{key} of {port}");
        }
        for direction in ["rx", "tx"] {
            let keys = |link: &Value| {
                let counters = link["stats64"][direction].as_object().unwrap();
                Vec::from_iter(counters.keys().cloned())
            };
            assert_eq!(keys(&ours), keys(&theirs));
        }
        let headings = |text: String| {
            let lines = text.lines().filter(|line| line.contains("X:"));
            Vec::from_iter(lines.map(|line| line.trim_end().to_owned()))
        };
        assert_eq!(
            headings(lab.daemon.cli(&words)),
            headings(lab.router.ip(&words))
        );
    }
    let missing = lab.daemon.try_cli("link show absent0");
    let theirs = lab.router.exec("ip link show absent0");
    assert_eq!(
        (missing.status, missing.stderr),
        (theirs.status, theirs.stderr)
    );
}

#[test]
fn neighbours_are_listed_alike() {
    let twins = Twins::new(|_| Vec::new());
    twins.router.ip_batch(
        "neigh add 192.0.2.20 dev eth1 lladdr 02:00:00:00:00:01
         neigh add 2001:db8:2::20 dev eth2 lladdr 02:00:00:00:00:02 router",
    );
    wait_for("the daemon has both", || {
        let known = twins.daemon.cli("neigh show nud permanent");
        (known.lines().count() == 2).then_some(()).ok_or(known)
    });
    for (words, items) in [
        ("neigh show nud permanent", 2),
        ("-6 n s nud permanent", 1),
        ("neighbour show dev eth1 nud permanent", 1),
        ("neigh show 192.0.2.20", 1),
        ("neigh show to 192.0.2.128/25", 0),
    ] {
        twins.assert_same(words, items);
    }
    twins.assert_same_error("neigh show dev absent0");
}
