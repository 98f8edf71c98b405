//! Inputs: IP routes, label routes and policy rules.

use holdfast_fpm::{Family, Label, PolicyRule};

use super::Rib;
use crate::operator::{self, Refused, Write};
use crate::policy::Filter;
use crate::state::destinations::Candidate;
use crate::state::path_lists::{PathSpec, Resolved};
use crate::state::{DestinationKey, LabelCandidate, PathListKey};
use crate::{Announcement, Attributes, Hop, Origin, Prefix, Source, Via};

impl Rib {
    /// Adds a route, or replaces the one with the same prefix and origin.
    pub fn announce(&mut self, route: Announcement) {
        let (prefix, origin, attributes) = (route.prefix, route.origin, route.attributes);
        let spec = self.spec_for(route);
        let path_list = self.path_list_for(spec);
        self.set_candidate(prefix, origin, attributes, path_list);
    }

    fn spec_for(&self, mut route: Announcement) -> PathSpec {
        let Prefix { multicast, key } = route.prefix;
        let (mut own_prefix, mut filter) = (None, None);
        if let Via::Hops(hops) = &mut route.via {
            hops.sort_by_key(|hop| (hop.table, hop.gateway, hop.interface));
            let covered = |table, gateway| table == key.table && key.destination.contains(&gateway);
            let mut gateways = hops
                .iter()
                .filter_map(|hop| Some((hop.table, hop.gateway?)));
            let covers_one = gateways.any(|(table, gateway)| covered(table, gateway));
            own_prefix = Some(key).filter(|_| covers_one && !multicast);
            let vrf = self.vrf_config(key.table).filter(|_| !multicast);
            filter = vrf.and_then(|vrf| Filter::for_route(&self.state.config, vrf, &route));
        }
        let source = Some(route.origin.source);
        PathSpec {
            own_prefix,
            source_specific: key.source.is_some(),
            filter,
            preferred_source: route.preferred_source,
            mtu: route.mtu,
            ..PathSpec::new(route.via, source, key.family(), route.recursive)
        }
    }

    fn path_list_for(&mut self, spec: PathSpec) -> PathListKey {
        self.state.path_lists.find(&spec).unwrap_or_else(|| {
            let id = matches!(spec.via, Via::Hops(_)).then(|| self.state.objects.reserve());
            self.state.path_lists.add(spec, id, None)
        })
    }

    fn set_candidate(
        &mut self,
        prefix: Prefix,
        origin: Origin,
        attributes: Attributes,
        path_list: PathListKey,
    ) {
        let new = Candidate {
            origin,
            attributes,
            path_list: path_list as u32,
            since: self.state.now.as_secs() as u32,
        };
        let key = self.state.destinations.find_or_add(prefix);
        let candidates = &mut self.state.destinations[key].candidates;
        let old = match candidates.iter_mut().find(|it| it.origin == origin) {
            Some(old) if (old.path_list, old.attributes) == (new.path_list, attributes) => return,
            Some(old) => Some(std::mem::replace(old, new)),
            None => {
                self.state.counts.prefixes[prefix.key.family() as usize] +=
                    u64::from(candidates.is_empty());
                self.state.counts.routes += 1;
                candidates.push(new);
                None
            }
        };
        let path_list = &mut self.state.path_lists[path_list];
        path_list.routes.insert(key);
        path_list.unused_since = None;
        self.candidate_changed(key, origin, old);
    }

    /// Returns whether there was such a route.
    pub fn withdraw(&mut self, prefix: Prefix, origin: Origin) -> bool {
        let Some(key) = self.state.destinations.find(&prefix) else {
            return false;
        };
        let candidates = &mut self.state.destinations[key].candidates;
        let Some(position) = candidates.iter().position(|it| it.origin == origin) else {
            return false;
        };
        let old = candidates.remove(position);
        self.state.counts.prefixes[prefix.key.family() as usize] -=
            u64::from(candidates.is_empty());
        self.state.counts.routes -= 1;
        self.candidate_changed(key, origin, Some(old));
        true
    }

    fn candidate_changed(&mut self, key: DestinationKey, origin: Origin, old: Option<Candidate>) {
        self.state.destinations.mark(key);
        let node = &self.state.destinations[key];
        // A hop that names its interface resolves also over a connected route that is not selected.
        if origin.source == Source::Connected {
            self.state.path_lists.mark_covered(&node.prefix.key);
        }
        let is_used = |old: &Candidate| {
            node.candidates
                .iter()
                .any(|it| it.path_list == old.path_list)
        };
        if let Some(old) = old.filter(|old| !is_used(old)) {
            let path_lists = &mut self.state.path_lists;
            path_lists[old.path_list()].routes.remove(key);
            path_lists.note_release(old.path_list(), self.state.now);
        }
    }

    pub fn withdraw_all(&mut self, source: Source) {
        for (prefix, origin) in self.routes_from(source) {
            self.withdraw(prefix, origin);
        }
    }

    /// Puts every route through the route maps again.
    pub(super) fn reapply_policy(&mut self) {
        for key in Vec::from_iter(self.destinations.all.iter().map(|(key, _)| key)) {
            let node = &self.state.destinations.all[key];
            let prefix = node.prefix;
            for route in node.candidates.clone() {
                let spec = &self.state.path_lists[route.path_list()].spec;
                self.announce(Announcement {
                    prefix,
                    origin: route.origin,
                    attributes: route.attributes,
                    via: spec.via.clone(),
                    recursive: spec.recursive,
                    preferred_source: spec.preferred_source,
                    mtu: spec.mtu,
                });
            }
        }
    }

    /// Unlike a daemon's route, an operator's must be usable when it is written.
    pub fn add_operator_route(&mut self, route: Announcement, write: Write) -> Result<(), Refused> {
        let spec = self.spec_for(route.clone());
        let is_resolved = |key: usize| {
            let resolution = &self.state.path_lists[key].resolution;
            !self.state.path_lists.dirty.contains(&key)
                && resolution.is_active()
                && resolution.hops.iter().all(Resolved::is_active)
        };
        // A route like one that is already there needs no check.
        let resolved = self.path_lists.find(&spec).filter(|&key| is_resolved(key));
        if resolved.is_none() {
            self.process();
            operator::check_route(&self.state, &route, &spec)?;
        }
        if write != Write::Replace {
            let key = self.destinations.find(&route.prefix);
            let mut candidates = key
                .iter()
                .flat_map(|&key| &self.destinations[key].candidates);
            write.check(candidates.any(|it| it.origin == route.origin))?;
        }
        match resolved {
            Some(path_list) => {
                self.set_candidate(route.prefix, route.origin, route.attributes, path_list)
            }
            None => self.announce(route),
        }
        Ok(())
    }

    /// Adds a label route, or replaces the one with the same label and origin. The usable one of
    /// the lowest distance is selected.
    ///
    /// A hop's MPLS encapsulation replaces the label, and with none the label is popped. A label
    /// means something only to a neighbour, so gateways do not resolve recursively.
    pub fn announce_label(&mut self, label: Label, origin: Origin, distance: u8, hops: Vec<Hop>) {
        let spec = PathSpec::new(Via::Hops(hops), Some(origin.source), Family::Ipv4, false);
        let path_list = self.path_list_for(spec);
        let new = LabelCandidate {
            distance,
            path_list,
        };
        if self.state.labels.get(&label).and_then(|it| it.get(&origin)) == Some(&new) {
            return;
        }
        self.withdraw_label(label, origin);
        let candidates = self.state.labels.entry(label).or_default();
        candidates.insert(origin, new);
        let path_list = &mut self.state.path_lists[path_list];
        path_list.labels.insert((label, origin));
        path_list.unused_since = None;
        self.note_label_change(label);
    }

    /// Returns whether there was such a route.
    pub fn withdraw_label(&mut self, label: Label, origin: Origin) -> bool {
        let candidates = self.state.labels.get_mut(&label);
        let Some(old) = candidates.and_then(|it| it.remove(&origin)) else {
            return false;
        };
        if self.state.labels[&label].is_empty() {
            self.state.labels.remove(&label);
        }
        let path_lists = &mut self.state.path_lists;
        path_lists[old.path_list].labels.remove(&(label, origin));
        path_lists.note_release(old.path_list, self.state.now);
        self.note_label_change(label);
        true
    }

    pub fn announce_rule(&mut self, rule: PolicyRule, origin: Origin) {
        let origins = self.state.rules.entry(rule.clone()).or_default();
        let is_new = origins.is_empty();
        origins.insert(origin);
        if is_new {
            self.note_rule_change(&rule);
        }
    }

    /// Returns whether the origin had such a rule.
    pub fn withdraw_rule(&mut self, rule: &PolicyRule, origin: Origin) -> bool {
        let Some(origins) = self.state.rules.get_mut(rule) else {
            return false;
        };
        let found = origins.remove(&origin);
        if origins.is_empty() {
            self.state.rules.remove(rule);
            self.note_rule_change(rule);
        }
        found
    }
}
