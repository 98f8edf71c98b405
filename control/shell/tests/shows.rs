//! The shows, on a RIB made from the sample configuration.

use std::net::Ipv4Addr;
use std::time::Duration;

use holdfast_fpm::{IfIndex, RouteKey};
use holdfast_rib_core::{
    Announcement, Hop, Interface, InterfaceAddress, Mark, Options, Rib, Source, Via,
};
use holdfast_rib_shell::{Command, Config, Extras, FpmCounters, FpmPeer, LinkDetails};
use ipnet::IpNet;
use serde_json::{Value, json};

struct Router {
    rib: Rib,
    config: Config,
    extras: Extras,
}

fn interface(name: &str, addresses: &[&str]) -> Option<Interface> {
    let addresses = addresses.iter().map(|text| {
        let address: IpNet = text.parse().unwrap();
        InterfaceAddress {
            local: address.addr(),
            subnet: address.trunc(),
            no_prefix_route: false,
        }
    });
    Some(Interface {
        name: name.into(),
        up: true,
        addresses: addresses.collect(),
        ..Interface::default()
    })
}

fn extras() -> Extras {
    let link = LinkDetails {
        flags: 0x1043,
        mtu: 1500,
        mac: vec![2, 0, 0, 0, 0, 1],
        link_type: 1,
        kind: Some("veth".into()),
        ups: 2,
        downs: 1,
    };
    let counters = |route_adds| FpmCounters {
        route_adds,
        output_bytes: 60 * route_adds,
        ..FpmCounters::default()
    };
    let peer = FpmPeer {
        address: "127.0.0.1:2620".parse().unwrap(),
        connected: true,
        total: counters(9),
        last_10s: counters(2),
        buffered: 3,
        buffered_peak: 4,
        pending: 5,
        pending_peak: 6,
    };
    Extras {
        links: [(IfIndex(2), link)].into(),
        fpm_peers: vec![peer],
    }
}

impl Router {
    fn new() -> Self {
        let (config, _) = Config::parse("frr.conf", include_bytes!("data/frr.conf")).unwrap();
        let mut rib = Rib::new(Options::default());
        rib.set_interface(
            IfIndex(2),
            interface("eth0", &["192.0.2.1/24", "2001:db8::1/64"]),
        );
        rib.set_interface(IfIndex(3), interface("eth1", &["198.51.100.1/24"]));
        rib.configure(config.routing.clone());
        rib.process();
        rib.set_time(Duration::from_secs(3725));
        let extras = extras();
        Self {
            rib,
            config,
            extras,
        }
    }

    fn chunks(&self, line: &str) -> Vec<String> {
        let Ok(Command::Show(mut show)) = Command::parse(line) else {
            panic!("{line} is no show");
        };
        let mut chunks = Vec::new();
        loop {
            let mut chunk = String::new();
            let more = show.next_chunk(&self.rib, &self.config, &self.extras, &mut chunk);
            chunks.push(chunk);
            match more {
                Ok(true) => {}
                Ok(false) => return chunks,
                Err(error) => return vec![format!("error: {error}\n")],
            }
        }
    }

    fn text(&self, line: &str) -> String {
        self.chunks(line).concat()
    }

    fn json(&self, line: &str) -> Value {
        let text = self.text(&format!("{line} json"));
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{line}: {error} in {text}"))
    }
}

const TRANSCRIPT: &str = include_str!("data/shows.txt");

fn commands() -> impl Iterator<Item = &'static str> {
    TRANSCRIPT
        .lines()
        .filter_map(|line| line.strip_prefix("# "))
}

/// `UPDATE_TRANSCRIPT=1` rewrites the file, for review.
#[test]
fn the_shows_match_the_transcript() {
    let router = Router::new();
    let actual: String = commands()
        .map(|it| format!("# {it}\n{}", router.text(it)))
        .collect();
    if std::env::var_os("UPDATE_TRANSCRIPT").is_some() {
        std::fs::write("tests/data/shows.txt", &actual).unwrap();
    }
    for (actual, expected) in actual.split("\n# ").zip(TRANSCRIPT.split("\n# ")) {
        assert!(
            actual == expected,
            "expected:\n{expected}\nfound:\n{actual}"
        );
    }
}

#[test]
fn every_show_has_a_json_form() {
    let router = Router::new();
    for line in commands().filter(|line| !line.ends_with("json")) {
        if !router.text(line).starts_with("error") {
            assert!(router.json(line).is_object(), "{line}");
        }
    }
    let by_vrf = router.json("show ip route vrf all");
    assert_eq!(
        by_vrf["red"]["198.18.9.0/24"][0]["nexthops"][0]["vrf"],
        "default"
    );
    let by_table = router.json("show ip route table all");
    assert_eq!(
        by_table["100"]["198.18.7.0/24"][0]["nexthops"][0]["labels"],
        json!([16, 17])
    );
    assert_eq!(router.json("show ip route table 77"), json!({}));
    let id = &router.json("show ip route")["198.18.8.0/24"][0]["nexthopGroupId"];
    let group = &router.json(&format!("show nexthop-group rib {id}"))[id.to_string()];
    assert_eq!(
        (&group["name"], &group["buckets"]),
        (&json!("SPINES"), &json!(64))
    );
    assert_eq!(router.text("show run"), router.config.running_config());
}

#[test]
fn marks_show_on_the_routes() {
    for (mark, code, word, key, value) in [
        (Mark::Offloaded, "S>*", "offloaded", "offloaded", true),
        (
            Mark::OffloadFailed,
            "S>o",
            "offload failed",
            "offloaded",
            false,
        ),
        (Mark::Rejected, "S>r", "rejected", "failed", true),
    ] {
        let mut router = Router::new();
        let prefix = "198.18.5.0/24";
        router
            .rib
            .mark(RouteKey::main(prefix.parse().unwrap()), mark);
        assert!(
            router
                .text("show ip route")
                .contains(&format!("{code} {prefix}"))
        );
        assert!(
            router
                .text(&format!("show ip route {prefix}"))
                .contains(word)
        );
        assert_eq!(router.json("show ip route")[prefix][0][key], value);
    }
}

#[test]
fn a_large_table_comes_in_small_chunks() {
    let mut router = Router::new();
    let hop = Hop {
        gateway: "192.0.2.2".parse().ok(),
        ..Hop::default()
    };
    for index in 0..10_000 {
        let prefix = IpNet::new_assert(Ipv4Addr::from(0xc613_0000 + index).into(), 32);
        let via = Via::Hops(vec![hop.clone()]);
        router
            .rib
            .announce(Announcement::new(RouteKey::main(prefix), Source::Ospf, via));
    }
    router.rib.process();
    let chunks = router.chunks("show ip route ospf");
    assert!(chunks.iter().all(|chunk| chunk.lines().count() < 600));
    assert_eq!(chunks.concat().matches("O>* ").count(), 10_000);
    assert_eq!(
        router.json("show ip route ospf").as_object().unwrap().len(),
        10_000
    );
    assert_eq!(
        router.json("show ip route summary")["routes"][2]["fib"],
        10_000
    );
}
