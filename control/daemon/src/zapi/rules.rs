//! pbrd's rules.

use std::collections::BTreeMap;

use holdfast_fpm::{Family, PolicyRule};
use holdfast_rib_core::{Origin, PbrClause, Rib, Source};
use holdfast_zapi::{Event, Outcome, Rule, RuleAction, RuleNotice, VrfId};

use super::Refusal;
use super::client::ClientId;
use super::requests::RequestHandler;

/// The most that the dataplane holds.
const MAX_RULES: usize = 4096;

/// By interface and the daemon's own number. One that names no family is a rule for each.
#[derive(Default)]
pub struct Rules(BTreeMap<(String, u32), Vec<PolicyRule>>);

fn origin(client: ClientId) -> Origin {
    let (source, instance) = (Source::Pbr, client as u32);
    Origin { source, instance }
}

impl Rules {
    pub fn withdraw_all(&self, client: ClientId, rib: &mut Rib) {
        for rule in self.0.values().flatten() {
            rib.withdraw_rule(rule, origin(client));
        }
    }
}

fn translate(rule: &Rule) -> Result<Vec<PolicyRule>, Refusal> {
    let (filter, table) = (&rule.filter, rule.action.table);
    let on_vlan = filter.vlan_priority.is_some() || filter.vlan_id.or(filter.vlan_flags).is_some();
    if on_vlan || filter.ecn.is_some() || filter.mark.is_some() {
        return Err("matching marks, ECN or VLANs is not supported");
    }
    // A rule that drops also has a table, with a blackhole in it.
    let lookup = RuleAction {
        table,
        drop: rule.action.drop,
        ..RuleAction::default()
    };
    let table = table.filter(|_| rule.action == lookup);
    let table = table.ok_or("the only supported action is a lookup in a table")?;
    let clause = PbrClause {
        source: filter.source,
        destination: filter.destination,
        ip_protocol: filter.ip_protocol,
        source_port: filter.source_port,
        destination_port: filter.destination_port,
        dscp: filter.dscp,
        action: None,
    };
    let prefixes = filter.source.iter().chain(&filter.destination);
    let families = prefixes.map(|it| Family::of(it.addr())).chain(rule.family);
    let fitting = [Family::Ipv4, Family::Ipv6]
        .into_iter()
        .filter(|&family| families.clone().all(|it| it == family));
    let rules = fitting.map(|family| {
        let mut new = clause.rule(rule.priority, family, table);
        new.input = Some(rule.interface.clone()).filter(|it| !it.is_empty());
        new
    });
    Some(rules.collect::<Vec<_>>())
        .filter(|it| !it.is_empty())
        .ok_or("it mixes IPv4 and IPv6")
}

impl RequestHandler<'_> {
    pub fn add_rule(&mut self, vrf: VrfId, rule: &Rule) {
        let key = (rule.interface.clone(), rule.unique);
        let old = self.client.rules.0.remove(&key).unwrap_or_default();
        let translated = translate(rule).and_then(|new| {
            let fits = self.rib.rule_count().saturating_sub(old.len()) + new.len() <= MAX_RULES;
            fits.then_some(new)
                .ok_or("the dataplane holds no more rules")
        });
        let outcome = match translated {
            Ok(new) => {
                for rule in &new {
                    self.use_table(rule.table);
                    self.rib.announce_rule(rule.clone(), origin(self.client.id));
                }
                self.client.rules.0.insert(key, new);
                Outcome::Installed
            }
            Err(cause) => {
                self.refuse(format_args!("rule {}", rule.priority), cause);
                Outcome::InstallFailed
            }
        };
        self.finish_rule(vrf, rule, &old, outcome);
    }

    pub fn delete_rule(&mut self, vrf: VrfId, rule: &Rule) {
        let key = (rule.interface.clone(), rule.unique);
        let old = self.client.rules.0.remove(&key);
        self.finish_rule(vrf, rule, &old.unwrap_or_default(), Outcome::Removed);
    }

    fn finish_rule(&mut self, vrf: VrfId, rule: &Rule, old: &[PolicyRule], outcome: Outcome) {
        for old in old {
            if self.client.rules.0.values().all(|it| !it.contains(old)) {
                self.rib.withdraw_rule(old, origin(self.client.id));
            }
        }
        let notice = RuleNotice {
            outcome,
            sequence: rule.sequence,
            priority: rule.priority,
            unique: rule.unique,
            interface: rule.interface.clone(),
        };
        self.send(vrf, Event::RuleNotice(notice));
    }
}
