//! An optional index of the main table's selected routes that have no source prefix, for SNMP.
//!
//! Without it, the search for the next selected route could pass a million inactive ones.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::{Discard, Family, TableId, WeightedPath};
use ipnet::IpNet;

use crate::destinations::{DestinationKey, Selection};
use crate::{Destination, Prefix, Rib};

/// The routes of one family that share their paths.
#[non_exhaustive]
pub struct SelectedGroup<'a> {
    pub family: Family,
    pub routes: u64,
    pub paths: &'a [WeightedPath],
    pub discard: Option<Discard>,
}

#[derive(Default)]
pub(crate) struct SelectedIndex {
    destinations: BTreeMap<IpNet, DestinationKey>,
    routes_by_binding: HashMap<(u32, Family), u64>,
}

impl SelectedIndex {
    pub fn note(
        &mut self,
        Prefix { multicast, key }: Prefix,
        destination: DestinationKey,
        old: Option<Selection>,
        new: Option<Selection>,
    ) {
        if multicast || key.table != TableId::MAIN || key.source.is_some() {
            return;
        }
        let counts = &mut self.routes_by_binding;
        if let Some(new) = new {
            *counts.entry((new.binding, key.family())).or_default() += 1;
            self.destinations.insert(key.destination, destination);
        } else {
            self.destinations.remove(&key.destination);
        }
        if let Some(old) = old
            && let Entry::Occupied(mut routes) = counts.entry((old.binding, key.family()))
        {
            *routes.get_mut() -= 1;
            if *routes.get() == 0 {
                routes.remove();
            }
        }
    }
}

impl Rib {
    /// Starts or stops keeping the index. [`Self::selected_from`] and [`Self::selected_groups`] are
    /// empty without it.
    pub fn index_selected(&mut self, wanted: bool) {
        if wanted == self.selected.is_some() {
            return;
        }
        self.selected = wanted.then(|| {
            let mut index = SelectedIndex::default();
            for (key, record) in &self.destinations.all {
                index.note(record.prefix, key as DestinationKey, None, record.selected);
            }
            index
        });
    }

    /// The main table's selected routes that have no source prefix, in order, from this address to
    /// the end of its family.
    pub fn selected_from(&self, address: IpAddr) -> impl Iterator<Item = Destination<'_>> {
        let first = IpNet::new_assert(address, 0);
        (self.selected.iter())
            .flat_map(move |index| index.destinations.range(first..))
            .take_while(move |(prefix, _)| Family::of(prefix.addr()) == Family::of(address))
            .filter_map(|(_, &key)| self.view(key))
    }

    /// Sums up what [`Self::selected_from`] lists, and visits no route.
    pub fn selected_groups(&self) -> impl Iterator<Item = SelectedGroup<'_>> {
        let counts = self.selected.iter().flat_map(|it| &it.routes_by_binding);
        counts.filter_map(|(&(binding, family), &routes)| {
            let whole = &self.bindings.all.get(binding as usize)?.resolution.whole;
            Some(SelectedGroup {
                family,
                routes,
                paths: &whole.paths,
                discard: whole.discard,
            })
        })
    }
}
