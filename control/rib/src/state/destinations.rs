//! The prefixes, each with its candidate routes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use holdfast_fpm::{Family, Protocol, RouteKey, TableId};
use ipnet::IpNet;
use slab::Slab;
use smallvec::SmallVec;
use smart_default::SmartDefault;

use super::index_key::IndexKey;
use super::{DestinationKey, PathListKey};
use crate::{Attributes, Origin, Prefix};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub origin: Origin,
    pub attributes: Attributes,
    /// Narrower than a [`PathListKey`], since there are millions of these.
    pub path_list: u32,
    /// In seconds.
    pub since: u32,
}

impl Candidate {
    pub fn path_list(&self) -> PathListKey {
        self.path_list as PathListKey
    }
}

/// What a consumer needs to know of the selected route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Selection {
    pub origin: Origin,
    pub path_list: u32,
    pub protocol: Protocol,
}

impl Selection {
    pub fn path_list(&self) -> PathListKey {
        self.path_list as PathListKey
    }
}

/// What became of an installed route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Offloaded,
    OffloadFailed,
    /// Linux refused it.
    Rejected,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    pub offloaded: bool,
    pub offload_failed: bool,
    pub rejected: bool,
}

/// One destination.
pub(crate) struct RouteNode {
    pub prefix: Prefix,
    /// Oldest first. With none, the node stays only until every feed has deleted the route.
    pub candidates: SmallVec<[Candidate; 1]>,
    pub selected: Option<Selection>,
    pub marks: Marks,
    pub dirty: bool,
}

#[derive(SmartDefault)]
pub(crate) struct Destinations {
    pub all: Slab<RouteNode>,
    /// The unicast ones, and the multicast ones.
    pub index: [BTreeMap<IndexKey, DestinationKey>; 2],
    /// By family and length, so that a lookup skips the lengths that nothing has.
    #[default([[0; 129]; 2])]
    lengths: [[u32; 129]; 2],
    dirty: Vec<DestinationKey>,
}

impl Index<DestinationKey> for Destinations {
    type Output = RouteNode;

    fn index(&self, key: DestinationKey) -> &RouteNode {
        &self.all[key as usize]
    }
}

impl IndexMut<DestinationKey> for Destinations {
    fn index_mut(&mut self, key: DestinationKey) -> &mut RouteNode {
        &mut self.all[key as usize]
    }
}

fn count_of<'a>(lengths: &'a mut [[u32; 129]; 2], key: &RouteKey) -> &'a mut u32 {
    &mut lengths[key.family() as usize][usize::from(key.destination.prefix_len())]
}

impl Destinations {
    pub fn find(&self, prefix: &Prefix) -> Option<DestinationKey> {
        self.index[usize::from(prefix.multicast)]
            .get(&prefix.key.into())
            .copied()
    }

    pub fn find_or_add(&mut self, prefix: Prefix) -> DestinationKey {
        let entry = self.index[usize::from(prefix.multicast)].entry(prefix.key.into());
        *entry.or_insert_with(|| {
            *count_of(&mut self.lengths, &prefix.key) += 1;
            self.all.insert(RouteNode {
                prefix,
                candidates: SmallVec::new(),
                selected: None,
                marks: Marks::default(),
                dirty: false,
            }) as DestinationKey
        })
    }

    pub fn remove(&mut self, key: DestinationKey) {
        let prefix = self.all.remove(key as usize).prefix;
        *count_of(&mut self.lengths, &prefix.key) -= 1;
        self.index[usize::from(prefix.multicast)].remove(&prefix.key.into());
    }

    pub fn mark(&mut self, key: DestinationKey) {
        if !std::mem::replace(&mut self[key].dirty, true) {
            self.dirty.push(key);
        }
    }

    pub fn take_dirty(&mut self) -> Vec<DestinationKey> {
        std::mem::take(&mut self.dirty)
    }

    /// The destinations that cover `address`, longest first.
    pub fn covering(
        &self,
        multicast: bool,
        table: TableId,
        address: IpAddr,
    ) -> impl Iterator<Item = DestinationKey> {
        let counts = &self.lengths[Family::of(address) as usize];
        let lengths = (0..=128)
            .rev()
            .filter(|&length| counts[usize::from(length)] > 0);
        lengths.filter_map(move |length| {
            let key = RouteKey::new(table, IpNet::new(address, length).ok()?);
            self.find(&Prefix { multicast, key })
        })
    }
}
