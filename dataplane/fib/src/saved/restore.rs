//! Fills new tables from a state file.

use std::time::Duration;

use foldhash::HashMap;
use holdfast_fpm::{Behaviour, Endpoint, IfIndex, Target};

use super::format::{InterfaceNames, SavedTable, State};
use crate::groups::{SourceKey, TableKey};
use crate::policy::RuleId;
use crate::{Fib, LABELS, Refusal, SetId, Way};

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
    match (table.id, &table.spec.members[0].way) {
        (Some(id), _) => Target::Nexthop(id),
        (None, &Way::Discard(discard)) => Target::Discard(discard),
        (None, _) => Target::Paths(table.spec.paths().collect()),
    }
}

impl Fib {
    /// Forwards as the process that saved `state` did, under this one's policy and limits. Every
    /// route is stale until a RIB sends it again. Links and neighbours come first.
    pub fn restore(&mut self, mut state: State, interfaces: &InterfaceNames) {
        let renumber = renumbering(std::mem::take(&mut state.interfaces), interfaces);
        for table in state.tables.values_mut() {
            for (position, member) in table.spec.members.iter_mut().enumerate() {
                let Way::Path(path) = &mut member.way else {
                    continue;
                };
                path.interface = renumber(path.interface);
                if let Some(mut endpoint) = path.encap.as_ref().and_then(Endpoint::of)
                    && let Behaviour::EndX(_, Some(interface)) = &mut endpoint.behaviour
                {
                    *interface = renumber(*interface);
                    path.encap = Some(endpoint.encap());
                }
                self.open_table_of(path);
                let backing = &mut self.groups.backing;
                let has_buckets = || table.owners.contains(&(position as u16));
                if backing.adjacencies.is_down(path.interface) && has_buckets() {
                    let until = backing.now + LINK_GRACE;
                    backing.adjacencies.excuse(path.interface, until);
                }
            }
        }

        let (mut sources, mut pins) = (HashMap::default(), HashMap::default());
        for (&key, table) in &state.tables {
            match self.restore_table(table, &mut sources) {
                Ok(pin) => drop(pins.insert(key, pin)),
                Err(refusal) => self.refusals.push(refusal),
            }
        }
        self.restore_routes(&state, &pins);
        for (key, pin) in pins {
            match &state.tables[&key] {
                &SavedTable {
                    id: Some(id),
                    own: true,
                    ..
                } => self.groups.keep_as_former(id, pin),
                _ => self.groups.release(pin),
            }
        }
        let mut refusals: Vec<_> = state
            .rules
            .iter()
            .map(|it| self.add_rule(it).err())
            .collect();
        if self.label_count() > 0 {
            refusals.push(self.open_table(LABELS).err());
        }
        self.refusals.extend(refusals.into_iter().flatten());
        self.begin_connection();
        self.commit();
    }

    /// Returns a reference that keeps the table until its routes are in.
    fn restore_table(
        &mut self,
        table: &SavedTable,
        sources: &mut HashMap<SourceKey, SourceKey>,
    ) -> Result<SetId, Refusal> {
        let groups = &mut self.groups;
        let target = target_of(table);
        let shared = match table.id {
            Some(_) => sources.get(&table.source).copied(),
            None => groups.find(&target),
        };
        let source = shared.unwrap_or_else(|| groups.add_source(Some(target), table.spec.clone()));
        let rule = (table.rule).map_or(RuleId::GLOBAL, |prefix| groups.rules.covering(&prefix));
        let pin = groups.restore_table(source, rule, &table.owners)?;
        if table.id.is_some() {
            sources.insert(table.source, source);
        }
        Ok(pin)
    }

    fn restore_routes(&mut self, state: &State, pins: &HashMap<TableKey, SetId>) {
        let pins: HashMap<_, _> = (state.sets.iter())
            .filter_map(|(&set, table)| Some((set, *pins.get(table)?)))
            .collect();
        let mut refusal = None;
        state.visit_routes(|key, set, details| {
            // A record whose table is gone has a later one that replaces it.
            let Some(&pin) = pins.get(&set) else {
                return self.routes.remove(&mut self.groups, &key);
            };
            let restored = self.check_room_for(&key);
            let restored =
                restored.and_then(|()| (self.routes).restore(&mut self.groups, &key, pin, details));
            refusal = restored.err().or(refusal.take());
        });
        self.refusals.extend(refusal);
    }
}
