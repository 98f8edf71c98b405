//! Settling the RIB: bindings resolve, destinations select, and each may unsettle the other.

use foldhash::HashMap;

use crate::bindings::{BindingKey, Resolution};
use crate::destinations::{Candidate, DestinationKey, Selection};
use crate::objects::Owner;
use crate::{INFINITE_DISTANCE, Marks, Rib, Source};

/// Routes that depend on each other in a circle can have no stable state: each one's arrival takes
/// away what another resolved over. A binding that changes its way this often in one round is left
/// inactive until something else disturbs it, which breaks the circle.
const MAX_REROUTES: u32 = 32;

impl Rib {
    /// Does the work that inputs have marked. Call it before reading feeds or views.
    pub fn process(&mut self) {
        let mut reroutes: HashMap<BindingKey, u32> = HashMap::default();
        // Selecting before the marked bindings are resolved would withdraw routes for an instant.
        for key in std::mem::take(&mut self.bindings.dirty) {
            self.refresh(key, &mut reroutes);
        }
        loop {
            for key in self.destinations.take_dirty() {
                self.select(key);
            }
            // One at a time, so that each sees the selections that the last one led to.
            match self.bindings.dirty.pop_first() {
                Some(key) => self.refresh(key, &mut reroutes),
                None => break,
            }
        }
        for id in self.objects.take_changed() {
            self.note_object_change(id);
        }
    }

    fn refresh(&mut self, key: BindingKey, reroutes: &mut HashMap<BindingKey, u32>) {
        self.resolutions += 1;
        let (binding, count) = (&self.bindings.all[key], reroutes.entry(key).or_default());
        let resolution = match *count < MAX_REROUTES {
            true => self.resolve(&binding.request, Some(key)),
            false => Resolution::default(),
        };
        // Following a parent's new paths does not count, or a deep and wide tree would seem to.
        let old = &binding.resolution;
        *count += u32::from(
            (&old.parents, old.is_active()) != (&resolution.parents, resolution.is_active()),
        );
        if resolution != *old {
            self.set_resolution(key, resolution);
        }
    }

    fn set_resolution(&mut self, key: BindingKey, resolution: Resolution) {
        let old = self.bindings.set_resolution(key, resolution);
        let binding = &self.bindings.all[key];
        let new = &binding.resolution;
        let paths_changed = old.whole.paths != new.whole.paths;
        let usable_changed = old.is_active() != new.is_active();
        let message_changed = usable_changed
            || (old.id, old.whole.discard, old.preferred_source)
                != (new.id, new.whole.discard, new.preferred_source);

        if usable_changed {
            binding
                .routes
                .iter()
                .for_each(|route| self.destinations.mark(route));
        }
        let on_the_way = old.through.symmetric_difference(&new.through);
        for &route in on_the_way.filter(|&&route| binding.routes.contains(route)) {
            self.destinations.mark(route);
        }
        if paths_changed {
            self.publish_group(key);
            for (label, _) in self.bindings.all[key].labels.clone() {
                self.note_label_change(label);
            }
        }
        if paths_changed || message_changed {
            self.note_binding_change(key, message_changed);
        }
        // Routes that became usable or unusable are selected again, and are reported then.
        if (paths_changed || message_changed) && !usable_changed {
            self.watch_paths(key);
        }
    }

    pub(crate) fn publish_group(&mut self, key: BindingKey) {
        let binding = &self.bindings.all[key];
        let Some(id) = binding.id else { return };
        let owner = binding
            .name
            .as_ref()
            .map_or(Owner::Routes, |_| Owner::NamedGroup);
        let (paths, family) = (&binding.resolution.whole.paths, binding.request.family);
        self.objects
            .set_group(id, owner, paths, family, binding.resilience);
    }

    /// A route that resolves through its own prefix would, once selected, pull itself down.
    pub(crate) fn is_usable(&self, key: DestinationKey, route: &Candidate) -> bool {
        let resolution = &self.bindings.all[route.binding()].resolution;
        resolution.is_active() && !resolution.through.contains(&key)
    }

    /// Connected routes win, a loopback's first. Then come distance, metric and age.
    fn rank(&self, route: &Candidate) -> impl Ord + use<> {
        let is_connected = route.origin.source == Source::Connected;
        let interface = holdfast_fpm::IfIndex(route.origin.instance);
        let is_loopback = is_connected
            && self
                .interfaces
                .get(&interface)
                .is_some_and(|it| it.is_loopback);
        let attributes = route.attributes;
        (
            !is_connected,
            !is_loopback,
            attributes.distance,
            attributes.metric,
        )
    }

    fn select(&mut self, key: DestinationKey) {
        let candidates = self.destinations[key].candidates.iter();
        let usable = candidates
            .filter(|it| it.attributes.distance != INFINITE_DISTANCE && self.is_usable(key, it));
        let new = usable.min_by_key(|it| self.rank(it)).map(|it| Selection {
            origin: it.origin,
            binding: it.binding,
            protocol: it.attributes.protocol,
        });
        let record = &mut self.destinations[key];
        record.dirty = false;
        let old = std::mem::replace(&mut record.selected, new);
        if old != new {
            record.marks = Marks::default();
            let prefix = record.prefix;
            if let Some(index) = &mut self.selected {
                index.note(prefix, key, old, new);
            }
            if !prefix.multicast {
                let installed = &mut self.installed[prefix.key.family() as usize];
                *installed = *installed + u64::from(new.is_some()) - u64::from(old.is_some());
                self.bindings.mark_covered(&prefix.key);
                self.note_route_change(key);
            }
        }
        self.watch_destination(key);
        self.remove_if_forgotten(key);
    }
}
