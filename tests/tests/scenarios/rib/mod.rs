//! `holdfast-rib`, with no FRR anywhere.

mod advertisements;
mod cli;
mod feed_modes;
mod feed_order;
mod forwarding;
mod interfaces;
mod like_ip_nexthop;
mod like_ip_route;
mod linux;
mod metrics;
mod offload;
mod path_change;
mod policy_routing;
mod prometheus;
mod reload;
mod restart;
mod slow_peer;
mod snmp;
mod tables;
mod twins;
mod vtysh;
mod wide_routes;

use std::net::Ipv6Addr;

use holdfast_fpm::{Message, Route};
use holdfast_tests::lab::Network;
use holdfast_tests::{FpmReceiver, FpmServer, HoldfastRib, Holdfastd, ReceivedFrame};

use crate::messages::key;

/// Three hosts around a router that runs both daemons, with no ports.
struct Router {
    rib: HoldfastRib,
    daemon: Holdfastd,
    network: Network,
}

impl Router {
    fn start(flags: &str, config: &str) -> Self {
        let network = Network::new(3, None);
        let daemon = Holdfastd::builder().netns(&network.router).start();
        let rib = HoldfastRib::builder(&network.router).feeding(&daemon);
        Self {
            rib: rib.flags(flags).config(config).start(),
            daemon,
            network,
        }
    }
}

/// The same with the test in the dataplane's place.
struct Tapped {
    rib: HoldfastRib,
    feed: FpmReceiver,
    server: FpmServer,
    network: Network,
}

impl Tapped {
    fn start(config: &str) -> Self {
        let network = Network::new(3, None);
        let server = FpmServer::new(&network.router);
        let rib = HoldfastRib::builder(&network.router).fpm(server.address());
        Self {
            rib: rib.flags("--no-kernel").config(config).start(),
            feed: server.accept(),
            server,
            network,
        }
    }
}

fn is_end_of_copy(frame: &ReceivedFrame) -> bool {
    frame.messages == [Message::EndOfCopy]
}

fn read_copy(feed: &mut FpmReceiver) -> Vec<Message> {
    let mut frames = feed.read_until("the copy ends", is_end_of_copy);
    frames.pop();
    messages(frames)
}

fn read_until_route(feed: &mut FpmReceiver, prefix: &str) -> Vec<ReceivedFrame> {
    feed.read_until(&format!("{prefix} arrives"), |frame| {
        find_route(&frame.messages, prefix).is_some()
    })
}

fn messages(frames: Vec<ReceivedFrame>) -> Vec<Message> {
    frames.into_iter().flat_map(|it| it.messages).collect()
}

fn find_route<'a>(messages: &'a [Message], prefix: &str) -> Option<&'a Route> {
    let wanted = key(prefix);
    messages.iter().rev().find_map(|message| match message {
        Message::NewRoute(route) if route.key == wanted => Some(route),
        _ => None,
    })
}

/// Distinct prefixes in 2001:db8:8000::/33, which no link uses.
fn numbered_prefix(number: u32) -> String {
    let (high, low) = (0x8000 | (number >> 16) as u16, number as u16);
    format!("{}/64", Ipv6Addr::new(0x2001, 0xdb8, high, low, 0, 0, 0, 0))
}

/// A line for each of the first `count` numbered prefixes.
fn for_prefixes(count: u32, line: impl Fn(&str) -> String) -> String {
    (0..count)
        .map(|number| line(&numbered_prefix(number)) + "\n")
        .collect()
}
