//! A program against `holdfast-rib-api`: it adds routes, and lists them.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use holdfast_fpm::{Discard, RouteKey};
use holdfast_rib_api::{
    Client, ClientError, FailureKind, Reply, Request, RouteSelector, RouteSpec, SOCKET_NAME, record,
};
use holdfast_tests::{DEADLINE, HoldfastRib, Netns, wait_until};

#[test]
fn it_changes_and_lists_the_ribs_routes() {
    let netns = Netns::new("router");
    let rib = HoldfastRib::builder(&netns).start();
    let keys = ["192.0.2.0/24", "203.0.113.0/24"].map(|it| RouteKey::main(it.parse().unwrap()));
    let add = |key: RouteKey| {
        Request::AddRoute(record!(RouteSpec {
            to: Some(key.destination),
            discard: Some(Discard::Blackhole),
        }))
    };

    let mut client = Client::connect(rib.run_dir()).unwrap();
    client.status().unwrap();
    for key in keys {
        client.send(&add(key)).unwrap();
    }
    assert_eq!(client.unanswered(), 2);
    assert_eq!(client.answer().count(), 0);
    client.finish().unwrap();
    let again = client.collect(&add(keys[0]));
    assert!(matches!(again, Err(ClientError::Failed(it)) if it.kind == FailureKind::Exists));
    let listing = Request::Routes(record!(RouteSelector { keys: keys.into() }));
    wait_until("both are selected", || {
        let replies = client.request(&listing).unwrap();
        replies
            .filter(|it| matches!(it, Ok(Reply::Route(_))))
            .count()
            == 2
    });

    // As a client in another language would.
    let mut socket = UnixStream::connect(rib.run_dir().join(SOCKET_NAME)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(b"{\"commands\":[]}\n").unwrap();
    let answer = BufReader::new(socket).lines().next().unwrap().unwrap();
    assert_eq!(answer, "\"done\"");
}
