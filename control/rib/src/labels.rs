//! Label routes. They share bindings with IP routes, and so follow their gateways.

use std::collections::BTreeMap;

use holdfast_fpm::{Encap, Family, Label, LabelRoute};

use crate::bindings::{BindingKey, Request};
use crate::{GroupView, Hop, Origin, Rib, Via};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LabelCandidate {
    distance: u8,
    binding: BindingKey,
}

pub(crate) type Labels = BTreeMap<Label, BTreeMap<Origin, LabelCandidate>>;

#[non_exhaustive]
pub struct LabelView<'a> {
    pub origin: Origin,
    pub distance: u8,
    pub selected: bool,
    pub group: GroupView<'a>,
}

impl Rib {
    /// Adds a label route, or replaces the one with the same label and origin. The usable one of
    /// the lowest distance is selected.
    ///
    /// A hop's [`Encap::Mpls`] takes the label's place, and with none the label is popped. A label
    /// means something only to a neighbour, so gateways do not resolve recursively.
    pub fn announce_label(&mut self, label: Label, origin: Origin, distance: u8, hops: Vec<Hop>) {
        let request = Request::new(Via::Hops(hops), Some(origin.source), Family::Ipv4, false);
        let binding = self.bindings.find(&request).unwrap_or_else(|| {
            self.bindings
                .add(request, Some(self.objects.reserve()), None)
        });
        let new = LabelCandidate { distance, binding };
        if self.labels.get(&label).and_then(|it| it.get(&origin)) == Some(&new) {
            return;
        }
        self.withdraw_label(label, origin);
        self.labels.entry(label).or_default().insert(origin, new);
        let binding = &mut self.bindings.all[binding];
        binding.labels.insert((label, origin));
        binding.unused_since = None;
        self.note_label_change(label);
    }

    /// Returns whether there was such a route.
    pub fn withdraw_label(&mut self, label: Label, origin: Origin) -> bool {
        let candidates = self.labels.get_mut(&label);
        let Some(old) = candidates.and_then(|it| it.remove(&origin)) else {
            return false;
        };
        if self.labels[&label].is_empty() {
            self.labels.remove(&label);
        }
        let binding = &mut self.bindings.all[old.binding];
        binding.labels.remove(&(label, origin));
        if binding.is_unused() {
            binding.unused_since = Some(self.now);
        }
        self.note_label_change(label);
        true
    }

    pub fn labels_from(&self, origin: Origin) -> Vec<Label> {
        let own = self.labels.iter().filter(|it| it.1.contains_key(&origin));
        own.map(|(&label, _)| label).collect()
    }

    /// The incoming labels, in order.
    pub fn labels(&self) -> impl Iterator<Item = Label> {
        self.labels.keys().copied()
    }

    pub fn label_routes(&self, label: Label) -> Vec<LabelView<'_>> {
        let selected = self.selected_label(label).map(|it| it.0);
        let candidates = self.labels.get(&label).into_iter().flatten();
        let views = candidates.map(|(&origin, it)| LabelView {
            origin,
            distance: it.distance,
            selected: selected == Some(origin),
            group: self.group_view(it.binding),
        });
        views.collect()
    }

    pub(crate) fn selected_label(&self, label: Label) -> Option<(Origin, LabelRoute)> {
        let usable = self.labels.get(&label)?.iter().filter_map(|(&origin, it)| {
            let mut paths = self.bindings.all[it.binding].resolution.whole.paths.clone();
            paths.retain(|it| matches!(it.path.encap, None | Some(Encap::Mpls { .. })));
            (!paths.is_empty()).then_some((it.distance, origin, paths))
        });
        let (_, origin, paths) = usable.min_by_key(|it| it.0)?;
        let mut route = LabelRoute::new(label, paths);
        route.protocol = origin.source.protocol();
        Some((origin, route))
    }
}
