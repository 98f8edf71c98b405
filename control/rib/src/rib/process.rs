//! Route selection. Resolving a path list can change a selection, and a selection can change how
//! another path list resolves, so the two alternate until neither has work.

use foldhash::HashMap;
use holdfast_fpm::IfIndex;

use super::Rib;
use crate::resolve::resolve;
use crate::state::destinations::{Candidate, Marks, Selection};
use crate::state::path_lists::Resolution;
use crate::state::{DestinationKey, PathListKey};
use crate::{INFINITE_DISTANCE, Source};

/// Routes that resolve over each other can oscillate for ever. A path list whose parents change
/// this often in one call is left inactive until its next input, which ends the oscillation.
const MAX_REROUTES: u32 = 32;

impl Rib {
    /// Does the work that inputs have marked. Call it before reading feeds or views.
    pub fn process(&mut self) {
        let mut reroutes: HashMap<PathListKey, u32> = HashMap::default();
        // Selecting before the marked path lists are resolved would withdraw routes for an instant.
        for key in std::mem::take(&mut self.state.path_lists.dirty) {
            self.refresh(key, &mut reroutes);
        }
        loop {
            for key in self.state.destinations.take_dirty() {
                self.select(key);
            }
            // One at a time, so that each sees the selections that the last one led to.
            match self.state.path_lists.dirty.pop_first() {
                Some(key) => self.refresh(key, &mut reroutes),
                None => break,
            }
        }
        for id in self.state.objects.take_changed() {
            for (_, feed) in &mut self.feeds {
                feed.note_object_change(&self.state, id);
            }
        }
    }

    fn refresh(&mut self, key: PathListKey, reroutes: &mut HashMap<PathListKey, u32>) {
        self.state.counts.resolutions += 1;
        let (path_list, count) = (&self.path_lists[key], reroutes.entry(key).or_default());
        let resolution = match *count < MAX_REROUTES {
            true => resolve(&self.state, &path_list.spec, Some(key)),
            false => Resolution::default(),
        };
        // Only a change of parents counts: in a deep tree, a parent's paths change many times.
        let old = &path_list.resolution;
        *count += u32::from(
            (&old.parents, old.is_active()) != (&resolution.parents, resolution.is_active()),
        );
        if resolution != *old {
            self.set_resolution(key, resolution);
        }
    }

    fn set_resolution(&mut self, key: PathListKey, resolution: Resolution) {
        let old = self.state.path_lists.set_resolution(key, resolution);
        let path_list = &self.state.path_lists[key];
        let new = &path_list.resolution;
        let paths_changed = old.merged.paths != new.merged.paths;
        let usable_changed = old.is_active() != new.is_active();
        let message_changed = usable_changed
            || (old.id, old.merged.discard, old.preferred_source)
                != (new.id, new.merged.discard, new.preferred_source);

        if usable_changed {
            for route in &path_list.routes {
                self.state.destinations.mark(route);
            }
        }
        let on_the_way = old.through.symmetric_difference(&new.through);
        for &route in on_the_way.filter(|&&route| path_list.routes.contains(route)) {
            self.state.destinations.mark(route);
        }
        if paths_changed {
            self.publish_group(key);
            for (label, _) in self.state.path_lists[key].labels.clone() {
                self.note_label_change(label);
            }
        }
        if paths_changed || message_changed {
            self.note_path_change(key, message_changed);
        }
        // Routes that became usable or unusable are selected again, and are reported then.
        if (paths_changed || message_changed) && !usable_changed {
            self.watch.note_paths(&self.state, key);
        }
    }

    /// Connected routes win, a loopback's first. Then come distance, metric and age.
    fn rank(&self, route: &Candidate) -> impl Ord + use<> {
        let is_connected = route.origin.source == Source::Connected;
        let interface = || self.interfaces.get(&IfIndex(route.origin.instance));
        let is_loopback = is_connected && interface().is_some_and(|it| it.is_loopback);
        let (distance, metric) = (route.attributes.distance, route.attributes.metric);
        (!is_connected, !is_loopback, distance, metric)
    }

    fn select(&mut self, key: DestinationKey) {
        let candidates = self.state.destinations[key].candidates.iter();
        let usable = candidates
            .filter(|it| it.attributes.distance != INFINITE_DISTANCE && self.is_usable(key, it));
        let new = usable.min_by_key(|it| self.rank(it)).map(|it| Selection {
            origin: it.origin,
            path_list: it.path_list,
            protocol: it.attributes.protocol,
        });
        let node = &mut self.state.destinations[key];
        node.dirty = false;
        let old = std::mem::replace(&mut node.selected, new);
        if old != new {
            node.marks = Marks::default();
            let prefix = node.prefix;
            if let Some(index) = &mut self.selected {
                index.note(prefix, key, old, new);
            }
            if !prefix.multicast {
                let installed = &mut self.state.counts.installed[prefix.key.family() as usize];
                *installed = *installed + u64::from(new.is_some()) - u64::from(old.is_some());
                self.state.path_lists.mark_covered(&prefix.key);
                for (_, feed) in &mut self.feeds {
                    feed.touch(key, &self.state.destinations[key]);
                }
            }
        }
        self.watch.note_destination(&self.state.destinations[key]);
        self.remove_if_unused(key);
    }
}
