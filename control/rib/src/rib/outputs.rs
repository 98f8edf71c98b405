//! Outputs: the feeds, what their consumers report back, and the views for ZAPI and SNMP.

use std::collections::BTreeSet;
use std::net::IpAddr;

use holdfast_fpm::{IfIndex, Label, Message, NexthopId, PolicyRule, RouteKey};

use super::Rib;
use crate::Source;
use crate::feed::{Feed, FeedOptions, Step};
use crate::selected::{SelectedGroup, SelectedIndex};
use crate::state::destinations::{Mark, Marks};
use crate::state::views::Destination;
use crate::state::{DestinationKey, PathListKey};
use crate::watch::Changes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FeedId(usize);

impl Rib {
    /// The feed starts with a full copy.
    pub fn open_feed(&mut self, options: FeedOptions) -> FeedId {
        self.process();
        FeedId(self.feeds.insert(Feed::new(&self.state, options)))
    }

    pub fn close_feed(&mut self, id: FeedId) {
        for key in self.feeds.remove(id.0).dirty_destinations() {
            self.remove_if_unused(key);
        }
    }

    pub fn next_frame(&mut self, id: FeedId, frame: &mut Vec<Message>) -> Step {
        let step = self.feeds[id.0].next_frame(&self.state, frame);
        while let Some(key) = self.feeds[id.0].pop_deleted() {
            self.remove_if_unused(key);
        }
        step
    }

    /// About how many frames wait.
    pub fn pending(&self, id: FeedId) -> usize {
        self.feeds[id.0].pending()
    }

    /// For a route that the consumer has lost.
    pub fn resend_route(&mut self, id: FeedId, key: RouteKey) {
        if let Some(key) = self.state.destinations.find(&key.into()) {
            self.feeds[id.0].touch(key, &self.state.destinations[key]);
        }
    }

    /// For an object that the consumer has lost, along with whatever needed it.
    pub fn resend_object(&mut self, id: FeedId, object: NexthopId) {
        self.feeds[id.0].forget_objects(&self.state, |it| it.id == object);
    }

    /// Notes what became of an installed route, until it next changes.
    pub fn mark(&mut self, key: RouteKey, mark: Mark) {
        let Some(key) = self.state.destinations.find(&key.into()) else {
            return;
        };
        self.watch.note_destination(&self.state.destinations[key]);
        let marks = &mut self.state.destinations[key].marks;
        match mark {
            Mark::Offloaded => (marks.offloaded, marks.offload_failed) = (true, false),
            Mark::OffloadFailed => (marks.offloaded, marks.offload_failed) = (false, true),
            Mark::Rejected => {
                marks.rejected = true;
                self.rejected.insert(key);
            }
        }
    }

    /// Undoes [`Mark::Rejected`], for a route that Linux took at another try.
    pub fn clear_rejection(&mut self, key: RouteKey) {
        if let Some(key) = self.state.destinations.find(&key.into()) {
            self.state.destinations[key].marks.rejected = false;
        }
    }

    /// Starts collecting changes for [`Self::take_changes`], or with `None` stops.
    pub fn watch(&mut self, sources: Option<BTreeSet<Source>>) {
        self.watch.set_sources(sources);
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.watch.changes)
    }

    /// Starts or stops keeping the index that [`Self::selected_from`] and
    /// [`Self::selected_groups`] read. They are empty without it.
    pub fn index_selected(&mut self, wanted: bool) {
        if wanted != self.selected.is_some() {
            self.selected = wanted.then(|| SelectedIndex::new(&self.state));
        }
    }

    /// The main table's selected routes that have no source prefix, in order, from this address to
    /// the end of its family.
    pub fn selected_from(&self, address: IpAddr) -> impl Iterator<Item = Destination<'_>> {
        (self.selected.iter()).flat_map(move |index| index.routes_from(&self.state, address))
    }

    /// Sums up what [`Self::selected_from`] lists, and visits no route.
    pub fn selected_groups(&self) -> impl Iterator<Item = SelectedGroup<'_>> {
        (self.selected.iter()).flat_map(|index| index.groups(&self.state))
    }

    pub(super) fn note_link_change(&mut self, link: IfIndex, is_up: bool) {
        self.retry_rejected();
        for (_, feed) in &mut self.feeds {
            feed.note_link_change(&self.state, link, is_up);
        }
    }

    /// Linux may have refused a route only because it knew of a link's change before the RIB did.
    fn retry_rejected(&mut self) {
        for key in std::mem::take(&mut self.rejected) {
            let Some(node) = self.state.destinations.all.get_mut(key as usize) else {
                continue;
            };
            if std::mem::take(&mut node.marks.rejected) {
                let feeds = self.feeds.iter_mut().filter(|(_, it)| it.options.linux);
                feeds.for_each(|(_, feed)| feed.touch(key, node));
            }
        }
    }

    pub(super) fn note_label_change(&mut self, label: Label) {
        for (_, feed) in &mut self.feeds {
            feed.labels.note_change(&self.state, label);
        }
    }

    pub(super) fn note_rule_change(&mut self, rule: &PolicyRule) {
        for (_, feed) in &mut self.feeds {
            feed.rules.note_change(&self.state, rule);
        }
    }

    /// New paths concern only routes that are written inline, unless more than the paths changed.
    pub(super) fn note_path_change(&mut self, key: PathListKey, concerns_all: bool) {
        let path_list = &self.state.path_lists[key];
        let has_inline_feed = self.feeds.iter().any(|(_, it)| !it.options.nexthop_objects);
        if !(concerns_all || has_inline_feed || path_list.spec.source_specific) {
            return;
        }
        for route in &path_list.routes {
            let node = &mut self.state.destinations[route];
            if node.selected.is_none_or(|it| it.path_list() != key) {
                continue;
            }
            if concerns_all {
                node.marks = Marks::default();
            }
            for (_, feed) in &mut self.feeds {
                if concerns_all || feed.is_inline(node) {
                    feed.touch(route, node);
                }
            }
        }
    }

    pub(super) fn remove_if_unused(&mut self, key: DestinationKey) {
        let node = &self.state.destinations[key];
        let is_known = |(_, feed): (usize, &Feed)| feed.has_sent(key);
        if node.candidates.is_empty() && !node.dirty && !self.feeds.iter().any(is_known) {
            self.state.destinations.remove(key);
        }
    }
}
