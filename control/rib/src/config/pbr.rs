//! The configuration of policy-based routing.

use std::collections::BTreeMap;

use holdfast_fpm::{Family, PolicyRule, TableId};
use ipnet::IpNet;

use super::ConfiguredHop;

/// The first and the last, as in pbrd.
pub const PBR_TABLES: [u32; 2] = [10_000, 11_000];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PbrConfig {
    /// By name and sequence number.
    pub maps: BTreeMap<String, BTreeMap<u16, PbrClause>>,
    /// The map of each interface.
    pub policies: BTreeMap<String, String>,
    /// [`PBR_TABLES`] if unset.
    pub table_range: Option<[u32; 2]>,
}

impl PbrConfig {
    /// Each with its map's name and its sequence number.
    pub(crate) fn clauses(&self) -> impl Iterator<Item = (&str, u16, &PbrClause)> {
        self.maps.iter().flat_map(|(name, map)| {
            let clauses = map.iter();
            clauses.map(move |(&sequence, clause)| (name.as_str(), sequence, clause))
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PbrClause {
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub ip_protocol: Option<u8>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    pub dscp: Option<u8>,
    pub action: Option<PbrAction>,
}

impl PbrClause {
    /// The priority of a clause's rules, as in pbrd.
    pub fn priority(sequence: u16) -> u32 {
        u32::from(sequence) + 299
    }

    /// The rule that matches the same packets of one family.
    pub fn rule(&self, priority: u32, family: Family, table: TableId) -> PolicyRule {
        let narrowing = |prefix: IpNet| (prefix.prefix_len() > 0).then(|| prefix.trunc());
        let mut rule = PolicyRule::new(priority, family, table);
        rule.source = self.source.and_then(narrowing);
        rule.destination = self.destination.and_then(narrowing);
        rule.source_ports = self.source_port.map(|port| [port; 2]);
        rule.destination_ports = self.destination_port.map(|port| [port; 2]);
        (rule.ip_protocol, rule.dscp) = (self.ip_protocol, self.dscp);
        rule
    }

    /// That of the addresses, if it matches any.
    pub fn family(&self) -> Option<Family> {
        Some(Family::of(self.source.or(self.destination)?.addr()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PbrAction {
    Vrf(String),
    /// The interface's own VRF, which exempts a packet from later clauses.
    VrfUnchanged,
    Table(TableId),
    Nexthop(ConfiguredHop),
    Blackhole,
    Group(String),
}
