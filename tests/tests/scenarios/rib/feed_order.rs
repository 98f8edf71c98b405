//! Each connection gets a full copy with a marked end, and no id is ever used while undefined.

use std::collections::BTreeMap;

use holdfast_fpm::{Message, NexthopId, NexthopKind, RouteKey, Target};

use super::*;

const CONFIG: &str = "
zebra nexthop-group keep 1
ip route 203.0.113.0/25 198.18.1.2
ip route 203.0.113.0/25 198.18.2.2
ip route 203.0.113.128/25 203.0.113.1
ipv6 route 2001:db8:a::/48 2001:db8:1::2";

/// A server with no patience: what is named must exist after every message.
#[derive(Debug, Default, PartialEq)]
struct StrictTable {
    objects: BTreeMap<NexthopId, Vec<NexthopId>>,
    routes: BTreeMap<RouteKey, NexthopId>,
}

impl StrictTable {
    fn apply(&mut self, messages: &[Message]) {
        for message in messages {
            match message {
                Message::NewNexthop(object) => {
                    let members = match &object.kind {
                        NexthopKind::Group(it) => it.members.iter().map(|it| it.id).collect(),
                        _ => Vec::new(),
                    };
                    self.objects.insert(object.id, members);
                }
                Message::DeleteNexthop(id) => assert!(self.objects.remove(id).is_some()),
                Message::NewRoute(route) => match route.target {
                    Target::Nexthop(id) => drop(self.routes.insert(route.key, id)),
                    _ => drop(self.routes.remove(&route.key)),
                },
                Message::DeleteRoute(key) => drop(self.routes.remove(key)),
                other => panic!("{other:?}"),
            }
            for id in self.objects.values().flatten().chain(self.routes.values()) {
                assert!(self.objects.contains_key(id), "no {id} after {message:?}");
            }
        }
    }
}

#[test]
fn objects_come_before_their_users_and_go_after_them() {
    let mut router = Tapped::start(CONFIG);
    let mut table = StrictTable::default();
    table.apply(&read_copy(&mut router.feed));
    for prefix in ["203.0.113.0/25", "203.0.113.128/25", "2001:db8:a::/48"] {
        assert!(table.routes.contains_key(&key(prefix)), "{table:?}");
    }

    let unused = table.routes[&key("2001:db8:a::/48")];
    router.rib.configure(
        "ip route 203.0.113.0/25 198.18.0.2
         no ipv6 route 2001:db8:a::/48 2001:db8:1::2",
    );
    let expired = |frame: &ReceivedFrame| frame.messages.contains(&Message::DeleteNexthop(unused));
    let changes = router.feed.read_until("the unused group goes", expired);
    assert!(!changes.iter().any(is_end_of_copy));
    table.apply(&messages(changes));
    assert!(!table.routes.contains_key(&key("2001:db8:a::/48")));
}

#[test]
fn a_new_connection_gets_everything_again_under_the_same_ids() {
    let mut router = Tapped::start(CONFIG);
    let (mut first, mut second) = (StrictTable::default(), StrictTable::default());
    first.apply(&read_copy(&mut router.feed));
    drop(router.feed);
    second.apply(&read_copy(&mut router.server.accept()));
    for prefix in ["203.0.113.0/25", "203.0.113.128/25", "2001:db8:a::/48"] {
        let id = first.routes[&key(prefix)];
        assert_eq!(second.routes[&key(prefix)], id);
        assert_eq!(second.objects[&id], first.objects[&id]);
    }
}
