//! `route-map` blocks.

use std::mem::discriminant;

use holdfast_fpm::Family;
use holdfast_rib_core::{Clause, Match, Source, default_prefix};

use super::{Editor, Handled, Mode, family_of, unsupported};
use crate::error::Parsed;
use crate::words::{Words, ip_word, max_length};

impl Editor<'_> {
    pub(super) fn route_map(&mut self, mut words: Words) -> Parsed {
        let name = words.name("a route map's name")?;
        if self.no && words.peek().is_none() {
            return self.remove_clauses(name, None);
        }
        if words.take("optimization") {
            return words.end();
        }
        let permit = words.keyword(&["permit", "deny"])? == "permit";
        let sequence = words.number("a sequence number", 1..=u16::MAX)?;
        if self.no && words.peek().is_none() {
            return self.remove_clauses(name, Some(sequence));
        }
        self.clause_mut(name, sequence).permit = permit;
        self.enter(Mode::RouteMap(name.into(), sequence), words)
    }

    fn remove_clauses(&mut self, name: &str, only: Option<u16>) -> Parsed {
        let doomed = |sequence| only.is_none_or(|only| only == sequence);
        let conditions = &mut self.config.foreign_conditions;
        conditions.retain(|(map, sequence, _)| map != name || !doomed(*sequence));
        let maps = &mut self.config.routing.route_maps;
        let mut map = maps.remove(name).unwrap_or_default();
        let before = map.clauses.len();
        map.clauses.retain(|&sequence, _| !doomed(sequence));
        let found = map.clauses.len() < before;
        if !map.clauses.is_empty() {
            maps.insert(name.into(), map);
        }
        self.removed(found, "route map or clause")
    }

    pub(super) fn in_route_map(&mut self, name: &str, sequence: u16, line: Words) -> Handled {
        let mut words = line;
        if unsupported::find(unsupported::CONDITIONS, words).is_some() {
            self.foreign_condition(name, sequence, line.joined());
        } else if self.unsupported(unsupported::ROUTE_MAP, words)? {
            return Ok(true);
        } else if words.take_from(3, "description") {
            self.clause_mut(name, sequence).description = self.description(words)?;
        } else if words.take_from(2, "match") {
            self.condition(name, sequence, words)?;
        } else if words.take_from(2, "set") {
            words.expect("src")?;
            let source = self.setting(words, Words::any_address)?;
            if source.is_some_and(|it| it.is_unspecified() || it.is_multicast()) {
                return Err("that cannot be a source address".into());
            }
            self.clause_mut(name, sequence).set_source = source;
        } else if words.take_from(2, "on-match") {
            self.clause_mut(name, sequence).on_match =
                self.setting(words, |words| match words.keyword(&["next", "goto"])? {
                    "goto" if !self.no || words.peek().is_some() => read_later(sequence, words),
                    _ => Ok(None),
                })?;
        } else if words.take_from(4, "continue") {
            self.clause_mut(name, sequence).on_match =
                self.setting(words, |words| match words.peek() {
                    Some(_) => read_later(sequence, words),
                    None => Ok(None),
                })?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// A clause has one condition of each kind, so the `no` form needs no value.
    fn condition(&mut self, name: &str, sequence: u16, mut words: Words) -> Parsed {
        let text = format!("match {}", words.joined());
        let Some(mut condition) = read_kind(&mut words)? else {
            self.foreign_condition(name, sequence, text);
            return Ok(());
        };
        let given = self.setting(words, |words| read_value(&mut condition, words))?;
        let matches = &mut self.clause_mut(name, sequence).matches;
        matches.retain(|other| !same_kind(other, &condition));
        matches.extend(given.map(|()| condition));
        Ok(())
    }

    fn foreign_condition(&mut self, name: &str, sequence: u16, text: String) {
        let conditions = &mut self.config.foreign_conditions;
        if self.no {
            conditions.retain(|(map, number, line)| {
                map != name || *number != sequence || !Words::new(line).take(&text)
            });
        } else {
            let condition = (name.to_owned(), sequence, text);
            conditions.insert(condition.clone());
            self.condition_lines.insert(condition, self.line);
        }
    }

    /// Runs last, since a map and its use may come in either order.
    pub(super) fn check_protocol_maps(&mut self) -> Parsed {
        let vrfs = self.config.routing.vrfs.values();
        for (&(family, _), name) in vrfs.flat_map(|vrf| &vrf.protocol_maps) {
            let mut conditions = self.config.foreign_conditions.iter();
            if let Some(condition @ (_, sequence, text)) = conditions.find(|it| it.0 == *name) {
                self.line = *self.condition_lines.get(condition).unwrap_or(&self.line);
                let ip = ip_word(family);
                return Err(format!(
                    "`{text}` in route-map {name} {sequence} is not supported, \
                     and `{ip} protocol` uses that map"
                )
                .into());
            }
        }
        Ok(())
    }

    fn clause_mut(&mut self, name: &str, sequence: u16) -> &mut Clause {
        let map = self.config.routing.route_maps.entry(name.into());
        map.or_default().clauses.entry(sequence).or_default()
    }
}

fn read_later(sequence: u16, words: &mut Words) -> Parsed<Option<u16>> {
    match words.number("a sequence number", 1..=u16::MAX)? {
        target if target > sequence => Ok(Some(target)),
        _ => Err("a route map can only jump forwards".into()),
    }
}

/// A condition whose value is yet to be read, or `None` for one that the RIB cannot evaluate.
fn read_kind(words: &mut Words) -> Parsed<Option<Match>> {
    let family = match words.keyword(&["ip", "ipv6", "tag", "source-protocol", "interface"])? {
        "tag" => return Ok(Some(Match::Tag(0))),
        "source-protocol" => return Ok(Some(Match::SourceProtocol(Source::Kernel))),
        "interface" => return Ok(Some(Match::Interface(String::new()))),
        ip => family_of(ip),
    };
    let subject = words.keyword(&["address", "next-hop"])?;
    // Any other word here names an access list.
    Ok(if words.take_from("prefix-li".len(), "prefix-list") {
        Some(match subject {
            "address" => Match::PrefixList(family, String::new()),
            _ => Match::NexthopList(family, String::new()),
        })
    } else if subject == "address" && words.take_from("prefix-le".len(), "prefix-len") {
        Some(Match::PrefixLength(family, 0))
    } else if subject == "next-hop" && words.take("address") {
        Some(Match::NexthopAddress(default_prefix(family).addr()))
    } else {
        None
    })
}

fn read_value(condition: &mut Match, words: &mut Words) -> Parsed {
    match condition {
        Match::PrefixList(_, name) | Match::NexthopList(_, name) => {
            *name = words.name("a prefix list's name")?.into();
        }
        Match::PrefixLength(family, length) => {
            *length = words.number("a length", 0..=max_length(*family))?;
        }
        Match::Tag(_) if words.take("untagged") => {}
        Match::Tag(tag) => *tag = words.number("a tag", 0..=u32::MAX)?,
        Match::SourceProtocol(source) => *source = words.choice(Source::ALL, Source::name)?,
        Match::NexthopAddress(address) => *address = words.address(Family::of(*address))?,
        Match::Interface(name) => *name = words.interface()?.into(),
    }
    Ok(())
}

fn same_kind(one: &Match, other: &Match) -> bool {
    let family = |condition: &Match| match condition {
        Match::PrefixList(family, _)
        | Match::PrefixLength(family, _)
        | Match::NexthopList(family, _) => Some(*family),
        Match::NexthopAddress(address) => Some(Family::of(*address)),
        Match::Tag(_) | Match::SourceProtocol(_) | Match::Interface(_) => None,
    };
    discriminant(one) == discriminant(other) && family(one) == family(other)
}
