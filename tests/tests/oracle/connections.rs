//! What an FPM connection can do to the tables, and what it cannot.

use std::io::{Read, Write};
use std::net::TcpStream;

use holdfast_fpm::*;
use holdfast_tests::{DEADLINE, Holdfastd, Netns, wait_until};

use crate::twins::*;

fn frame(messages: &[Message]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Encoder::default().frame(messages, &mut bytes).unwrap();
    bytes
}

fn routes(daemon: &Holdfastd) -> Vec<String> {
    let shown = daemon.cli("route show root 203.0.113.0/24");
    shown
        .lines()
        .map(|line| line.split(' ').next().unwrap().into())
        .collect()
}

#[test]
fn a_damaged_frame_changes_nothing_and_the_next_one_counts() {
    let (netns, interface) = lone_router();
    let daemon = Holdfastd::builder().netns(&netns).start();
    let mut fpm = daemon.fpm();
    fpm.send(&[member(1, 1, interface), route("203.0.113.1/32", 1)]);

    let delete = Message::DeleteRoute(RouteKey::main("203.0.113.1/32".parse().unwrap()));
    let prefix_length_at = frame(std::slice::from_ref(&delete)).len() + 17;
    let mut damaged = frame(&[delete, route("203.0.113.2/32", 1)]);
    damaged[prefix_length_at] = 33;
    let (mut protobuf, key) = (Vec::new(), "203.0.113.5/32".parse().unwrap());
    let direct = Target::Paths(vec![Path::direct(interface).weighted(1)]);
    let added = Message::NewRoute(Route::new(RouteKey::main(key), direct));
    Encoder::protobuf_frame(&added, &mut protobuf).unwrap();
    let of_no_type = vec![1, 3, 0, 4];
    let mut unknown = frame(&[route("203.0.113.4/32", 1)]);
    unknown[8] = 28;
    let stream = [
        damaged,
        protobuf,
        of_no_type,
        unknown,
        frame(&[route("203.0.113.3/32", 1)]),
    ]
    .concat();
    stream.chunks(7).for_each(|piece| fpm.send_bytes(piece));

    assert_eq!(
        routes(&daemon),
        ["203.0.113.1", "203.0.113.3", "203.0.113.5"]
    );
    let (stats, log) = (daemon.fpm_stats(), daemon.process().log());
    assert_eq!(
        (
            stats.damaged_frames["prefix_length"],
            stats.skipped_messages
        ),
        (1, 1)
    );
    assert_eq!(stats.damaged_frames["frame_type"], 1);
    assert!(
        log.contains("prefix length 33 is too long") && log.contains("frame type 3 is neither")
    );
    daemon.stop();
}

#[test]
fn a_route_is_held_and_counted_until_its_next_hop_arrives() {
    let (netns, interface) = lone_router();
    let daemon = Holdfastd::builder().netns(&netns).start();
    let mut fpm = daemon.fpm();
    let members: Vec<_> = (1..=512).map(|id| (id, id as u16 * 100)).collect();
    fpm.send(&[route("203.0.113.1/32", 1000), group(1000, &members, None)]);
    let held = || {
        (
            daemon.fpm_stats().held_routes,
            daemon.fpm_stats().held_groups,
        )
    };
    assert_eq!((held(), routes(&daemon).len()), ((1, 1), 0));
    assert!(
        daemon
            .cli("route show held")
            .starts_with("203.0.113.1 nhid 1000")
    );
    fpm.send(
        &(1..=512)
            .map(|id| member(id, id, interface))
            .collect::<Vec<_>>(),
    );
    assert_eq!(held(), (0, 0));
    let shown = daemon.cli_json("route show 203.0.113.1");
    assert_eq!(shown[0]["nexthops"][511]["weight"], 51_200);
    daemon.stop();
}

fn closed_after_sending(netns: &Netns, daemon: &Holdfastd, bytes: &[u8]) {
    let address = daemon.fpm_address();
    let mut stream = netns.enter(|| TcpStream::connect(address)).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.write_all(bytes).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn only_a_connection_with_a_valid_frame_takes_over_and_sweeps() {
    let (netns, interface) = lone_router();
    let daemon = Holdfastd::builder()
        .netns(&netns)
        .config("[fpm]\nsweep-quiet = 0.5")
        .start();
    let mut first = daemon.fpm();
    first.send(&[member(1, 1, interface), route("203.0.113.1/32", 1)]);

    for junk in [&b""[..], b"GET / HTTP/1.0\r\n\r\n", &[1, 1, 0, 40, 0]] {
        closed_after_sending(&netns, &daemon, junk);
    }
    first.send(&[route("203.0.113.2/32", 1)]);
    let stats = daemon.fpm_stats();
    assert_eq!((stats.connections, stats.stale_routes), (1, 0));
    assert_eq!(
        [
            stats.damaged_frames["framing"],
            stats.damaged_frames["cut_off"]
        ],
        [1, 1]
    );
    assert_eq!(routes(&daemon), ["203.0.113.1", "203.0.113.2"]);

    // The first stays open, as that of a RIB which died unnoticed would.
    let mut second = daemon.fpm();
    second.send(&[member(7, 1, interface), route("203.0.113.2/32", 7)]);
    wait_until("the stale route is swept", || {
        daemon.fpm_stats().swept_routes == 1
    });
    assert_eq!(routes(&daemon), ["203.0.113.2"]);
    daemon.stop();
}
