//! A path that changes under many routes costs one group, not a message for each route.

use holdfast_fpm::{Message, NexthopKind, Target};

use super::*;

const ROUTES: u32 = 1000;

#[test]
fn the_group_is_redefined_and_no_route_is_sent() {
    let routes = for_prefixes(ROUTES, |it| format!("ipv6 route {it} 2001:db8:a::1"));
    let mut router = Tapped::start(&format!(
        "{routes}ipv6 route 2001:db8:a::/48 2001:db8:1::2\nipv6 route 2001:db8:a::/48 2001:db8:2::2"
    ));
    let copy = read_copy(&mut router.feed);
    let first = find_route(&copy, &numbered_prefix(0)).unwrap();
    let Target::Nexthop(shared) = first.target else {
        panic!("{first:?}")
    };
    let width = |messages: &[Message]| {
        messages.iter().rev().find_map(|message| match message {
            Message::NewNexthop(object) if object.id == shared => match &object.kind {
                NexthopKind::Group(group) => Some(group.members.len()),
                _ => None,
            },
            _ => None,
        })
    };
    assert_eq!(width(&copy), Some(2));

    router.network.hosts[2].set_link(false);
    let narrowed = |frame: &ReceivedFrame| width(&frame.messages) == Some(1);
    let mut sent = router.feed.read_until("the group narrows", narrowed);
    // Whatever else the change caused is ahead of this route.
    router.rib.configure("ip route 192.0.2.0/24 blackhole");
    sent.extend(read_until_route(&mut router.feed, "192.0.2.0/24"));
    let sent = messages(sent);
    for number in 0..ROUTES {
        assert_eq!(find_route(&sent, &numbered_prefix(number)), None);
    }
    assert!(sent.len() < 20, "{sent:?}");
}
