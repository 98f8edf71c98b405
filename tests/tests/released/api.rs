//! A program against `holdfast-api`: it asks the daemon, and follows it as a hardware agent does.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use holdfast_api::hardware::{Event, Monitor, Numbered, Subscription};
use holdfast_api::{
    Client, ClientError, FlowQuery, NexthopFilter, Reply, Request, RouteFilter, RouteKind,
    SOCKET_NAME, record,
};
use holdfast_fpm::{Discard, Message, NexthopId, Route, RouteKey, Target};
use holdfast_tests::{DEADLINE, Holdfastd, Netns};

#[test]
fn it_asks_and_follows_the_daemon() {
    let netns = Netns::new("router");
    let daemon = Holdfastd::builder().netns(&netns).start();
    let key = RouteKey::main("203.0.113.0/24".parse().unwrap());
    let route = Route::new(key, Target::Discard(Discard::Blackhole));
    daemon.fpm().send(&[Message::NewRoute(route)]);

    let mut client = Client::connect(daemon.run_dir()).unwrap();
    let exact = Request::Routes(record!(RouteFilter {
        exact: Some(key.destination)
    }));
    let replies = client.collect(&exact).unwrap();
    assert!(matches!(&replies[..], [Reply::Route(it)] if it.kind == RouteKind::Blackhole));
    let first = client.request(&Request::Status).unwrap().next();
    assert!(matches!(first, Some(Ok(Reply::Status(it))) if it.routes.ipv4 > 0));
    for refused in [
        Request::Lookup(FlowQuery::default()),
        Request::Nexthops(record!(NexthopFilter {
            id: Some(NexthopId(9))
        })),
    ] {
        assert!(matches!(
            client.collect(&refused),
            Err(ClientError::Failed(_))
        ));
    }
    let nowhere = daemon.run_dir().join("nowhere");
    assert!(matches!(
        Client::connect(&nowhere),
        Err(ClientError::Connect { .. })
    ));

    let mut monitor = Monitor::connect(daemon.run_dir(), Subscription::default()).unwrap();
    let mut kind = None;
    loop {
        let Numbered { event, .. } = monitor.next_event().unwrap();
        match event {
            Event::Route(route) if route.to == holdfast_api::hardware::Destination::Prefix(key) => {
                kind = Some(route.kind)
            }
            Event::Synced => break,
            _ => {}
        }
    }
    assert_eq!(kind, Some(RouteKind::Blackhole));

    // As a client in another language would.
    let mut socket = UnixStream::connect(daemon.run_dir().join(SOCKET_NAME)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(b"{\"request\":\"fpm_clear\"}\n").unwrap();
    let answer = BufReader::new(socket).lines().next().unwrap().unwrap();
    assert_eq!(answer, "{\"reply\":\"done\"}");
}
