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
use crate::trie::{Leaf, Trie};
use crate::{Refusal, Root, Selector, SetId};

/// A route from the RIB.
#[derive(Clone, Copy, Default)]
pub struct Installed {
    /// [`SetId::NONE`] where the RIB has no route.
    pub set: SetId,
    pub details: u32,
    /// The FPM connection that last sent it.
    pub connection: u32,
}

#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub rib: Installed,
    overlay: SetId,
}

const _: () = assert!(size_of::<Entry>() == 16);

fn present(set: SetId) -> Option<SetId> {
    (set != SetId::NONE).then_some(set)
}

impl Entry {
    pub fn installed(&self) -> Option<Installed> {
        present(self.rib.set).map(|_| self.rib)
    }
}

impl Leaf for Entry {
    fn leaf(&self) -> SetId {
        present(self.overlay).unwrap_or(self.rib.set)
    }
}

struct SourceList {
    set: SetId,
    start: u32,
    words: Vec<u64>,
}

impl SourceList {
    fn retire_words(&self, store: &mut Store) {
        let (start, words) = (self.start, self.words.len() as u32);
        store.retire(Garbage::Nodes { start, words });
    }
}

#[derive(Default)]
pub struct RouteTable {
    /// By family, as are `roots` and `counts`.
    pub tries: [Trie<Entry>; 2],
    /// Only a table that something looks up is compiled.
    pub roots: Option<[Root; 2]>,
    /// The RIB's routes.
    pub counts: [u64; 2],
    pub own: BTreeMap<IpNet, (OwnRoute, SetId)>,
    /// By destination and then source.
    pub sourced: BTreeMap<Ipv6Net, BTreeMap<Ipv6Net, Installed>>,
    lists: BTreeMap<Ipv6Net, SourceList>,
    ipv6_changed: bool,
}

impl RouteTable {
    pub fn trie(&self, prefix: IpNet) -> &Trie<Entry> {
        &self.tries[Family::of(prefix.addr()) as usize]
    }

    pub fn is_unused(&self) -> bool {
        self.roots.is_none() && self.counts == [0; 2] && self.own.is_empty()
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
                self.ipv6_changed = true;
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
        own: Option<(OwnRoute, SetId)>,
    ) -> Option<(OwnRoute, SetId)> {
        let old = match own {
            Some(own) => self.own.insert(to, own),
            None => self.own.remove(&to),
        };
        self.refresh_overlay(to);
        old
    }

    fn refresh_overlay(&mut self, to: IpNet) {
        let list = match to {
            IpNet::V6(to) => self.lists.get(&to).map(|list| list.set),
            IpNet::V4(_) => None,
        };
        let overlay = list.or(self.own.get(&to).map(|&(_, set)| set));
        self.edit(to, |entry| entry.overlay = overlay.unwrap_or_default());
    }

    /// Returns the entry as it was.
    fn edit(&mut self, to: IpNet, change: impl FnOnce(&mut Entry)) -> Entry {
        let family = Family::of(to.addr());
        self.ipv6_changed |= family == Family::Ipv6;
        let mut before = Entry::default();
        self.tries[family as usize].update(to.into(), |old| {
            before = old.unwrap_or_default();
            let mut entry = before;
            change(&mut entry);
            present(entry.leaf()).map(|_| entry)
        });
        before
    }

    /// The leaf of the route for exactly this prefix that any source matches.
    fn plain_leaf(&self, to: IpNet, entry: &Entry) -> Option<SetId> {
        let own = self.own.get(&to).map(|&(_, set)| set);
        own.or(present(entry.rib.set))
    }

    /// As in Linux, the longest destination wins, then the longest source, and a destination none
    /// of whose sources match gives way to a shorter one.
    fn source_list(&self, to: Ipv6Net) -> Vec<u64> {
        let item = |from: Ipv6Net, set: SetId| {
            let (bits, len) = (from.addr().to_bits(), u64::from(from.prefix_len()));
            [
                (bits >> 64) as u64,
                bits as u64,
                len << 32 | u64::from(set.0),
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
                    .flat_map(|&(&from, route)| item(from, route.set)),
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
            store.retire(Garbage::Set(old.set));
        }
        let wanted = words.is_some();
        if let Some(words) = words.filter(|_| store.sets.available() > 0)
            && let Some(start) = store.write_nodes(&words)
            && let Some(set) = store.sets.take().map(SetId)
        {
            store.shared.set_selector(set, Selector::by_source(start));
            self.lists.insert(to, SourceList { set, start, words });
        }
        self.refresh_overlay(to.into());
        if wanted && !self.lists.contains_key(&to) {
            return Err(Refusal::Full("prefix"));
        }
        Ok(())
    }

    pub fn compile(&mut self, store: &mut Store) -> Result<(), Refusal> {
        let mut result = Ok(());
        if self.ipv6_changed {
            let both = self.sourced.keys().chain(self.lists.keys());
            for to in both.copied().collect::<BTreeSet<_>>() {
                result = result.and(self.refresh_source_list(store, to));
            }
            self.ipv6_changed = false;
        }
        for (family, trie) in self.tries.iter_mut().enumerate() {
            result = result.and(trie.compile(store, self.roots.map(|roots| roots[family])));
        }
        result
    }
}
