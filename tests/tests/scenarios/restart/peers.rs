//! Who may send routes, and connections that send none.

use std::io::{Read, Write};
use std::net::TcpStream;

use holdfast_tests::DEADLINE;

use super::*;

fn is_closed(mut stream: &TcpStream) -> bool {
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.read(&mut [0]).is_ok_and(|length| length == 0)
}

#[test]
fn only_a_listed_peer_gets_in() {
    let netns = Netns::new("router");
    netns.ip("address add 192.0.2.1/32 dev lo");
    netns.ip("address add 198.51.100.1/32 dev lo");
    let daemon = (Holdfastd::builder().netns(&netns))
        .args(["--fpm-listen=[::]:2620"])
        .config("[fpm]\nallowed-peers = [\"192.0.2.0/24\", \"::1\"]")
        .start();
    // A connection to an address of one's own comes from that address.
    let connect = |address| netns.enter(|| TcpStream::connect((address, 2620))).unwrap();
    let mut frame = Vec::new();
    let encoder = holdfast_fpm::Encoder::default();
    encoder.frame(&blackholes(0..1), &mut frame).unwrap();

    assert!(is_closed(&connect("198.51.100.1")) && is_closed(&connect("127.0.0.1")));
    for (address, count) in [("192.0.2.1", 1), ("::1", 2)] {
        connect(address).write_all(&frame).unwrap();
        wait_until(address, || daemon.fpm_stats().connections == count);
    }
    assert_eq!(daemon.fpm_stats().refused_connections["not_allowed"], 2);
    wait_until("the log says why", || {
        daemon.process().log().contains("not in allowed-peers")
    });
}

#[test]
fn silent_connections_displace_no_rib_and_keep_none_out() {
    let (netns, daemon) = lone_daemon("[fpm]\nsweep-quiet = 0\n[limits]\nfpm-connections = 4");
    let mut live = daemon.fpm();
    live.send(&blackholes(0..1));
    let address = daemon.fpm_address();
    let connect = |_| netns.enter(|| TcpStream::connect(address)).unwrap();
    let mut silent: Vec<_> = (0..20).map(connect).collect();
    assert!(silent[..16].iter().all(is_closed));
    assert_eq!(daemon.fpm_stats().refused_connections["too_many"], 16);

    // An empty frame, and one with a netlink message of no known type.
    let frames = [
        &[1, 1, 0, 4, 1, 1, 0, 20][..],
        &16_u32.to_ne_bytes(),
        &[0; 12],
    ];
    silent[19].write_all(&frames.concat()).unwrap();
    wait_until("they are read", || daemon.fpm_stats().frames == 3);
    live.send(&blackholes(1..2));
    wait_until("the RIB is heard", || daemon.status().routes.ipv4 == 2);
    let stats = daemon.fpm_stats();
    assert_eq!((stats.connections, stats.swept_routes), (1, 0));

    let mut successor = daemon.fpm();
    successor.send(&blackholes(1..2));
    wait_until("the successor sweeps", || {
        daemon.fpm_stats().swept_routes == 1
    });
}
