//! Readers that are slow, late or wrong, and `holdfast monitor`.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use holdfast_api::{Request, SOCKET_NAME};
use holdfast_fpm::Route;

use super::*;

const ROUTES: u32 = 6000;

fn numbered(number: u32) -> RouteKey {
    RouteKey::main(IpAddr::from(Ipv4Addr::from_bits(0xf000_0000 + number)).into())
}

fn add(numbers: impl Iterator<Item = u32>, target: &Target) -> Vec<Message> {
    numbers
        .map(|it| Message::NewRoute(Route::new(numbered(it), target.clone())))
        .collect()
}

#[test]
fn a_reader_that_stops_holds_nobody_up_and_gets_a_snapshot_that_takes_in_changes() {
    let (netns, daemon) = lone_daemon("");
    let mut fpm = daemon.fpm();
    let mut slow = Agent::connect(&daemon, record!(Subscription { backlog: Some(100) }));
    slow.catch_up(&mut fpm);
    fpm.send(&add(0..ROUTES, &via(&netns, &[1, 2])));
    wait_until("it has fallen behind", || count(&daemon, "resyncs") > 0);

    // Its socket is full long before its snapshot ends, so these fall on both sides of its place.
    let mut late = Agent::connect(&daemon, Subscription::default());
    while late.switch.routes.len() < 100 {
        late.next();
    }
    fpm.send(&Vec::from_iter(
        (0..ROUTES)
            .step_by(2)
            .map(|it| Message::DeleteRoute(numbered(it))),
    ));
    fpm.send(&add((1..ROUTES).step_by(2), &via(&netns, &[2, 3])));
    let events = late.catch_up(&mut fpm);
    let mut snapshot = events.iter().take_while(|it| **it != Event::Synced);
    assert!(snapshot.any(|it| matches!(it, Event::RouteRemoved { .. })));

    let events = slow.catch_up(&mut fpm);
    assert!(
        events
            .iter()
            .any(|it| matches!(it, Event::Snapshot(it) if it.resync))
    );
    for switch in [&slow.switch, &late.switch] {
        let to = |number| Destination::Prefix(numbered(number));
        assert!((0..ROUTES).all(|it| switch.routes.contains_key(&to(it)) == (it % 2 == 1)));
        let groups = (1..ROUTES)
            .step_by(2)
            .map(|it| switch.routes[&to(it)].group);
        assert_eq!(HashSet::<_>::from_iter(groups).len(), 1);
        let gateways = HashSet::<_>::from_iter(switch.gateways(to(1)));
        assert_eq!(gateways, [2, 3].map(|it| Some(gateway(it))).into());
        assert!(
            switch
                .adjacencies
                .values()
                .all(|it| it.gateway != Some(gateway(1)))
        );
    }
}

#[test]
fn bad_subscriptions_and_reports_are_told_why() {
    let (_netns, daemon) = lone_daemon("");
    let refusal = |wants| {
        daemon
            .request(&Request::Monitor(wants))
            .unwrap_err()
            .to_string()
    };
    assert!(
        refusal(record!(Subscription { version: 99 }))
            .contains("versions 1 to 2 of the stream, not 99")
    );
    assert!(
        refusal(record!(Subscription {
            version: 1,
            marks: true
        }))
        .contains("need \"agent\"")
    );

    let mut socket = UnixStream::connect(daemon.run_dir().join(SOCKET_NAME)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut lines = BufReader::new(socket.try_clone().unwrap())
        .lines()
        .map(Result::unwrap);
    writeln!(
        socket,
        r#"{{"request":"monitor","version":1,"agent":true}}"#
    )
    .unwrap();
    assert_eq!(
        lines.next().unwrap(),
        r#"{"reply":"event","seq":1,"event":"snapshot","version":1,"resync":false}"#
    );
    assert_eq!(
        refusal(record!(Subscription {
            version: 1,
            agent: true
        })),
        "another agent is connected"
    );
    // Table 1 is that of the router's own addresses.
    lines.find(|line| line.contains("synced")).unwrap();
    for (report, why) in [
        ("{", "bad report"),
        (&"x".repeat(70_000), "too long"),
        (
            r#"{"report":"activity","table":1,"size":1,"buckets":[1]}"#,
            "table 1 has no bucket 1",
        ),
        (
            r#"{"report":"activity","table":1,"size":0,"buckets":[]}"#,
            "buckets, not 0",
        ),
        (
            r#"{"report":"mark_route","seq":999,"to":{"label":5},"mark":"failed"}"#,
            "no event 999",
        ),
        (
            r#"{"report":"mark_route","seq":1,"to":{"label":5},"mark":"failed"}"#,
            "can mark",
        ),
    ] {
        writeln!(socket, "{report}").unwrap();
        let answer = lines.find(|line| line.contains("refused")).unwrap();
        assert!(answer.contains(why), "{answer}");
    }
    assert_eq!(count(&daemon, "bad_reports"), 6);
    drop((lines, socket));
    wait_until("its place is free", || !daemon.status().hardware_agent);
}

#[test]
fn the_command_prints_the_stream() {
    let (netns, daemon) = lone_daemon("[policy]\nbuckets = 8");
    let mut fpm = daemon.fpm();
    fpm.send(&[route("203.0.113.0/24", via(&netns, &[1, 2]))]);
    let mut switch = Switch::default();
    for line in daemon.cli("-j monitor snapshot").lines() {
        switch.apply(&serde_json::from_str(line).unwrap());
    }
    assert!(switch.synced);
    assert_eq!(switch.gateways(prefix("203.0.113.0/24")).len(), 8);

    let monitor = netns.spawn("monitor", &mut daemon.cli_command("monitor"));
    wait_until("it is synced", || monitor.log().contains(" synced"));
    fpm.send(&[Message::DeleteRoute(key("203.0.113.0/24"))]);
    wait_until("the change is printed", || {
        let log = monitor.log();
        log.lines()
            .any(|it| it.contains(" route_removed ") && it.contains("203.0.113.0/24"))
    });
}
