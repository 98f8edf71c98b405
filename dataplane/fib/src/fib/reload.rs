//! A new policy for tables that are in use.

use std::ops::ControlFlow;

use holdfast_fpm::{Family, RouteKey};
use ipnet::IpNet;

use super::Fib;
use crate::policy::{Policies, PolicyId};
use crate::{Policy, Refusal};

impl Fib {
    /// The seed of the routes that no prefix gives another.
    pub fn hash_seed(&self) -> u32 {
        let global = self.groups.policies.settings(PolicyId::GLOBAL);
        global.hash_seed.value
    }

    /// Flows move only where the hash changes, or the mode becomes hash-threshold. Tables grow to
    /// a multiple of their size, and never shrink. On an error nothing has changed.
    pub fn set_policy(&mut self, policy: &Policy) -> Result<(), Refusal> {
        let policies = Policies::after(policy, &self.groups.policies)?;
        let prefixes = policy.prefixes.iter().map(|&(prefix, _)| prefix);
        let old = &self.groups.policies;
        let added: Vec<_> = prefixes
            .filter(|it| old.prefix(old.for_prefix(it)) != Some(*it))
            .collect();
        let refusals = self.groups.set_policies(policies, policy);
        self.refusals.extend(refusals);
        for prefix in added {
            for key in self.routes_inside(prefix) {
                let moved = self.routes.follow_policy(&mut self.groups, &key.into());
                self.refusals.extend(moved.err());
            }
        }
        self.commit();
        Ok(())
    }

    /// In every routing table, and from any source.
    pub(super) fn routes_to_exactly(&self, prefix: IpNet) -> Vec<RouteKey> {
        let keys = self.routes.tables.iter().flat_map(|(&id, table)| {
            let key = RouteKey::new(id, prefix);
            let routes = self.routes_to(table, key).into_iter();
            routes.map(move |it| RouteKey {
                source: it.key.source,
                ..key
            })
        });
        keys.collect()
    }

    fn routes_inside(&self, prefix: IpNet) -> Vec<RouteKey> {
        let (family, mut keys) = (Family::of(prefix.addr()), Vec::new());
        for (&id, table) in &self.routes.tables {
            keys.push(RouteKey::new(id, prefix));
            let _ = table.trie(prefix).visit(Some(prefix.into()), |to, _| {
                let to = to.to_net(family);
                if !prefix.contains(&to) {
                    return ControlFlow::Break(());
                }
                keys.push(RouteKey::new(id, to));
                ControlFlow::Continue(())
            });
            for (&to, sources) in &table.sourced {
                let key = RouteKey::new(id, to.into());
                let sources = sources.keys().filter(|_| prefix.contains(&key.destination));
                keys.extend(sources.map(|&from| RouteKey {
                    source: Some(from),
                    ..key
                }));
            }
        }
        keys
    }
}
