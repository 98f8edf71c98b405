//! The corpus must bring about everything that a router can do with a packet.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fpm::Family::{self, Ipv4, Ipv6};
use holdfast_tests::packet::{ETHERNET_LEN, Heard};

use super::corpus::Case;
use super::router::Output;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Forwarded,
    Trimmed,
    OptionsFilledIn,
    Fragmented,
    Dropped,
    Error(u8, u8),
}
use Outcome::*;

const REQUIRED: [(Family, Outcome); 19] = [
    (Ipv4, Forwarded),
    (Ipv4, Trimmed),
    (Ipv4, OptionsFilledIn),
    (Ipv4, Fragmented),
    (Ipv4, Dropped),
    (Ipv4, Error(3, 0)),  // no route
    (Ipv4, Error(3, 1)),  // a reject route
    (Ipv4, Error(3, 4)),  // fragmentation needed
    (Ipv4, Error(3, 13)), // prohibited
    (Ipv4, Error(11, 0)), // time exceeded
    (Ipv4, Error(12, 0)), // parameter problem
    (Ipv6, Forwarded),
    (Ipv6, Trimmed),
    (Ipv6, Dropped),
    (Ipv6, Error(1, 0)), // no route
    (Ipv6, Error(1, 1)), // prohibited
    (Ipv6, Error(2, 0)), // packet too big
    (Ipv6, Error(3, 0)), // time exceeded
    (Ipv6, Error(4, 2)), // unknown option
];

pub fn assert_every_kind(corpus: &[Case], outputs: &[Output]) {
    let mut by_cause = BTreeMap::<_, Vec<_>>::new();
    for output in outputs {
        by_cause.entry(output.cause()).or_default().push(output);
    }
    let outcome_of = |case: &Case| {
        let sent = Heard::in_frame(&case.frame)?;
        let outputs = by_cause.get(&Some(case.serial)).map_or(&[][..], |it| it);
        Some((Family::of(sent.source()), outcome(sent, outputs)))
    };
    let seen: BTreeSet<_> = corpus.iter().filter_map(outcome_of).collect();
    for required in REQUIRED {
        assert!(seen.contains(&required), "no {required:?} in {seen:?}");
    }
}

fn outcome(sent: Heard, outputs: &[&Output]) -> Outcome {
    if let Some((kind, code)) = outputs.iter().find_map(|output| output.error()) {
        return Error(kind, code);
    }
    let options = 20..sent.header_len().max(20);
    match outputs {
        [] => Dropped,
        [_, _, ..] => Fragmented,
        [only] => match &only.frame[ETHERNET_LEN..] {
            left if left.len() < sent.0.len() => Trimmed,
            left if left[options.clone()] != sent.0[options] => OptionsFilledIn,
            _ => Forwarded,
        },
    }
}
