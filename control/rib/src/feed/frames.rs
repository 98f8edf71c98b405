//! Writes a feed's next frame. A pass sends objects, then routes, label routes and rules, and last
//! the deletions of objects.

use holdfast_fpm::{Message, Nexthop, NexthopId, NexthopKind, Route, Target, WeightedPath};

use super::{Feed, Step};
use crate::state::objects::members_of;
use crate::state::{DestinationKey, RibState};

/// What zebra gives every route in Linux: low enough to win, and high enough to be overridden.
pub const KERNEL_METRIC: u32 = 20;

/// Legacy readers take one less than Linux's 256.
const MAX_INLINE_WEIGHT: u32 = 255;

impl Feed {
    /// Afterwards, [`Self::pop_deleted`] has the destinations that the consumer no longer holds.
    pub fn next_frame(&mut self, state: &RibState, frame: &mut Vec<Message>) -> Step {
        loop {
            if let Some(message) = self.staged.pop_front() {
                frame.push(message);
                return Step::Frame;
            }
            if let Some(id) = self.dirty_objects.pop_first() {
                self.refresh_object(state, id);
                continue;
            }
            if let Some(key) = self.dirty.first_from(self.cursor) {
                if self.write_route(state, key, frame) {
                    return Step::Frame;
                }
                continue;
            }
            if let Some(message) = self.labels.next(state).or_else(|| self.rules.next()) {
                frame.push(message);
                return Step::Frame;
            }
            if std::mem::take(&mut self.copying) {
                return Step::EndOfCopy;
            } else if self.dirty.len() + self.labels.pending() + self.rules.pending() > 0 {
                self.cursor = 0;
                self.labels.begin_pass();
                self.rules.begin_pass(self.options.linux);
            } else if let Some((_, id)) = self.to_delete.pop_first() {
                self.delete_if_gone(state, id);
            } else {
                return Step::Idle;
            }
        }
    }

    /// The object as this feed's consumer should have it.
    fn object_for(&self, state: &RibState, id: NexthopId) -> Option<Nexthop> {
        let mut nexthop = state.objects.all.get(&id)?.nexthop.clone();
        if !self.options.linux || nexthop.fdb {
            return Some(nexthop);
        }
        match &mut nexthop.kind {
            NexthopKind::Path(path) if !state.is_up(path.interface) => return None,
            NexthopKind::Group(group) => {
                group
                    .members
                    .retain(|member| self.object_for(state, member.id).is_some());
                group.members.first()?;
            }
            _ => {}
        }
        Some(nexthop)
    }

    fn refresh_object(&mut self, state: &RibState, id: NexthopId) {
        let is_standalone = state.objects.standalone_object(id).is_some();
        let sent = self.sent_objects.get(&id);
        let is_single = sent.map(|it| members_of(it).is_empty());
        match (self.object_for(state, id), is_single) {
            (Some(nexthop), _) if is_standalone || is_single.is_some() => {
                self.stage(state, nexthop)
            }
            (None, Some(is_single)) => drop(self.to_delete.insert((is_single, id))),
            _ => {}
        }
    }

    fn stage(&mut self, state: &RibState, nexthop: Nexthop) {
        for member in members_of(&nexthop) {
            if let Some(member) = self.object_for(state, member.id) {
                self.stage(state, member);
            }
        }
        let id = nexthop.id;
        let is_unconfirmed = self.unconfirmed.remove(&id);
        match self.sent_objects.get(&id) {
            Some(sent) if *sent == nexthop && !is_unconfirmed => return,
            // The operator deleted it and made another kind, before the consumer heard of that.
            Some(sent) if !can_replace(sent, &nexthop) => {
                self.staged.push_back(Message::DeleteNexthop(id));
                self.forget_objects(state, |it| it.id == id);
            }
            _ => {}
        }
        self.staged.push_back(Message::NewNexthop(nexthop.clone()));
        self.sent_objects.insert(id, nexthop);
    }

    fn delete_if_gone(&mut self, state: &RibState, id: NexthopId) {
        if self.object_for(state, id).is_none() && self.sent_objects.remove(&id).is_some() {
            self.unconfirmed.remove(&id);
            self.staged.push_back(Message::DeleteNexthop(id));
        }
    }

    /// Returns whether it wrote a frame. It may instead stage objects that must go first.
    fn write_route(
        &mut self,
        state: &RibState,
        key: DestinationKey,
        frame: &mut Vec<Message>,
    ) -> bool {
        let node = &state.destinations[key];
        let route = self.selection(node).and_then(|selected| {
            let path_list = &state.path_lists[selected.path_list()];
            let resolution = &path_list.resolution;
            let id = resolution
                .id
                .filter(|id| !self.is_inline(node) && state.objects.all.contains_key(id));
            let target = match (id, resolution.merged.discard) {
                (Some(id), _) => Target::Nexthop(id),
                (None, Some(discard)) => Target::Discard(discard),
                (None, None) => Target::Paths(inline_paths(&resolution.merged.paths)?),
            };
            let mut route = Route::new(node.prefix.key, target);
            (route.protocol, route.metric) = (selected.protocol, Some(KERNEL_METRIC));
            (route.preferred_source, route.mtu) = (resolution.preferred_source, path_list.spec.mtu);
            Some(route)
        });
        if let Some(&Target::Nexthop(id)) = route.as_ref().map(|route| &route.target)
            && !self.sent_objects.contains_key(&id)
            && let Some(nexthop) = self.object_for(state, id)
        {
            self.stage(state, nexthop);
            return false;
        }

        self.dirty.set(key, false);
        self.cursor = key + 1;
        let was_sent = self.sent.set(key, route.is_some());
        let wrote = was_sent || route.is_some();
        if was_sent && (route.is_none() || !self.options.route_replace) {
            frame.push(Message::DeleteRoute(node.prefix.key));
        }
        match route {
            Some(route) => frame.push(Message::NewRoute(route)),
            None => self.deleted.push(key),
        }
        wrote
    }
}

/// Linux replaces an object only with one of the same shape.
pub fn can_replace(old: &Nexthop, new: &Nexthop) -> bool {
    let shape = |nexthop: &Nexthop| match &nexthop.kind {
        NexthopKind::Group(group) => Some(group.resilience.map(|it| it.buckets)),
        _ => None,
    };
    (shape(old), old.fdb) == (shape(new), new.fdb)
}

/// Scales the weights down to fit their 8-bit field.
fn inline_paths(paths: &[WeightedPath]) -> Option<Vec<WeightedPath>> {
    let heaviest = paths.iter().map(|it| it.weight).max()?;
    let heaviest = u32::from(heaviest).max(MAX_INLINE_WEIGHT);
    let scaled = paths.iter().map(|it| {
        let weight = (u32::from(it.weight) * MAX_INLINE_WEIGHT + heaviest / 2) / heaviest;
        it.path.clone().weighted(weight.max(1) as u16)
    });
    Some(scaled.collect())
}
