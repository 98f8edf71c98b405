//! From `pbr-map`s to rules, and to the tables that stand for their next hops.

use std::collections::BTreeSet;

use holdfast_fpm::{Discard, Family, IfIndex, PolicyRule, RouteKey, TableId};
use ipnet::{IpNet, Ipv6Net};
use thiserror::Error;

use crate::statics::CONFIGURED;
use crate::{Announcement, Hop, Origin, PBR_TABLES, PbrAction, PbrClause, Rib, Source, Via};

const OWNER: Origin = Origin {
    source: Source::Pbr,
    instance: CONFIGURED,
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

/// Why a clause steers nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum PbrFault {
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

fn default_route(table: TableId, family: Family) -> RouteKey {
    match family {
        Family::Ipv4 => RouteKey::new(table, IpNet::default()),
        Family::Ipv6 => RouteKey::new(table, Ipv6Net::default().into()),
    }
}

impl Rib {
    fn clauses(&self) -> impl Iterator<Item = (&str, u16, &PbrClause)> {
        self.steering.pbr_maps.iter().flat_map(|(name, map)| {
            let clauses = map.iter();
            clauses.map(move |(&sequence, clause)| (name.as_str(), sequence, clause))
        })
    }

    pub fn pbr_table(&self, target: &PbrTarget) -> Option<TableId> {
        self.applied.tables.get(target).copied()
    }

    /// Whether the target's table has a route.
    pub fn pbr_resolves(&self, target: &PbrTarget) -> bool {
        let has_route = |key: RouteKey| self.destination(key.into())?.selected();
        self.pbr_table(target).is_some_and(|table| {
            let keys = [Family::Ipv4, Family::Ipv6].map(|family| default_route(table, family));
            keys.into_iter().any(|key| has_route(key).is_some())
        })
    }

    pub fn pbr_fault(&self, map: &str, sequence: u16, clause: &PbrClause) -> Option<PbrFault> {
        if let Err(fault) = self.families(clause) {
            return Some(fault);
        }
        let target = PbrTarget::of(map, sequence, clause)?;
        match self.pbr_table(&target) {
            None => Some(PbrFault::NoTable),
            Some(_) => (!self.pbr_resolves(&target)).then_some(PbrFault::Unresolved),
        }
    }

    /// A clause that matches no address is for its gateways' family, or else for both.
    fn families(&self, clause: &PbrClause) -> Result<Vec<Family>, PbrFault> {
        let ports = clause.source_port.or(clause.destination_port);
        if (clause.family(), ports, clause.ip_protocol.or(clause.dscp)) == (None, None, None) {
            return Err(PbrFault::NoMatch);
        }
        let gateway = match clause.action.as_ref().ok_or(PbrFault::NoAction)? {
            PbrAction::Nexthop(hop) => hop.gateway,
            PbrAction::Group(name) => {
                let group = self.config.nexthop_groups.get(name);
                let hops = group.ok_or(PbrFault::NoGroup)?.hops.iter();
                // IPv4 sorts first.
                hops.filter_map(|hop| hop.gateway).min()
            }
            PbrAction::Vrf(name) if self.vrf_table(name).is_none() => return Err(PbrFault::NoVrf),
            _ => None,
        };
        match (clause.family(), gateway.map(Family::of)) {
            (Some(Family::Ipv6), Some(Family::Ipv4)) => Err(PbrFault::WrongFamily),
            (Some(family), _) | (None, Some(family)) => Ok(vec![family]),
            (None, None) => Ok(vec![Family::Ipv4, Family::Ipv6]),
        }
    }

    /// Gives each new target the lowest free table.
    pub(super) fn allot_tables(&mut self) {
        let [first, last] = self.steering.pbr_tables.unwrap_or(PBR_TABLES);
        let mut others: BTreeSet<_> = self.vrfs().into_iter().map(|vrf| vrf.1).collect();
        others.extend(&self.applied.reserved);
        let mut wanted = BTreeSet::new();
        for (map, sequence, clause) in self.clauses() {
            wanted.extend(PbrTarget::of(map, sequence, clause));
            if let Some(PbrAction::Table(table)) = clause.action {
                others.insert(table);
            }
        }
        let may_use =
            |table: &TableId| (first..=last).contains(&table.0) && !others.contains(table);
        let mut tables = std::mem::take(&mut self.applied.tables);
        let before: BTreeSet<_> = tables.values().copied().collect();
        tables.retain(|target, table| wanted.contains(target) && may_use(table));
        let kept: BTreeSet<_> = tables.values().copied().collect();
        // One that this change frees comes last, as its old rule outlives its old route a moment.
        let unused = (first..=last)
            .map(TableId)
            .filter(|it| !before.contains(it));
        let free = unused.chain(before.difference(&kept).copied());
        wanted.retain(|target| !tables.contains_key(target));
        tables.extend(wanted.into_iter().zip(free.filter(may_use)));
        self.applied.tables = tables;
    }

    pub(super) fn pbr_routes(&self) -> Vec<Announcement> {
        let mut routes = Vec::new();
        for (map, sequence, clause) in self.clauses() {
            let target = PbrTarget::of(map, sequence, clause);
            let Some(table) = target.and_then(|target| self.pbr_table(&target)) else {
                continue;
            };
            let via = match &clause.action {
                Some(PbrAction::Group(name)) => Via::Named(name.clone()),
                Some(PbrAction::Nexthop(hop)) => Via::Hops(vec![self.hop(hop, TableId::MAIN)]),
                _ => Via::Hops(vec![Hop {
                    discard: Some(Discard::Blackhole),
                    ..Hop::default()
                }]),
            };
            for family in self.families(clause).unwrap_or_default() {
                let key = default_route(table, family);
                routes.push(Announcement {
                    origin: OWNER,
                    recursive: true,
                    ..Announcement::new(key, OWNER.source, via.clone())
                });
            }
        }
        routes
    }

    fn rules_on(&self, input: &str, index: IfIndex, map: &str) -> Vec<PolicyRule> {
        let mut rules = Vec::new();
        for (&sequence, clause) in self.steering.pbr_maps.get(map).into_iter().flatten() {
            let table = match &clause.action {
                Some(PbrAction::Vrf(name)) => self.vrf_table(name),
                Some(PbrAction::VrfUnchanged) => Some(self.table_of(index)),
                Some(PbrAction::Table(table)) => Some(*table),
                _ => PbrTarget::of(map, sequence, clause).and_then(|it| self.pbr_table(&it)),
            };
            let Some(table) = table else { continue };
            for family in self.families(clause).unwrap_or_default() {
                let mut rule = PolicyRule::new(PbrClause::priority(sequence), family, table);
                rule.input = Some(input.into());
                rule.source = clause.source.filter(|it| it.prefix_len() > 0);
                rule.destination = clause.destination.filter(|it| it.prefix_len() > 0);
                rule.source_ports = clause.source_port.map(|port| [port; 2]);
                rule.destination_ports = clause.destination_port.map(|port| [port; 2]);
                (rule.ip_protocol, rule.dscp) = (clause.ip_protocol, clause.dscp);
                rules.push(rule);
            }
        }
        rules
    }

    pub(super) fn refresh_pbr_rules(&mut self) {
        let policies = self.steering.pbr_policies.iter();
        let rules = policies
            .filter_map(|(name, map)| Some(self.rules_on(name, self.interface_named(name)?, map)));
        let wanted: BTreeSet<_> = rules.flatten().collect();
        let old = std::mem::take(&mut self.applied.rules);
        for rule in old.difference(&wanted) {
            self.withdraw_rule(rule, OWNER);
        }
        for rule in wanted.difference(&old) {
            self.announce_rule(rule.clone(), OWNER);
        }
        self.applied.rules = wanted;
    }
}
