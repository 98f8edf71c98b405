//! What an earlier run left in Linux, until it is written again or swept.

use holdfast_fpm::{Message, Nexthop, NexthopKind};
use holdfast_rib_core::{KERNEL_METRIC, can_replace};

use super::request::Request;
use super::rules_and_labels::RulesAndLabels;
use crate::linux::read::Leftovers;

#[derive(Default)]
pub struct Stale {
    pub leftovers: Leftovers,
    pub rules_and_labels: RulesAndLabels,
}

impl Stale {
    pub fn is_empty(&self) -> bool {
        self.leftovers.routes.is_empty()
            && self.leftovers.objects.is_empty()
            && self.rules_and_labels.is_empty()
    }

    /// Notes that `message` takes over what it names. Returns the request that must go first.
    pub fn refresh(&mut self, message: &Message) -> Option<Request> {
        match message {
            Message::NewRoute(route) if !self.leftovers.routes.is_empty() => {
                self.leftovers.routes.remove(&(route.key, KERNEL_METRIC));
                None
            }
            Message::NewNexthop(new) => {
                let old = self.leftovers.objects.remove(&new.id)?;
                let delete = Request::Message(Message::DeleteNexthop(new.id));
                (!can_replace(&old, new)).then_some(delete)
            }
            _ => None,
        }
    }

    /// The next deletions. Routes precede objects, as an object that still has any costs Linux a
    /// walk of the whole table, and groups go before their members.
    pub fn sweep(&mut self, limit: usize) -> Vec<Request> {
        if !self.rules_and_labels.is_empty() {
            let deletions = self.rules_and_labels.sweep();
            return deletions.into_iter().map(Request::Message).collect();
        }
        let Leftovers { routes, objects } = &mut self.leftovers;
        let delete = |((key, metric), protocol)| Request::DeleteRoute {
            key,
            metric,
            protocol,
        };
        let requests = std::iter::from_fn(|| routes.pop_first()).take(limit);
        let requests: Vec<_> = requests.map(delete).collect();
        if !requests.is_empty() {
            return requests;
        }
        let mut objects: Vec<_> = std::mem::take(objects).into_values().collect();
        objects.sort_by_key(|it| !matches!(it.kind, NexthopKind::Group(_)));
        let delete = |it: Nexthop| Request::Message(Message::DeleteNexthop(it.id));
        objects.into_iter().map(delete).collect()
    }
}

#[cfg(test)]
mod tests {
    use holdfast_fpm::{Group, GroupMember, NexthopId, Protocol, Route, RouteKey, Target};

    use super::*;

    fn group(id: u32) -> Nexthop {
        let members = vec![GroupMember {
            id: NexthopId(1),
            weight: 1,
        }];
        Nexthop::new(
            NexthopId(id),
            NexthopKind::Group(Group {
                members,
                resilience: None,
            }),
        )
    }

    fn blackhole(id: u32) -> Nexthop {
        Nexthop::new(NexthopId(id), NexthopKind::Blackhole)
    }

    #[test]
    fn only_what_was_not_written_again_is_swept() {
        let key = RouteKey::main("203.0.113.0/24".parse().unwrap());
        let objects = [blackhole(1), group(2), group(3), group(4)];
        let mut stale = Stale {
            leftovers: Leftovers {
                routes: [
                    ((key, KERNEL_METRIC), Protocol::BGP),
                    ((key, 7), Protocol::BGP),
                ]
                .into(),
                objects: objects.map(|it| (it.id, it)).into(),
            },
            rules_and_labels: RulesAndLabels::default(),
        };
        let delete = |id| Request::Message(Message::DeleteNexthop(NexthopId(id)));

        let route = Route::new(key, Target::Nexthop(NexthopId(3)));
        assert_eq!(stale.refresh(&Message::NewRoute(route)), None);
        assert_eq!(stale.refresh(&Message::NewNexthop(group(3))), None);
        assert_eq!(
            stale.refresh(&Message::NewNexthop(blackhole(4))),
            Some(delete(4))
        );

        let (metric, protocol) = (7, Protocol::BGP);
        assert_eq!(
            stale.sweep(10),
            [Request::DeleteRoute {
                key,
                metric,
                protocol
            }]
        );
        assert_eq!(stale.sweep(10), [delete(2), delete(1)]);
        assert!(stale.is_empty());
    }
}
