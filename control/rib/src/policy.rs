//! Prefix lists and route maps.
//!
//! A route map applies to each next hop of each route. Its conditions on the route are evaluated
//! when the route arrives. Those on next hops remain as a [`Filter`], which is part of the path
//! list.

use std::net::IpAddr;

use holdfast_fpm::Family;
use ipnet::IpNet;

use crate::{Announcement, Match, PrefixList, PrefixRule, RoutingConfig, VrfConfig};

impl PrefixRule {
    pub fn matches(&self, candidate: IpNet) -> bool {
        self.prefix.is_none_or(|prefix| {
            let lengths = match (self.ge, self.le) {
                (None, None) => prefix.prefix_len()..=prefix.prefix_len(),
                (ge, le) => ge.unwrap_or(0)..=le.unwrap_or(u8::MAX),
            };
            prefix.contains(&candidate) && lengths.contains(&candidate.prefix_len())
        })
    }
}

impl PrefixList {
    pub fn permits(&self, candidate: IpNet) -> bool {
        let first = self.entries.values().find(|rule| rule.matches(candidate));
        first.map_or(self.entries.is_empty(), |rule| rule.permit)
    }
}

fn list_permits(config: &RoutingConfig, family: Family, name: &str, candidate: IpNet) -> bool {
    let list = config.prefix_lists.get(&(family, name.to_owned()));
    family == Family::of(candidate.addr()) && list.is_some_and(|list| list.permits(candidate))
}

/// A clause whose conditions on the route hold.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct FilterClause {
    number: u16,
    conditions: Vec<Match>,
    permit: bool,
    set_source: Option<IpAddr>,
    /// Where to go on from after a permit.
    resume: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Filter(Vec<FilterClause>);

/// Whether a condition holds for a route, or `None` if it is about a next hop.
fn holds_for(config: &RoutingConfig, condition: &Match, route: &Announcement) -> Option<bool> {
    let key = route.prefix.key;
    Some(match condition {
        Match::PrefixList(family, name) => list_permits(config, *family, name, key.destination),
        Match::PrefixLength(family, length) => {
            (*family, *length) == (key.family(), key.destination.prefix_len())
        }
        Match::Tag(tag) => route.attributes.tag == *tag,
        Match::SourceProtocol(source) => route.origin.source == *source,
        Match::NexthopList(..) | Match::NexthopAddress(_) | Match::Interface(_) => return None,
    })
}

impl Filter {
    /// `None` if no route map applies. Kernel and connected routes are never filtered.
    pub fn for_route(
        config: &RoutingConfig,
        vrf: &VrfConfig,
        route: &Announcement,
    ) -> Option<Self> {
        let (family, source) = (route.prefix.key.family(), route.origin.source);
        let map_for = |source| vrf.protocol_maps.get(&(family, source));
        let name = map_for(Some(source)).or_else(|| map_for(None));
        let name = name.filter(|_| !source.is_system())?;

        let mut clauses = Vec::new();
        let Some(map) = config.route_maps.get(name) else {
            return Some(Self(clauses));
        };
        for (&number, clause) in &map.clauses {
            let mut verdicts = clause.matches.iter().map(|it| holds_for(config, it, route));
            if verdicts.any(|verdict| verdict == Some(false)) {
                continue;
            }
            let open = clause
                .matches
                .iter()
                .filter(|it| holds_for(config, it, route).is_none());
            let resume = clause
                .on_match
                .and_then(|target| target.or(number.checked_add(1)));
            clauses.push(FilterClause {
                number,
                conditions: open.cloned().collect(),
                permit: clause.permit,
                set_source: clause.set_source.filter(|&it| Family::of(it) == family),
                resume: resume.filter(|&from| map.clauses.range(from..).next().is_some()),
            });
        }
        Some(Self(clauses))
    }

    /// `None` denies the hop. Otherwise it gives the source address that was set, if any.
    pub fn evaluate(
        &self,
        config: &RoutingConfig,
        gateway: Option<IpAddr>,
        interface: Option<&str>,
    ) -> Option<Option<IpAddr>> {
        let holds = |condition: &Match| match condition {
            Match::NexthopList(family, name) => {
                gateway.is_some_and(|it| list_permits(config, *family, name, it.into()))
            }
            Match::NexthopAddress(address) => gateway == Some(*address),
            Match::Interface(name) => name == "any" || interface == Some(name),
            _ => true,
        };
        let (mut from, mut source) = (0, None);
        for clause in &self.0 {
            if clause.number < from || !clause.conditions.iter().all(holds) {
                continue;
            }
            source = clause.set_source.or(source);
            match (clause.permit, clause.resume) {
                (false, _) => return None,
                (true, None) => return Some(source),
                (true, Some(next)) => from = next,
            }
        }
        None
    }
}
