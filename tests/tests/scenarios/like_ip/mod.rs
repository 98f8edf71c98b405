//! `holdfast` prints what `ip` prints, when Linux and the daemon have had the same messages.

mod links;
mod nexthops;
mod routes;

use std::time::Duration;

use holdfast_fpm::*;
use holdfast_tests::{Finished, Holdfastd, Netns, Veth};
use serde_json::Value;

use crate::messages::{group, nexthop};

/// The JSON keys that `ip` does not have, at the top of an item.
const OWN_KEYS: [&str; 5] = [
    "bucket_tables",
    "prefix",
    "member_nhid",
    "hash",
    "path_state",
];
/// A bucket's path is ours too.
const OWN_BUCKET_KEYS: [&str; 3] = ["gateway", "dev", "busy"];

/// One namespace, whose Linux and whose daemon hold the same next hops.
struct Twins {
    daemon: Holdfastd,
    router: Netns,
    _peers: Netns,
}

impl Twins {
    fn new(more: impl FnOnce(&Netns) -> Vec<Message>) -> Self {
        let (router, peers) = (Netns::new("router"), Netns::new("peers"));
        for number in 1..=3 {
            let name = format!("eth{number}");
            Veth::new(&router, &name, &peers, &name).create();
        }
        router.ip_batch(
            "link add br0 up type bridge
             link set eth3 master br0
             address add 192.0.2.1/26 dev eth1
             address add 192.0.2.65/26 dev eth2
             address add 2001:db8:1::1/64 dev eth1 nodad
             address add 2001:db8:2::1/64 dev eth2 nodad",
        );
        router.set_forwarding(true);
        // As in Linux, only the groups that ask for buckets get them.
        let policy = "[policy]\nmode = \"mpath\"\n";
        let daemon = Holdfastd::builder().netns(&router).config(policy).start();
        let messages = [nexthops(&router), more(&router)].concat();
        router.netlink(&messages).expect("Linux takes the messages");
        daemon.fpm().send(&messages);
        Self {
            daemon,
            router,
            _peers: peers,
        }
    }

    fn both(&self, words: &str) -> (Finished, Finished) {
        (
            self.daemon.try_cli(words),
            self.router.exec(&format!("ip {words}")),
        )
    }

    /// Compares text and JSON, which must hold this many items.
    #[track_caller]
    fn assert_same(&self, words: &str, items: usize) {
        let (ours, theirs) = self.both(words);
        let (ours, theirs) = (ours.success(), theirs.success());
        assert_eq!(comparable_text(&ours), comparable_text(&theirs), "{words}");
        self.assert_same_json(words, items);
    }

    #[track_caller]
    fn assert_same_json(&self, words: &str, items: usize) {
        let (ours, theirs) = self.both(&format!("-j {words}"));
        let (ours, theirs) = (without_own_keys(ours.json()), theirs.json());
        assert_eq!(
            theirs.as_array().map(Vec::len),
            Some(items),
            "{words}: {theirs}"
        );
        // As text, so that the order of the keys counts.
        assert_eq!(
            timeless(ours).to_string(),
            timeless(theirs).to_string(),
            "{words}"
        );
    }

    /// Compares the exit code and the first line of the error.
    #[track_caller]
    fn assert_same_error(&self, words: &str) {
        let first_line = |finished: &Finished| finished.stderr.lines().next().map(str::to_owned);
        let (ours, theirs) = self.both(words);
        assert_eq!(first_line(&ours), first_line(&theirs), "{words}");
        self.assert_same_failure(words);
    }

    /// For the errors that we word more helpfully.
    #[track_caller]
    fn assert_same_failure(&self, words: &str) {
        let (ours, theirs) = self.both(words);
        assert!(
            !theirs.status.success() && !ours.stderr.is_empty(),
            "{words}"
        );
        assert_eq!(
            ours.status.code(),
            theirs.status.code(),
            "{words}: {}",
            ours.stderr
        );
        assert_eq!(ours.stdout, "", "{words}");
    }
}

fn via(router: &Netns, gateway: &str, dev: &str) -> Path {
    Path::via(gateway.parse().unwrap(), router.ifindex(dev))
}

fn onlink(mut path: Path) -> Path {
    path.onlink = true;
    path
}

fn nexthops(router: &Netns) -> Vec<Message> {
    let path = NexthopKind::Path;
    let direct = |dev| path(Path::direct(router.ifindex(dev)));
    let edited = |id, kind, edit: fn(&mut Nexthop)| {
        let mut nexthop = Nexthop::new(NexthopId(id), kind);
        edit(&mut nexthop);
        Message::NewNexthop(nexthop)
    };
    let resilient = |buckets, timers: Option<(u64, u64)>| {
        Some(Resilience {
            buckets: Some(buckets),
            idle_timer: timers.map(|(idle, _)| Duration::from_millis(idle)),
            unbalanced_timer: timers.map(|(_, unbalanced)| Duration::from_millis(unbalanced)),
        })
    };
    let vtep = Path::via("192.0.2.9".parse().unwrap(), IfIndex(0));
    vec![
        nexthop(1, path(via(router, "192.0.2.2", "eth1"))),
        nexthop(2, path(onlink(via(router, "192.0.2.66", "eth2")))),
        nexthop(3, path(via(router, "2001:db8:1::2", "eth1"))),
        nexthop(4, NexthopKind::Blackhole),
        edited(5, direct("eth3"), |new| new.protocol = Protocol(0)),
        edited(6, direct("eth2"), |new| new.family = Some(Family::Ipv6)),
        edited(7, path(vtep), |new| new.fdb = true),
        edited(10, group(&[(7, 1)], None), |new| new.fdb = true),
        edited(11, group(&[(1, 1), (2, 3)], None), |new| {
            new.protocol = Protocol::BGP
        }),
        nexthop(12, group(&[(1, 1), (2, 2), (5, 1)], resilient(8, None))),
        nexthop(
            13,
            group(&[(3, 1), (1, 1)], resilient(4, Some((2500, 60_000)))),
        ),
    ]
}

/// Blanks the value of `idle_time`, and drops the fields of our own that `route get` has.
fn comparable_text(text: &str) -> String {
    let mut words = text.split(' ');
    let mut kept = Vec::new();
    while let Some(word) = words.next() {
        match word {
            "idle_time" => {
                assert!(words.next().is_some_and(|time| time.parse::<f64>().is_ok()));
                kept.push(word);
            }
            "prefix" | "bucket" => drop(words.next()),
            _ => kept.push(word),
        }
    }
    kept.join(" ")
}

fn without_own_keys(mut items: Value) -> Value {
    for item in items.as_array_mut().unwrap() {
        let is_bucket = item["bucket"].is_object();
        item.as_object_mut().unwrap().retain(|key, _| {
            let own_in_bucket = is_bucket && OWN_BUCKET_KEYS.contains(&key.as_str());
            !(OWN_KEYS.contains(&key.as_str()) || own_in_bucket || (key == "bucket" && !is_bucket))
        });
    }
    items
}

fn timeless(mut items: Value) -> Value {
    for item in items.as_array_mut().unwrap() {
        if let Some(time) = item.pointer_mut("/bucket/idle_time") {
            *time = time.is_number().into();
        }
    }
    items
}
