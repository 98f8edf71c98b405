//! What has labels or segments, which many kernels refuse. A refusal leaves the last version in
//! place, and that would forward the packets bare, so it is deleted.

use std::collections::BTreeSet;

use holdfast_fpm::{Label, Message, NexthopId, NexthopKind, RouteKey, Target};

#[derive(Default)]
pub struct EncapTracker {
    /// Those with an encapsulation, and their groups.
    objects: BTreeSet<NexthopId>,
    /// Deleted from Linux, along with the routes that named them.
    evicted: BTreeSet<NexthopId>,
    pub routes_to_evict: BTreeSet<RouteKey>,
    pub objects_to_evict: BTreeSet<NexthopId>,
    pub labels_to_evict: BTreeSet<Label>,
}

impl EncapTracker {
    pub fn includes(&self, message: &Message) -> bool {
        match message {
            Message::NewNexthop(object) => match &object.kind {
                NexthopKind::Path(path) => path.encap.is_some(),
                NexthopKind::Group(group) => {
                    (group.members.iter()).any(|member| self.objects.contains(&member.id))
                }
                NexthopKind::Blackhole => false,
            },
            Message::NewRoute(route) => match &route.target {
                Target::Nexthop(id) => self.objects.contains(id),
                Target::Paths(paths) => paths.iter().any(|it| it.path.encap.is_some()),
                _ => false,
            },
            Message::NewLabelRoute(_) | Message::DeleteLabelRoute(_) => true,
            _ => false,
        }
    }

    /// Takes every message, in order, with Linux's answer. Gives an object that is back in Linux
    /// without its routes.
    pub fn settle(&mut self, message: &Message, is_refused: bool) -> Option<NexthopId> {
        let has_encap = self.includes(message);
        let evicts = has_encap && is_refused;
        match message {
            Message::NewRoute(route) => include(&mut self.routes_to_evict, route.key, evicts),
            Message::NewLabelRoute(route) => {
                include(&mut self.labels_to_evict, route.label, evicts)
            }
            Message::NewNexthop(object) => {
                include(&mut self.objects, object.id, has_encap);
                include(&mut self.objects_to_evict, object.id, evicts);
                self.evicted.extend(evicts.then_some(object.id));
                return (!is_refused && self.evicted.remove(&object.id)).then_some(object.id);
            }
            Message::DeleteNexthop(id) => {
                self.objects.remove(id);
                self.evicted.remove(id);
            }
            _ => {}
        }
        None
    }

    pub fn backlog(&self) -> usize {
        self.routes_to_evict.len() + self.objects_to_evict.len() + self.labels_to_evict.len()
    }
}

fn include<T: Ord>(set: &mut BTreeSet<T>, item: T, is_in: bool) {
    match is_in {
        true => set.insert(item),
        false => set.remove(&item),
    };
}
