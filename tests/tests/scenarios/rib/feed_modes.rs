//! `no fpm use-next-hop-groups` and `no fpm use-route-replace`.

use holdfast_fpm::{Message, Target};

use super::*;

const PREFIX: &str = "203.0.113.0/24";
const ROUTE: &str = "ip route 203.0.113.0/24 198.18.1.2";

/// The copy, and the frame that carries a second path.
fn widen(mode: &str) -> (Vec<Message>, Vec<Message>) {
    let mut router = Tapped::start(&format!("{mode}\n{ROUTE}"));
    let copy = read_copy(&mut router.feed);
    router.rib.configure("ip route 203.0.113.0/24 198.18.2.2");
    let update = read_until_route(&mut router.feed, PREFIX).pop().unwrap();
    (copy, update.messages)
}

#[test]
fn without_groups_the_paths_are_in_the_route() {
    let (copy, update) = widen("no fpm use-next-hop-groups");
    assert!(copy.iter().all(|it| matches!(it, Message::NewRoute(_))));
    assert_eq!(update.len(), 1, "{update:?}");
    for (messages, width) in [(copy, 1), (update, 2)] {
        let target = &find_route(&messages, PREFIX).unwrap().target;
        let inline = matches!(target, Target::Paths(paths) if paths.len() == width);
        assert!(inline, "{target:?}");
    }
}

#[test]
fn without_replace_an_update_is_a_delete_and_an_add_in_one_frame() {
    let (_, update) = widen("no fpm use-route-replace");
    let [Message::DeleteRoute(old), Message::NewRoute(new)] = &update[..] else {
        panic!("{update:?}")
    };
    assert_eq!((*old, new.key), (key(PREFIX), key(PREFIX)));
}
