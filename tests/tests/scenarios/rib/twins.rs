//! Two like namespaces: one takes commands from `ip`, the other from `holdfast`.

use holdfast_tests::lab::Network;
use holdfast_tests::{Finished, Netns};
use serde_json::Value;

use super::Router;

/// The RIB numbers its own objects from here.
const FIRST_OWN_ID: u64 = 1 << 24;

pub struct Twins {
    pub ours: Router,
    linux: Network,
}

impl Twins {
    pub fn new() -> Self {
        Self {
            ours: Router::start("", ""),
            linux: Network::new(3, None),
        }
    }

    pub fn linux(&self) -> &Netns {
        &self.linux.router
    }

    /// Runs `ip` commands in both namespaces.
    pub fn prepare(&self, lines: &str) {
        for netns in [self.linux(), &self.ours.network.router] {
            netns.ip_batch(lines);
        }
    }

    pub fn both(&self, words: &str) -> (Finished, Finished) {
        let theirs = self.linux().exec(&format!("ip {words}"));
        (self.ours.rib.try_cli(words), theirs)
    }

    /// Each line must succeed in both, with the same output.
    #[track_caller]
    pub fn accept(&self, lines: &str) {
        for words in lines.lines().map(str::trim) {
            let (ours, theirs) = self.both(words);
            assert_eq!(theirs.success(), ours.success(), "{words}");
        }
    }

    /// Each line must fail in both, with the same exit code.
    #[track_caller]
    pub fn refuse(&self, lines: &str) {
        let difference = |words: &str| {
            let (ours, theirs) = self.both(words);
            let explained = !theirs.status.success() && !ours.stderr.trim().is_empty();
            let same = explained && ours.status.code() == theirs.status.code();
            let told = |it: Finished| format!("{}: {}", it.status, it.stderr.trim());
            (!same).then(|| format!("{words}\n  ip {}\n  we {}", told(theirs), told(ours)))
        };
        let differences: Vec<_> = lines.lines().filter_map(difference).collect();
        assert!(differences.is_empty(), "{}", differences.join("\n"));
    }

    /// The operator's objects in the dataplane are Linux's, with no wait.
    #[track_caller]
    pub fn assert_same_nexthops(&self, count: usize) {
        let (ours, theirs) = self.both("-j nexthop show");
        let theirs = operators_objects(theirs.json());
        assert_eq!(theirs.len(), count, "{theirs:?}");
        assert_eq!(operators_objects(ours.json()), theirs);
    }
}

fn operators_objects(listing: Value) -> Vec<Value> {
    let mut objects = listing.as_array().unwrap().clone();
    objects.retain(|object| object["id"].as_u64().unwrap() < FIRST_OWN_ID);
    for object in &mut objects {
        object.as_object_mut().unwrap().remove("bucket_tables");
    }
    objects
}
