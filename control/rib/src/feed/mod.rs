//! Feeds: each consumer's own way through the RIB's state.
//!
//! A feed holds no queue of changes. It remembers what its consumer has and what may differ from
//! that, and writes a message from the present state when it is read. So it coalesces, and a
//! consumer that stalls costs two bits a route.

mod bits;
mod frames;
mod steering;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use holdfast_fpm::{IfIndex, Message, Nexthop, NexthopId, NexthopKind, RouteKey};

use crate::bindings::BindingKey;
use crate::destinations::{DestinationKey, Record, Selection};
use crate::objects::{Owner, members_of};
use crate::{Marks, Rib};
use bits::Bits;
pub use frames::KERNEL_METRIC;
use steering::Progress;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FeedId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FeedOptions {
    /// Leaves out the routes that Linux has anyway, and next hops on links that are down.
    pub linux: bool,
    /// Otherwise every route has its paths inline.
    pub nexthop_objects: bool,
    /// Otherwise an update is a delete and an add, in one frame.
    pub route_replace: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// One or two messages were appended, which are one atomic change.
    Frame,
    /// Everything that existed when the feed opened has been written. This comes once.
    EndOfCopy,
    Idle,
}

pub(crate) struct Feed {
    options: FeedOptions,
    dirty: Bits,
    sent: Bits,
    cursor: DestinationKey,
    copying: bool,
    dirty_objects: BTreeSet<NexthopId>,
    sent_objects: BTreeMap<NexthopId, Nexthop>,
    /// Sent, but perhaps refused for naming a member that was lost meanwhile.
    doubted: BTreeSet<NexthopId>,
    /// Objects to delete once no route can name them, the groups first.
    doomed: BTreeSet<(bool, NexthopId)>,
    /// Definitions that must go before anything else.
    staged: VecDeque<Message>,
    steering: Progress,
}

impl Feed {
    fn selection(&self, record: &Record) -> Option<Selection> {
        let is_wanted = |it: &Selection| !(self.options.linux && it.origin.source.is_system());
        record
            .selected
            .filter(|it| !record.prefix.multicast && is_wanted(it))
    }

    /// Linux lets no source-specific route name an object.
    fn is_inline(&self, record: &Record) -> bool {
        !self.options.nexthop_objects || record.prefix.key.source.is_some()
    }

    fn touch(&mut self, key: DestinationKey, record: &Record) {
        let has_news = self.selection(record).is_some() || self.sent.contains(key);
        self.dirty.set(key, has_news);
    }
}

impl Rib {
    /// The feed starts with a full copy.
    pub fn open_feed(&mut self, options: FeedOptions) -> FeedId {
        self.process();
        let mut feed = Feed {
            options,
            dirty: Bits::default(),
            sent: Bits::default(),
            cursor: 0,
            copying: true,
            dirty_objects: self
                .eager_objects()
                .filter(|_| options.nexthop_objects)
                .collect(),
            sent_objects: BTreeMap::new(),
            doubted: BTreeSet::new(),
            doomed: BTreeSet::new(),
            staged: VecDeque::new(),
            steering: Progress::copy_of(self),
        };
        for (key, record) in &self.destinations.all {
            feed.touch(key as DestinationKey, record);
        }
        FeedId(self.feeds.insert(feed))
    }

    pub fn close_feed(&mut self, id: FeedId) {
        let feed = self.feeds.remove(id.0);
        let mut next = feed.dirty.first_from(0);
        while let Some(key) = next {
            self.remove_if_forgotten(key);
            next = feed.dirty.first_from(key + 1);
        }
    }

    /// About how many frames wait.
    pub fn pending(&self, id: FeedId) -> usize {
        let feed = &self.feeds[id.0];
        let objects = feed.dirty_objects.len() + feed.doomed.len() + feed.staged.len();
        feed.dirty.len() + objects + feed.steering.pending() + usize::from(feed.copying)
    }

    /// For a route that the consumer has lost.
    pub fn resend_route(&mut self, id: FeedId, key: RouteKey) {
        if let Some(key) = self.destinations.find(&key.into()) {
            self.feeds[id.0].touch(key, &self.destinations[key]);
        }
    }

    /// For an object that the consumer has lost, along with whatever needed it.
    pub fn resend_object(&mut self, id: FeedId, object: NexthopId) {
        self.forget_objects(id.0, |it| it.id == object);
    }

    fn eager_objects(&self) -> impl Iterator<Item = NexthopId> {
        let eager = self
            .objects
            .all
            .iter()
            .filter(|(_, it)| it.owner != Owner::Routes);
        eager.map(|(&id, _)| id)
    }

    /// Follows what Linux does when it drops objects: they leave their groups, an empty group
    /// goes too, and so do the routes that name any of them.
    fn forget_objects(&mut self, feed: usize, is_lost: impl Fn(&Nexthop) -> bool) {
        let feed = &mut self.feeds[feed];
        let sent = feed.sent_objects.values();
        let mut lost: BTreeSet<_> = sent.filter(|it| is_lost(it)).map(|it| it.id).collect();
        for nexthop in feed.sent_objects.values_mut() {
            let before = members_of(nexthop).len();
            if let NexthopKind::Group(group) = &mut nexthop.kind {
                group.members.retain(|member| !lost.contains(&member.id));
                if group.members.len() < before {
                    feed.dirty_objects.insert(nexthop.id);
                    feed.doubted.insert(nexthop.id);
                }
                lost.extend(group.members.is_empty().then_some(nexthop.id));
            }
        }
        feed.sent_objects.retain(|id, _| !lost.contains(id));
        feed.doubted.retain(|id| !lost.contains(id));
        // The consumer has an older definition of these, which may have lost its every member.
        let mut at_risk = lost.clone();
        feed.staged.retain_mut(|message| match message {
            Message::NewNexthop(nexthop) => {
                at_risk.insert(nexthop.id);
                if let NexthopKind::Group(group) = &mut nexthop.kind {
                    group.members.retain(|member| !lost.contains(&member.id));
                }
                !lost.contains(&nexthop.id)
            }
            _ => true,
        });
        let bindings = self.bindings.all.iter().map(|(_, binding)| binding);
        let orphans =
            bindings.filter(|it| it.resolution.id.is_some_and(|id| at_risk.contains(&id)));
        for key in orphans.flat_map(|binding| &binding.routes) {
            feed.touch(key, &self.destinations[key]);
        }
        feed.dirty_objects.extend(lost);
    }

    /// Linux may have refused a route only because it knew of a link's change before the RIB did.
    fn retry_rejected(&mut self) {
        for key in std::mem::take(&mut self.rejected) {
            let Some(record) = self.destinations.all.get_mut(key as usize) else {
                continue;
            };
            if std::mem::take(&mut record.marks.rejected) {
                let feeds = self.feeds.iter_mut().filter(|(_, it)| it.options.linux);
                feeds.for_each(|(_, feed)| feed.touch(key, record));
            }
        }
    }

    pub(crate) fn note_link_change(&mut self, link: IfIndex, is_up: bool) {
        self.retry_rejected();
        let feeds = self.feeds.iter();
        let feeds = feeds.filter(|(_, it)| it.options.linux && it.options.nexthop_objects);
        for feed in feeds.map(|(key, _)| key).collect::<Vec<_>>() {
            if is_up {
                let eager: Vec<_> = self.eager_objects().collect();
                self.feeds[feed].dirty_objects.extend(eager);
            } else {
                self.forget_objects(
                    feed,
                    |it| matches!(&it.kind, NexthopKind::Path(path) if path.interface == link),
                );
            }
        }
    }

    pub(crate) fn note_object_change(&mut self, id: NexthopId) {
        let is_eager = self
            .objects
            .all
            .get(&id)
            .is_some_and(|it| it.owner != Owner::Routes);
        for (_, feed) in &mut self.feeds {
            if feed.options.nexthop_objects && (is_eager || feed.sent_objects.contains_key(&id)) {
                feed.dirty_objects.insert(id);
            } else {
                feed.dirty_objects.remove(&id);
            }
        }
    }

    pub(crate) fn note_route_change(&mut self, key: DestinationKey) {
        for (_, feed) in &mut self.feeds {
            feed.touch(key, &self.destinations[key]);
        }
    }

    /// New paths concern only routes that are written inline, unless more than the paths changed.
    pub(crate) fn note_binding_change(&mut self, key: BindingKey, concerns_all: bool) {
        let binding = &self.bindings.all[key];
        let has_inline_feed = self.feeds.iter().any(|(_, it)| !it.options.nexthop_objects);
        if !(concerns_all || has_inline_feed || binding.request.source_specific) {
            return;
        }
        for route in &binding.routes {
            let record = &mut self.destinations[route];
            if record.selected.is_none_or(|it| it.binding() != key) {
                continue;
            }
            if concerns_all {
                record.marks = Marks::default();
            }
            for (_, feed) in &mut self.feeds {
                if concerns_all || feed.is_inline(record) {
                    feed.touch(route, record);
                }
            }
        }
    }

    pub(crate) fn remove_if_forgotten(&mut self, key: DestinationKey) {
        let record = &self.destinations[key];
        let is_known = |(_, feed): (usize, &Feed)| feed.sent.contains(key);
        if record.candidates.is_empty() && !record.dirty && !self.feeds.iter().any(is_known) {
            self.destinations.remove(key);
        }
    }
}
