//! An optional index of the main table's selected routes that have no source prefix, for SNMP.
//!
//! Without it, the search for the next selected route could pass a million inactive ones.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::{Discard, Family, TableId, WeightedPath};
use ipnet::IpNet;

use crate::Prefix;
use crate::state::destinations::Selection;
use crate::state::views::Destination;
use crate::state::{DestinationKey, RibState};

/// The routes of one family that share their paths.
pub struct SelectedGroup<'a> {
    pub family: Family,
    pub routes: u64,
    pub paths: &'a [WeightedPath],
    pub discard: Option<Discard>,
}

#[derive(Default)]
pub(crate) struct SelectedIndex {
    destinations: BTreeMap<IpNet, DestinationKey>,
    routes_by_path_list: HashMap<(u32, Family), u64>,
}

impl SelectedIndex {
    pub fn new(state: &RibState) -> Self {
        let mut index = Self::default();
        for (key, node) in &state.destinations.all {
            index.note(node.prefix, key as DestinationKey, None, node.selected);
        }
        index
    }

    pub fn routes_from<'a>(
        &'a self,
        state: &'a RibState,
        address: IpAddr,
    ) -> impl Iterator<Item = Destination<'a>> {
        (self.destinations.range(IpNet::new_assert(address, 0)..))
            .take_while(move |(prefix, _)| Family::of(prefix.addr()) == Family::of(address))
            .filter_map(|(_, &key)| state.view(key))
    }

    pub fn groups<'a>(&'a self, state: &'a RibState) -> impl Iterator<Item = SelectedGroup<'a>> {
        let counts = self.routes_by_path_list.iter();
        counts.filter_map(|(&(path_list, family), &routes)| {
            let path_list = state.path_lists.all.get(path_list as usize)?;
            let merged = &path_list.resolution.merged;
            Some(SelectedGroup {
                family,
                routes,
                paths: &merged.paths,
                discard: merged.discard,
            })
        })
    }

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
        let counts = &mut self.routes_by_path_list;
        if let Some(new) = new {
            *counts.entry((new.path_list, key.family())).or_default() += 1;
            self.destinations.insert(key.destination, destination);
        } else {
            self.destinations.remove(&key.destination);
        }
        if let Some(old) = old
            && let Entry::Occupied(mut routes) = counts.entry((old.path_list, key.family()))
        {
            *routes.get_mut() -= 1;
            if *routes.get() == 0 {
                routes.remove();
            }
        }
    }
}
