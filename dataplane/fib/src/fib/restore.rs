//! Fills new tables from a state file.

use std::time::Duration;

use foldhash::HashMap;
use holdfast_fpm::{Behaviour, Endpoint, IfIndex, Target};

use super::Fib;
use crate::changes::TableKey;
use crate::groups::PathListKey;
use crate::policy::PolicyId;
use crate::saved::{InterfaceNames, SavedTable, State};
use crate::{Destination, LeafId, NextHop, Refusal};

/// Opening a port resets most NICs, and their links come back one by one.
const LINK_GRACE: Duration = Duration::from_secs(10);

/// The present index of each saved one.
fn renumbering(then: InterfaceNames, now: &InterfaceNames) -> impl Fn(IfIndex) -> IfIndex {
    let by_name: HashMap<_, _> = now.iter().map(|(&index, name)| (name, index)).collect();
    move |old| match then.get(&old).map(|name| by_name.get(name)) {
        Some(Some(&index)) => index,
        // Its interface is gone, and the index must not lead to another.
        Some(None) if now.contains_key(&old) => IfIndex(0),
        _ => old,
    }
}

fn target_of(table: &SavedTable) -> Target {
    match (table.id, &table.spec.members[0].next_hop) {
        (Some(id), _) => Target::Nexthop(id),
        (None, &NextHop::Discard(discard)) => Target::Discard(discard),
        (None, _) => Target::Paths(table.spec.paths().collect()),
    }
}

impl Fib {
    /// Forwards as the process that saved `state` did, under this one's policy and limits. Every
    /// route is stale until a RIB sends it again. Interfaces and neighbours come first.
    pub fn restore(&mut self, mut state: State, interfaces: &InterfaceNames) {
        let renumber = renumbering(std::mem::take(&mut state.interfaces), interfaces);
        // There is no table yet for these to change.
        let _ = self.set_drains(std::mem::take(&mut state.drains));
        self.set_interface_names(interfaces.clone());
        for table in state.tables.values_mut() {
            let listed = table.spec.members.iter_mut().map(|it| &mut it.next_hop);
            let withdrawn = table
                .handovers
                .withdrawn
                .iter_mut()
                .map(|it| &mut it.next_hop);
            for (position, next_hop) in listed.chain(withdrawn).enumerate() {
                let NextHop::Path(path) = next_hop else {
                    continue;
                };
                path.interface = renumber(path.interface);
                if let Some(mut endpoint) = path.encap.as_ref().and_then(Endpoint::of)
                    && let Behaviour::EndX(_, Some(interface)) = &mut endpoint.behaviour
                {
                    *interface = renumber(*interface);
                    path.encap = Some(endpoint.encap());
                }
                let resources = &mut self.groups.resources;
                let has_buckets = || {
                    !table.handovers.buckets.is_empty() || table.owners.contains(&(position as u16))
                };
                if resources.adjacencies.is_down(path.interface) && has_buckets() {
                    let until = resources.now + LINK_GRACE;
                    resources.adjacencies.begin_grace(path.interface, until);
                }
            }
        }

        let (mut path_lists, mut restored) = (HashMap::default(), HashMap::default());
        for (&key, table) in &state.tables {
            let is_its = |leaf: &&u32| state.leaves.get(leaf) == Some(&key);
            let samples = table.leaves.iter().filter(is_its);
            let samples = samples.filter_map(|it| state.samples.get(it));
            let sample = samples
                .filter(|it| table.has_hosts != Some(false) || !it.is_host())
                .max_by_key(|it| it.is_host());
            match self.restore_table(table, sample, &mut path_lists) {
                Ok(leaf) => drop(restored.insert(key, leaf)),
                Err(refusal) => self.refusals.push(refusal),
            }
        }
        self.restore_routes(&state, &restored);
        for (key, leaf) in restored {
            match &state.tables[&key] {
                &SavedTable {
                    id: Some(id),
                    own: true,
                    ..
                } => self.groups.keep_as_former(id, leaf),
                _ => self.groups.unreserve(leaf),
            }
        }
        for rule in &state.rules {
            let added = self.add_rule(rule);
            self.refusals.extend(added.err());
        }
        self.begin_connection();
        self.commit();
        self.groups.allow_census();
    }

    /// Returns a reserved leaf that keeps the table until its routes are in.
    fn restore_table(
        &mut self,
        table: &SavedTable,
        route: Option<&Destination>,
        path_lists: &mut HashMap<PathListKey, PathListKey>,
    ) -> Result<LeafId, Refusal> {
        let groups = &mut self.groups;
        let target = target_of(table);
        let shared = match table.id {
            Some(_) => path_lists.get(&table.path_list).copied(),
            None => groups.find(&target),
        };
        let path_list =
            shared.unwrap_or_else(|| groups.add_path_list(Some(target), table.spec.clone()));
        let policy = match (route, table.policy) {
            _ if table.own => PolicyId::GROUP,
            (Some(route), _) => groups.policies.for_route(route),
            (None, Some(prefix)) => groups.policies.for_prefix(&prefix),
            (None, None) => PolicyId::GLOBAL,
        };
        let leaf = groups.restore_table(path_list, policy, table)?;
        if table.id.is_some() {
            path_lists.insert(table.path_list, path_list);
        }
        Ok(leaf)
    }

    fn restore_routes(&mut self, state: &State, restored: &HashMap<TableKey, LeafId>) {
        let by_leaf: HashMap<_, _> = (state.leaves.iter())
            .filter_map(|(&leaf, table)| Some((leaf, *restored.get(table)?)))
            .collect();
        let mut refusal = None;
        state.visit_routes(|key, leaf, details| {
            // A record whose table is gone has a later one that replaces it.
            let Some(&table) = by_leaf.get(&leaf) else {
                return self.routes.remove(&mut self.groups, &key);
            };
            let restored = self.check_room_for(&key);
            let restored = restored
                .and_then(|()| (self.routes).restore(&mut self.groups, &key, table, details));
            refusal = restored.err().or(refusal.take());
        });
        self.refusals.extend(refusal);
    }
}
