//! Writing a feed's next frame: objects, then routes, label routes and rules, then the deletion of objects.

use holdfast_fpm::{Message, Nexthop, NexthopId, NexthopKind, Route, Target, WeightedPath};

use super::{FeedId, Step};
use crate::Rib;
use crate::destinations::DestinationKey;
use crate::objects::{Owner, members_of};

/// What zebra gives every route in Linux: low enough to win, and high enough to be overridden.
pub const KERNEL_METRIC: u32 = 20;
/// Legacy readers take one less than Linux's 256.
const MAX_INLINE_WEIGHT: u32 = 255;

impl Rib {
    pub fn next_frame(&mut self, FeedId(feed): FeedId, frame: &mut Vec<Message>) -> Step {
        loop {
            let state = &mut self.feeds[feed];
            if let Some(message) = state.staged.pop_front() {
                frame.push(message);
                return Step::Frame;
            }
            if let Some(id) = state.dirty_objects.pop_first() {
                self.refresh_object(feed, id);
                continue;
            }
            if let Some(key) = state.dirty.first_from(state.cursor) {
                if self.write_route(feed, key, frame) {
                    return Step::Frame;
                }
                continue;
            }
            if let Some(message) = self.next_due(feed) {
                frame.push(message);
                return Step::Frame;
            }
            let state = &mut self.feeds[feed];
            if std::mem::take(&mut state.copying) {
                return Step::EndOfCopy;
            } else if state.dirty.len() + state.steering.pending() > 0 {
                state.cursor = 0;
                state.steering.begin_pass(state.options.linux);
            } else if let Some((_, id)) = state.doomed.pop_first() {
                self.delete_if_gone(feed, id);
            } else {
                return Step::Idle;
            }
        }
    }

    /// The object as this feed's consumer should have it.
    fn object_for(&self, feed: usize, id: NexthopId) -> Option<Nexthop> {
        let mut nexthop = self.objects.all.get(&id)?.nexthop.clone();
        if !self.feeds[feed].options.linux || nexthop.fdb {
            return Some(nexthop);
        }
        match &mut nexthop.kind {
            NexthopKind::Path(path) if !self.is_up(path.interface) => return None,
            NexthopKind::Group(group) => {
                group
                    .members
                    .retain(|member| self.object_for(feed, member.id).is_some());
                group.members.first()?;
            }
            _ => {}
        }
        Some(nexthop)
    }

    fn refresh_object(&mut self, feed: usize, id: NexthopId) {
        let is_eager = self
            .objects
            .all
            .get(&id)
            .is_some_and(|it| it.owner != Owner::Routes);
        let sent = self.feeds[feed].sent_objects.get(&id);
        let is_single = sent.map(|it| members_of(it).is_empty());
        match (self.object_for(feed, id), is_single) {
            (Some(nexthop), _) if is_eager || is_single.is_some() => self.stage(feed, nexthop),
            (None, Some(is_single)) => drop(self.feeds[feed].doomed.insert((is_single, id))),
            _ => {}
        }
    }

    fn stage(&mut self, feed: usize, nexthop: Nexthop) {
        for member in members_of(&nexthop) {
            if let Some(member) = self.object_for(feed, member.id) {
                self.stage(feed, member);
            }
        }
        let id = nexthop.id;
        let is_doubted = self.feeds[feed].doubted.remove(&id);
        match self.feeds[feed].sent_objects.get(&id) {
            Some(sent) if *sent == nexthop && !is_doubted => return,
            // The operator deleted it and made another kind, before the consumer heard of that.
            Some(sent) if !can_replace(sent, &nexthop) => {
                self.feeds[feed]
                    .staged
                    .push_back(Message::DeleteNexthop(id));
                self.forget_objects(feed, |it| it.id == id);
            }
            _ => {}
        }
        let feed = &mut self.feeds[feed];
        feed.staged.push_back(Message::NewNexthop(nexthop.clone()));
        feed.sent_objects.insert(id, nexthop);
    }

    fn delete_if_gone(&mut self, feed: usize, id: NexthopId) {
        if self.object_for(feed, id).is_none()
            && self.feeds[feed].sent_objects.remove(&id).is_some()
        {
            self.feeds[feed].doubted.remove(&id);
            self.feeds[feed]
                .staged
                .push_back(Message::DeleteNexthop(id));
        }
    }

    /// Returns whether it wrote a frame. It may instead stage objects that must go first.
    fn write_route(&mut self, feed: usize, key: DestinationKey, frame: &mut Vec<Message>) -> bool {
        let (state, record) = (&self.feeds[feed], &self.destinations[key]);
        let route = state.selection(record).and_then(|selected| {
            let binding = &self.bindings.all[selected.binding()];
            let resolution = &binding.resolution;
            let id = resolution
                .id
                .filter(|id| !state.is_inline(record) && self.objects.all.contains_key(id));
            let target = match (id, resolution.whole.discard) {
                (Some(id), _) => Target::Nexthop(id),
                (None, Some(discard)) => Target::Discard(discard),
                (None, None) => Target::Paths(inline_paths(&resolution.whole.paths)?),
            };
            let mut route = Route::new(record.prefix.key, target);
            (route.protocol, route.metric) = (selected.protocol, Some(KERNEL_METRIC));
            (route.preferred_source, route.mtu) =
                (resolution.preferred_source, binding.request.mtu);
            Some(route)
        });
        if let Some(&Route {
            target: Target::Nexthop(id),
            ..
        }) = route.as_ref()
            && !state.sent_objects.contains_key(&id)
            && let Some(nexthop) = self.object_for(feed, id)
        {
            self.stage(feed, nexthop);
            return false;
        }

        let (route_key, state) = (record.prefix.key, &mut self.feeds[feed]);
        state.dirty.set(key, false);
        state.cursor = key + 1;
        let was_sent = state.sent.set(key, route.is_some());
        let wrote = was_sent || route.is_some();
        if was_sent && (route.is_none() || !state.options.route_replace) {
            frame.push(Message::DeleteRoute(route_key));
        }
        match route {
            Some(route) => frame.push(Message::NewRoute(route)),
            None => self.remove_if_forgotten(key),
        }
        wrote
    }
}

fn can_replace(old: &Nexthop, new: &Nexthop) -> bool {
    let shape = |nexthop: &Nexthop| match &nexthop.kind {
        NexthopKind::Group(group) => Some(group.resilience.map(|it| it.buckets)),
        _ => None,
    };
    (shape(old), old.fdb) == (shape(new), new.fdb)
}

/// Scales the weights down to fit their 8-bit field.
fn inline_paths(paths: &[WeightedPath]) -> Option<Vec<WeightedPath>> {
    let heaviest = paths
        .iter()
        .map(|it| u32::from(it.weight))
        .max()?
        .max(MAX_INLINE_WEIGHT);
    let scaled = paths.iter().map(|it| {
        let weight = (u32::from(it.weight) * MAX_INLINE_WEIGHT + heaviest / 2) / heaviest;
        it.path.clone().weighted(weight.max(1) as u16)
    });
    Some(scaled.collect())
}
