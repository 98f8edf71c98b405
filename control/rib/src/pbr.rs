//! Policy-based routing: from `pbr-map`s to rules, and to the tables that hold their next hops.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fpm::{Discard, Family, IfIndex, PolicyRule, RouteKey, TableId};
use thiserror::Error;

use crate::state::RibState;
use crate::statics::next_hop;
use crate::{
    Announcement, Hop, Origin, PBR_TABLES, PbrAction, PbrClause, Source, Via, default_route,
};

pub const PBR_ORIGIN: Origin = Origin {
    source: Source::Pbr,
    instance: Origin::CONFIGURED,
};

/// What has a table of its own. A clause keeps its table when its next hop changes, so that the
/// change is that of one route.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PbrTarget {
    Group(String),
    Clause(String, u16),
}

impl PbrTarget {
    pub fn of(map: &str, sequence: u16, clause: &PbrClause) -> Option<Self> {
        match clause.action.as_ref()? {
            PbrAction::Group(name) => Some(Self::Group(name.clone())),
            PbrAction::Nexthop(_) | PbrAction::Blackhole => {
                Some(Self::Clause(map.into(), sequence))
            }
            PbrAction::Vrf(_) | PbrAction::VrfUnchanged | PbrAction::Table(_) => None,
        }
    }
}

/// Why a clause has no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
pub enum PbrError {
    #[error("No Match")]
    NoMatch,
    #[error("No Nexthops")]
    NoAction,
    #[error("Invalid NH-group")]
    NoGroup,
    #[error("Invalid VRF")]
    NoVrf,
    #[error("IPv4 NH for IPv6")]
    WrongFamily,
    #[error("No Free Table")]
    NoTable,
    #[error("Invalid NH")]
    Unresolved,
}

/// A clause that matches no address is for its gateways' family, or else for both.
fn families(state: &RibState, clause: &PbrClause) -> Result<Vec<Family>, PbrError> {
    let ports = clause.source_port.or(clause.destination_port);
    if (clause.family(), ports, clause.ip_protocol.or(clause.dscp)) == (None, None, None) {
        return Err(PbrError::NoMatch);
    }
    let gateway = match clause.action.as_ref().ok_or(PbrError::NoAction)? {
        PbrAction::Nexthop(hop) => hop.gateway,
        PbrAction::Group(name) => {
            let group = state.config.nexthop_groups.get(name);
            let hops = group.ok_or(PbrError::NoGroup)?.hops.iter();
            // IPv4 sorts first.
            hops.filter_map(|hop| hop.gateway).min()
        }
        PbrAction::Vrf(name) if state.vrf_table(name).is_none() => return Err(PbrError::NoVrf),
        _ => None,
    };
    match (clause.family(), gateway.map(Family::of)) {
        (Some(Family::Ipv6), Some(Family::Ipv4)) => Err(PbrError::WrongFamily),
        (Some(family), _) | (None, Some(family)) => Ok(vec![family]),
        (None, None) => Ok(vec![Family::Ipv4, Family::Ipv6]),
    }
}

/// The table of each target.
#[derive(Default)]
pub struct PbrTables {
    tables: BTreeMap<PbrTarget, TableId>,
    /// Those that routing daemons use.
    pub reserved: BTreeSet<TableId>,
}

impl PbrTables {
    pub fn table(&self, target: &PbrTarget) -> Option<TableId> {
        self.tables.get(target).copied()
    }

    /// Whether the target's table has a route.
    pub fn resolves(&self, state: &RibState, target: &PbrTarget) -> bool {
        let has_route = |key: RouteKey| state.destination(key.into())?.selected();
        self.table(target).is_some_and(|table| {
            let keys = [Family::Ipv4, Family::Ipv6].map(|family| default_route(table, family));
            keys.into_iter().any(|key| has_route(key).is_some())
        })
    }

    pub fn error(
        &self,
        state: &RibState,
        map: &str,
        sequence: u16,
        clause: &PbrClause,
    ) -> Option<PbrError> {
        if let Err(error) = families(state, clause) {
            return Some(error);
        }
        let target = PbrTarget::of(map, sequence, clause)?;
        match self.table(&target) {
            None => Some(PbrError::NoTable),
            Some(_) => (!self.resolves(state, &target)).then_some(PbrError::Unresolved),
        }
    }

    /// Gives each new target the lowest free table.
    pub fn allocate(&mut self, state: &RibState) {
        let [first, last] = state.config.pbr.table_range.unwrap_or(PBR_TABLES);
        let mut others: BTreeSet<_> = state.vrfs().into_iter().map(|vrf| vrf.1).collect();
        others.extend(&self.reserved);
        let mut wanted = BTreeSet::new();
        for (map, sequence, clause) in state.config.pbr.clauses() {
            wanted.extend(PbrTarget::of(map, sequence, clause));
            if let Some(PbrAction::Table(table)) = clause.action {
                others.insert(table);
            }
        }
        let may_use =
            |table: &TableId| (first..=last).contains(&table.0) && !others.contains(table);
        let mut tables = std::mem::take(&mut self.tables);
        let before: BTreeSet<_> = tables.values().copied().collect();
        tables.retain(|target, table| wanted.contains(target) && may_use(table));
        let kept: BTreeSet<_> = tables.values().copied().collect();
        // A table that this change frees is used last, since its old rule is deleted after its
        // routes.
        let unused = (first..=last)
            .map(TableId)
            .filter(|it| !before.contains(it));
        let free = unused.chain(before.difference(&kept).copied());
        wanted.retain(|target| !tables.contains_key(target));
        tables.extend(wanted.into_iter().zip(free.filter(may_use)));
        self.tables = tables;
    }

    /// The default route of each table.
    pub fn routes(&self, state: &RibState) -> Vec<Announcement> {
        let mut routes = Vec::new();
        for (map, sequence, clause) in state.config.pbr.clauses() {
            let target = PbrTarget::of(map, sequence, clause);
            let Some(table) = target.and_then(|target| self.table(&target)) else {
                continue;
            };
            let via = match &clause.action {
                Some(PbrAction::Group(name)) => Via::Named(name.clone()),
                Some(PbrAction::Nexthop(hop)) => {
                    Via::Hops(vec![next_hop(state, hop, TableId::MAIN)])
                }
                _ => Via::Hops(vec![Hop::discarding(Discard::Blackhole)]),
            };
            for family in families(state, clause).unwrap_or_default() {
                let key = default_route(table, family);
                routes.push(Announcement {
                    origin: PBR_ORIGIN,
                    recursive: true,
                    ..Announcement::new(key, PBR_ORIGIN.source, via.clone())
                });
            }
        }
        routes
    }

    fn rules_on(
        &self,
        state: &RibState,
        input: &str,
        index: IfIndex,
        map: &str,
    ) -> Vec<PolicyRule> {
        let mut rules = Vec::new();
        for (&sequence, clause) in state.config.pbr.maps.get(map).into_iter().flatten() {
            let table = match &clause.action {
                Some(PbrAction::Vrf(name)) => state.vrf_table(name),
                Some(PbrAction::VrfUnchanged) => Some(state.table_of(index)),
                Some(PbrAction::Table(table)) => Some(*table),
                _ => PbrTarget::of(map, sequence, clause).and_then(|it| self.table(&it)),
            };
            let Some(table) = table else { continue };
            for family in families(state, clause).unwrap_or_default() {
                let mut rule = clause.rule(PbrClause::priority(sequence), family, table);
                rule.input = Some(input.into());
                rules.push(rule);
            }
        }
        rules
    }

    pub fn rules(&self, state: &RibState) -> BTreeSet<PolicyRule> {
        let policies = state.config.pbr.policies.iter();
        let rules = policies.filter_map(|(name, map)| {
            Some(self.rules_on(state, name, state.interface_named(name)?, map))
        });
        rules.flatten().collect()
    }
}
