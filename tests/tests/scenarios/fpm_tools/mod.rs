//! `holdfast fpm`: statistics, and recording, decoding and replaying a session.

mod files;
mod sessions;
mod stats;

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use holdfast_fpm::{Discard, Encoder, Message, Target};
use holdfast_tests::{Holdfastd, Netns, Process, scratch_dir, wait_until};

use crate::messages::route;

fn in_tests(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn blackholes(count: u32) -> Vec<Message> {
    let first = Ipv4Addr::new(198, 18, 0, 0).to_bits();
    let prefixes = (first..first + count).map(|bits| format!("{}/32", Ipv4Addr::from_bits(bits)));
    Vec::from_iter(prefixes.map(|it| route(&it, Target::Discard(Discard::Blackhole))))
}

fn stream(messages: &[Message]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for message in messages.chunks(1) {
        Encoder::default().frame(message, &mut bytes).unwrap();
    }
    bytes
}

fn wait_for_line(process: &Process, line: &str) {
    wait_until(line, || process.log().contains(line));
}
