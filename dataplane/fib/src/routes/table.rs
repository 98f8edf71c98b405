//! One routing table: the RIB's routes, and the two kinds of route that override them.
//!
//! The router's own prefixes override a route for the same prefix. A prefix with source-specific
//! routes leads to a list of source prefixes, which ends with the route that applies otherwise.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use holdfast_fpm::{Family, RouteKey};
use ipnet::{IpNet, Ipv6Net};

use super::OwnRoute;
use crate::shared::{Garbage, Store};
use crate::trie::{HasLeaf, Trie};
use crate::{LeafId, Refusal, Selector, TableIndex};

/// A route from the RIB.
#[derive(Clone, Copy, Default)]
pub struct Installed {
    /// [`LeafId::NONE`] where the RIB has no route.
    pub leaf: LeafId,
    pub details: u32,
    /// The FPM connection that last sent it.
    pub connection: u32,
}

/// What the trie holds for one prefix.
#[derive(Clone, Copy, Default)]
pub struct PrefixRoutes {
    pub rib: Installed,
    /// The router's own prefix, or a list of source prefixes. It overrides the RIB's route.
    overlay: LeafId,
}

const _: () = assert!(size_of::<PrefixRoutes>() == 16);

fn present(leaf: LeafId) -> Option<LeafId> {
    (leaf != LeafId::NONE).then_some(leaf)
}

impl PrefixRoutes {
    pub fn installed(&self) -> Option<Installed> {
        present(self.rib.leaf).map(|_| self.rib)
    }
}

impl HasLeaf for PrefixRoutes {
    fn leaf(&self) -> LeafId {
        present(self.overlay).unwrap_or(self.rib.leaf)
    }
}

struct SourceList {
    leaf: LeafId,
    start: u32,
    words: Vec<u64>,
}

impl SourceList {
    fn retire_words(&self, store: &mut Store) {
        let (start, words) = (self.start, self.words.len() as u32);
        store.retire(Garbage::SourceList { start, words });
    }
}

#[derive(Default)]
pub struct RouteTable {
    /// By family, as are `counts`.
    pub tries: [Trie<PrefixRoutes>; 2],
    /// Only a table that something looks up is compiled.
    pub index: Option<TableIndex>,
    /// The RIB's routes.
    pub counts: [u64; 2],
    pub own: BTreeMap<IpNet, (OwnRoute, LeafId)>,
    /// By destination and then source.
    pub sourced: BTreeMap<Ipv6Net, BTreeMap<Ipv6Net, Installed>>,
    lists: BTreeMap<Ipv6Net, SourceList>,
    /// The prefixes that have changed since `lists` were made, and may have some inside them.
    changed: BTreeSet<Ipv6Net>,
}

impl RouteTable {
    pub fn trie(&self, prefix: IpNet) -> &Trie<PrefixRoutes> {
        &self.tries[Family::of(prefix.addr()) as usize]
    }

    pub fn is_unused(&self) -> bool {
        self.index.is_none() && self.counts == [0; 2] && self.own.is_empty()
    }

    pub fn get(&self, key: &RouteKey) -> Option<Installed> {
        match (key.destination, key.source) {
            (IpNet::V6(to), Some(from)) => self.sourced.get(&to)?.get(&from).copied(),
            (to, _) => self.trie(to).get(to.into())?.installed(),
        }
    }

    /// Sets or removes the RIB's route, and returns the one that was there.
    pub fn set(&mut self, key: &RouteKey, route: Option<Installed>) -> Option<Installed> {
        let old = match (key.destination, key.source) {
            (IpNet::V6(to), Some(from)) => {
                self.changed.insert(to);
                let sources = self.sourced.entry(to).or_default();
                let old = match route {
                    Some(route) => sources.insert(from, route),
                    None => sources.remove(&from),
                };
                if sources.is_empty() {
                    self.sourced.remove(&to);
                }
                old
            }
            (to, _) => self
                .edit(to, |entry| entry.rib = route.unwrap_or_default())
                .installed(),
        };
        let count = &mut self.counts[key.family() as usize];
        *count = *count + u64::from(route.is_some()) - u64::from(old.is_some());
        old
    }

    /// Sets or removes one of the router's own prefixes, and returns what was there.
    pub fn set_own(
        &mut self,
        to: IpNet,
        own: Option<(OwnRoute, LeafId)>,
    ) -> Option<(OwnRoute, LeafId)> {
        let old = match own {
            Some(own) => self.own.insert(to, own),
            None => self.own.remove(&to),
        };
        self.refresh_overlay(to);
        old
    }

    fn refresh_overlay(&mut self, to: IpNet) {
        let list = match to {
            IpNet::V6(to) => self.lists.get(&to).map(|list| list.leaf),
            IpNet::V4(_) => None,
        };
        let overlay = list.or(self.own.get(&to).map(|&(_, leaf)| leaf));
        self.edit(to, |entry| entry.overlay = overlay.unwrap_or_default());
    }

    /// Returns the entry as it was.
    fn edit(&mut self, to: IpNet, change: impl FnOnce(&mut PrefixRoutes)) -> PrefixRoutes {
        let family = Family::of(to.addr());
        if let IpNet::V6(to) = to
            && self.sourced_inside(to).next().is_some()
        {
            self.changed.insert(to);
        }
        let mut before = PrefixRoutes::default();
        self.tries[family as usize].update(to.into(), |old| {
            before = old.unwrap_or_default();
            let mut entry = before;
            change(&mut entry);
            present(entry.leaf()).map(|_| entry)
        });
        before
    }

    /// The leaf of the route for exactly this prefix that any source matches.
    fn plain_leaf(&self, to: IpNet, entry: &PrefixRoutes) -> Option<LeafId> {
        let own = self.own.get(&to).map(|&(_, leaf)| leaf);
        own.or(present(entry.rib.leaf))
    }

    /// As in Linux, the longest destination wins, then the longest source, and a destination none
    /// of whose sources match gives way to a shorter one.
    fn source_list(&self, to: Ipv6Net) -> Vec<u64> {
        let item = |from: Ipv6Net, leaf: LeafId| {
            let (bits, len) = (from.addr().to_bits(), u64::from(from.prefix_len()));
            [
                (bits >> 64) as u64,
                bits as u64,
                len << 32 | u64::from(leaf.0),
            ]
        };
        let mut words = Vec::new();
        let mut otherwise = None;
        for covering in std::iter::successors(Some(to), Ipv6Net::supernet) {
            let mut sources: Vec<_> = self.sourced.get(&covering).into_iter().flatten().collect();
            sources.sort_by_key(|(from, _)| Reverse(from.prefix_len()));
            words.extend(
                sources
                    .iter()
                    .flat_map(|&(&from, route)| item(from, route.leaf)),
            );
            let covering = IpNet::V6(covering);
            let entry = self.trie(covering).get(covering.into());
            otherwise = entry.and_then(|entry| self.plain_leaf(covering, entry));
            if otherwise.is_some() {
                break;
            }
        }
        words.extend(item(Ipv6Net::default(), otherwise.unwrap_or_default()));
        words
    }

    fn refresh_source_list(&mut self, store: &mut Store, to: Ipv6Net) -> Result<(), Refusal> {
        let words = self.sourced.contains_key(&to).then(|| self.source_list(to));
        if words.as_ref() == self.lists.get(&to).map(|list| &list.words) {
            return Ok(());
        }
        if let Some(old) = self.lists.remove(&to) {
            old.retire_words(store);
            store.retire(Garbage::Leaf(old.leaf));
        }
        let wanted = words.is_some();
        if let Some(words) = words.filter(|_| store.leaves.available() > 0)
            && let Some(start) = store.write_source_list(&words)
            && let Some(leaf) = store.leaves.take().map(LeafId)
        {
            store.shared.set_selector(leaf, Selector::by_source(start));
            self.lists.insert(to, SourceList { leaf, start, words });
        }
        self.refresh_overlay(to.into());
        if wanted && !self.lists.contains_key(&to) {
            return Err(Refusal::Full("prefix"));
        }
        Ok(())
    }

    /// The destinations of source-specific routes that `prefix` covers.
    fn sourced_inside(&self, prefix: Ipv6Net) -> impl Iterator<Item = Ipv6Net> {
        let later = self.sourced.range(prefix..).map(|(&to, _)| to);
        later.take_while(move |to| prefix.contains(to))
    }

    pub fn compile(&mut self, store: &mut Store) -> Result<(), Refusal> {
        let mut result = Ok(());
        let inside = self.changed.iter().flat_map(|&it| self.sourced_inside(it));
        for to in BTreeSet::from_iter(inside.chain(self.changed.iter().copied())) {
            result = result.and(self.refresh_source_list(store, to));
        }
        self.changed.clear();
        for (trie, family) in self.tries.iter_mut().zip([Family::Ipv4, Family::Ipv6]) {
            result = result.and(trie.compile(store, self.index.map(|it| it.root(family))));
        }
        result
    }
}
