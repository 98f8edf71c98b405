//! Either process goes away, and comes back.

mod kernel_routes;
mod limits;
mod offload;
mod peers;
mod relearn;
mod state;
mod state_file;

use std::net::{IpAddr, Ipv4Addr};

use holdfast_fpm::{Discard, Message, Route, RouteKey, Target};
use holdfast_tests::{FpmSender, Holdfastd, Netns, wait_until};

/// A daemon with no ports, in a namespace of its own.
fn lone_daemon(config: &str) -> (Netns, Holdfastd) {
    let netns = Netns::new("router");
    let daemon = Holdfastd::builder().netns(&netns).config(config).start();
    (netns, daemon)
}

/// One of 16 million host routes, which no packet takes.
fn numbered(number: u32, target: Target) -> Message {
    let address = IpAddr::from(Ipv4Addr::from_bits(0xf000_0000 + number));
    Message::NewRoute(Route::new(RouteKey::main(address.into()), target))
}

fn blackholes(numbers: std::ops::Range<u32>) -> Vec<Message> {
    let blackhole = |number| numbered(number, Target::Discard(Discard::Blackhole));
    numbers.map(blackhole).collect()
}

/// Adds two routes. The first may join a save that began earlier, and the second cannot.
fn wait_until_saved(daemon: &Holdfastd, fpm: &mut FpmSender) {
    let count = |event: &str| daemon.status().state_file[event];
    wait_until("there is a file", || count("saved_copy") > 0);
    for marker in blackholes(0xff_fff0..0xff_fff2) {
        let before = count("saved_changes");
        fpm.send(&[marker]);
        wait_until("a change is saved", || count("saved_changes") > before);
    }
}
