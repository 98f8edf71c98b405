//! The stream for hardware agents, and what they say back.

mod buckets;
#[allow(dead_code, reason = "the test calls what its `main` calls")]
#[path = "../../../../dataplane/api/examples/agent.rs"]
mod example;
mod forwarding;
mod handover;
mod hash;
mod marks;
mod readers;
mod rte_flow;
mod switch;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, sync_channel};

use holdfast_api::hardware::*;
use holdfast_api::record;
use holdfast_fpm::{Discard, Message, Path, RouteKey, Target};
use holdfast_tests::{DEADLINE, FpmSender, Holdfastd, Netns, wait_until};

use crate::messages::{key, route};
use switch::Switch;

const BLACKHOLE: Target = Target::Discard(Discard::Blackhole);

/// A model switch on a connection. It reads only when told to.
struct Agent {
    switch: Switch,
    events: Receiver<Numbered>,
    reporter: Reporter,
}

impl Agent {
    fn connect(daemon: &Holdfastd, wants: Subscription) -> Self {
        Self::with_version(daemon, wants, VERSION)
    }

    fn with_version(daemon: &Holdfastd, wants: Subscription, version: u32) -> Self {
        let mut monitor = Monitor::connect_with_version(daemon.run_dir(), wants, version).unwrap();
        let (reporter, (sender, events)) = (monitor.reporter(), sync_channel(0));
        std::thread::spawn(
            move || {
                while monitor.next_event().is_ok_and(|it| sender.send(it).is_ok()) {}
            },
        );
        Self {
            switch: Switch::default(),
            events,
            reporter,
        }
    }

    #[track_caller]
    fn next(&mut self) -> Event {
        let numbered = self.events.recv_timeout(DEADLINE).expect("an event");
        self.switch.apply(&numbered);
        numbered.event
    }

    /// Reads all that has happened so far, which is what comes before a route that it adds.
    #[track_caller]
    fn catch_up(&mut self, fpm: &mut FpmSender) -> Vec<Event> {
        static MARKERS: AtomicU32 = AtomicU32::new(0);
        let address = Ipv4Addr::from_bits(0xfa00_0000 + MARKERS.fetch_add(1, Relaxed));
        let marker = format!("{address}/32");
        fpm.send(&[route(&marker, BLACKHOLE)]);
        let mut events = Vec::new();
        while !(self.switch.synced && self.switch.routes.contains_key(&prefix(&marker))) {
            events.push(self.next());
        }
        events
    }

    fn say(&self, report: Report) {
        self.reporter.send(&report).unwrap();
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.reporter.close();
    }
}

fn prefix(text: &str) -> Destination {
    Destination::Prefix(key(text))
}

/// A daemon with no ports, and one link.
fn lone_daemon(config: &str) -> (Netns, Holdfastd) {
    let netns = Netns::new("router");
    netns.ip_batch("link add v0 type veth peer name v1\nlink set v0 up\nlink set v1 up");
    netns.ip("address add 198.51.100.1/24 dev v0");
    let daemon = Holdfastd::builder().netns(&netns).config(config).start();
    (netns, daemon)
}

fn gateway(number: u8) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, number).into()
}

/// Inline paths out of a lone daemon's link.
fn via(netns: &Netns, gateways: &[u8]) -> Target {
    let link = netns.ifindex("v0");
    let paths = gateways
        .iter()
        .map(|&it| Path::via(gateway(it), link).weighted(1));
    Target::Paths(paths.collect())
}

fn count(daemon: &Holdfastd, name: &str) -> u64 {
    daemon.status().hardware[name]
}
