//! Feeds: the stream of messages that keeps one consumer, an FPM server or Linux, up to date.
//!
//! A feed holds no queue of changes. It remembers what its consumer has and what may differ from
//! that, and writes a message from the present state when it is read. So it coalesces, and a
//! consumer that stalls costs two bits a route.

mod bits;
mod frames;
mod labels;
mod rules;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use holdfast_fpm::{IfIndex, Message, Nexthop, NexthopId, NexthopKind};

use crate::state::destinations::{RouteNode, Selection};
use crate::state::objects::members_of;
use crate::state::{DestinationKey, RibState};
use bits::Bits;
pub use frames::{KERNEL_METRIC, can_replace};
use labels::LabelFeed;
use rules::RuleFeed;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

#[derive(Default)]
pub(crate) struct Feed {
    pub options: FeedOptions,
    dirty: Bits,
    sent: Bits,
    cursor: DestinationKey,
    copying: bool,
    dirty_objects: BTreeSet<NexthopId>,
    sent_objects: BTreeMap<NexthopId, Nexthop>,
    /// Sent, but perhaps refused for naming a member that was lost meanwhile.
    unconfirmed: BTreeSet<NexthopId>,
    /// Objects to delete once no route can name them, the groups first.
    to_delete: BTreeSet<(bool, NexthopId)>,
    /// Definitions that must go before anything else.
    staged: VecDeque<Message>,
    deleted: Vec<DestinationKey>,
    pub labels: LabelFeed,
    pub rules: RuleFeed,
}

impl Feed {
    /// It starts with a full copy.
    pub fn new(state: &RibState, options: FeedOptions) -> Self {
        let objects = state.objects.standalone();
        let mut feed = Self {
            options,
            copying: true,
            dirty_objects: objects.filter(|_| options.nexthop_objects).collect(),
            labels: LabelFeed::new(state),
            rules: RuleFeed::new(state),
            ..Self::default()
        };
        for (key, node) in &state.destinations.all {
            feed.touch(key as DestinationKey, node);
        }
        feed
    }

    pub fn pending(&self) -> usize {
        let objects = self.dirty_objects.len() + self.to_delete.len() + self.staged.len();
        let routes = self.dirty.len() + self.labels.pending() + self.rules.pending();
        objects + routes + usize::from(self.copying)
    }

    pub fn has_sent(&self, key: DestinationKey) -> bool {
        self.sent.contains(key)
    }

    pub fn pop_deleted(&mut self) -> Option<DestinationKey> {
        self.deleted.pop()
    }

    pub fn dirty_destinations(&self) -> impl Iterator<Item = DestinationKey> {
        let next = |key: &DestinationKey| self.dirty.first_from(key + 1);
        std::iter::successors(self.dirty.first_from(0), next)
    }

    fn selection(&self, node: &RouteNode) -> Option<Selection> {
        let is_wanted = |it: &Selection| !(self.options.linux && it.origin.source.is_system());
        node.selected
            .filter(|it| !node.prefix.multicast && is_wanted(it))
    }

    /// Linux lets no source-specific route name an object.
    pub fn is_inline(&self, node: &RouteNode) -> bool {
        !self.options.nexthop_objects || node.prefix.key.source.is_some()
    }

    /// Notes that the consumer's route may be out of date.
    pub fn touch(&mut self, key: DestinationKey, node: &RouteNode) {
        let has_news = self.selection(node).is_some() || self.sent.contains(key);
        self.dirty.set(key, has_news);
    }

    pub fn note_object_change(&mut self, state: &RibState, id: NexthopId) {
        let is_standalone = state.objects.standalone_object(id).is_some();
        if self.options.nexthop_objects && (is_standalone || self.sent_objects.contains_key(&id)) {
            self.dirty_objects.insert(id);
        } else {
            self.dirty_objects.remove(&id);
        }
    }

    /// Linux drops the objects on a link that goes down.
    pub fn note_link_change(&mut self, state: &RibState, link: IfIndex, is_up: bool) {
        if !(self.options.linux && self.options.nexthop_objects) {
            return;
        }
        if is_up {
            self.dirty_objects.extend(state.objects.standalone());
        } else {
            let is_on_link =
                |it: &Nexthop| matches!(&it.kind, NexthopKind::Path(it) if it.interface == link);
            self.forget_objects(state, is_on_link);
        }
    }

    /// Follows what Linux does when it drops objects: they leave their groups, an empty group
    /// goes too, and so do the routes that name any of them.
    pub fn forget_objects(&mut self, state: &RibState, is_lost: impl Fn(&Nexthop) -> bool) {
        let sent = self.sent_objects.values();
        let mut lost: BTreeSet<_> = sent.filter(|it| is_lost(it)).map(|it| it.id).collect();
        for nexthop in self.sent_objects.values_mut() {
            let before = members_of(nexthop).len();
            if let NexthopKind::Group(group) = &mut nexthop.kind {
                group.members.retain(|member| !lost.contains(&member.id));
                if group.members.len() < before {
                    self.dirty_objects.insert(nexthop.id);
                    self.unconfirmed.insert(nexthop.id);
                }
                lost.extend(group.members.is_empty().then_some(nexthop.id));
            }
        }
        self.sent_objects.retain(|id, _| !lost.contains(id));
        self.unconfirmed.retain(|id| !lost.contains(id));
        // The consumer has an older definition of these, which may have lost its every member.
        let mut at_risk = lost.clone();
        self.staged.retain_mut(|message| match message {
            Message::NewNexthop(nexthop) => {
                at_risk.insert(nexthop.id);
                if let NexthopKind::Group(group) = &mut nexthop.kind {
                    group.members.retain(|member| !lost.contains(&member.id));
                }
                !lost.contains(&nexthop.id)
            }
            _ => true,
        });
        let path_lists = state.path_lists.all.iter().map(|(_, path_list)| path_list);
        let orphans =
            path_lists.filter(|it| it.resolution.id.is_some_and(|id| at_risk.contains(&id)));
        for key in orphans.flat_map(|path_list| &path_list.routes) {
            self.touch(key, &state.destinations[key]);
        }
        self.dirty_objects.extend(lost);
    }
}
