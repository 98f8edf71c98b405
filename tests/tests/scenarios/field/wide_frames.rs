//! The longest frame, with a 512-way IPv6 route in it, arrives in pieces and forwards by every path.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use holdfast_api::{BucketFilter, TableSelector, record};
use holdfast_fpm::*;
use holdfast_tests::lab::{Lab, Ports};

use crate::messages::{key, route};

const WIDE: &str = "2001:db8:f::/48";
const FRAME_HEADER_LEN: usize = 4;

#[test]
fn the_longest_frame_brings_512_members() {
    let lab = Lab::start(1, Ports::Xdp);
    let interface = lab.router.ifindex("eth0");
    let gateway = |n| Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 1, n);
    let paths = (0..512).map(|n| Path::via(gateway(n).into(), interface).weighted(1));
    let mut wide = Vec::new();
    let message = route(WIDE, Target::Paths(paths.collect()));
    Encoder::default().netlink(&message, &mut wide).unwrap();

    // An unknown message after the route fills the frame to its last byte.
    let mut payload = wide;
    let filler = (MAX_FRAME_LEN - FRAME_HEADER_LEN - payload.len()) as u32;
    payload.extend(filler.to_ne_bytes());
    payload.resize(MAX_FRAME_LEN - FRAME_HEADER_LEN, 0);
    let (kind, payload, mut stream) = (Frame::NETLINK, &payload[..], Vec::new());
    Frame { kind, payload }.write(&mut stream).unwrap();
    assert_eq!(stream.len(), 65_535);

    let mut fpm = lab.daemon.fpm();
    let (most, last) = stream.split_at(stream.len() - 1);
    most.chunks(251).for_each(|piece| fpm.send_bytes(piece));
    assert!(lab.paths(WIDE).is_empty());
    fpm.send_bytes(last);

    let of = record!(TableSelector {
        route: Some(key(WIDE))
    });
    let buckets = lab.daemon.buckets(record!(BucketFilter { of }));
    let used: BTreeSet<_> = buckets.iter().flat_map(|it| it.path.gateway).collect();
    assert_eq!(used, (0..512).map(|n| gateway(n).into()).collect());
    lab.daemon.stop();
}
