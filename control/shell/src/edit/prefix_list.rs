//! `ip prefix-list` and `ipv6 prefix-list`.

use holdfast_fpm::Family;
use holdfast_rib_core::{PrefixList, PrefixRule};

use super::Editor;
use crate::error::Parsed;
use crate::words::{Words, max_length};

const SEQUENCE_STEP: u32 = 5;

impl Editor<'_> {
    pub(super) fn prefix_list(&mut self, family: Family, mut words: Words) -> Parsed {
        let key = (family, words.name("a prefix list's name")?.to_owned());
        let lists = &mut self.config.routing.prefix_lists;
        if self.no && words.peek().is_none() {
            let found = lists.remove(&key).is_some();
            return self.removed(found, "prefix list");
        }
        let mut list = lists.remove(&key).unwrap_or_default();
        if words.take_from(3, "description") {
            list.description = self.description(words)?;
        } else {
            self.prefix_rule(family, &mut list, words)?;
        }
        // As in FRR a list goes with its last line, for an empty one would permit everything.
        if list != PrefixList::default() {
            self.config.routing.prefix_lists.insert(key, list);
        }
        Ok(())
    }

    fn prefix_rule(&mut self, family: Family, list: &mut PrefixList, mut words: Words) -> Parsed {
        let number = |words: &mut Words| words.number("a sequence number", 1..=u32::MAX);
        let sequence = words.after(1, "seq", number)?;
        let rule = match self.no && words.peek().is_none() {
            true => None,
            false => Some(read_rule(family, words)?),
        };
        let entries = &mut list.entries;
        match (rule.filter(|_| !self.no), sequence) {
            (None, _) => {
                let before = entries.len();
                entries.retain(|&number, entry| {
                    sequence.is_some_and(|it| it != number) || rule.is_some_and(|it| it != *entry)
                });
                self.removed(entries.len() < before, "entry")?;
            }
            (Some(rule), Some(sequence)) => drop(entries.insert(sequence, rule)),
            // A repeat changes no verdict, so a file of any length is spared the search for one.
            (Some(rule), None) if self.file.is_none() && entries.values().any(|it| *it == rule) => {
            }
            (Some(rule), None) => {
                let last = entries.last_key_value().map_or(0, |(&last, _)| last);
                let next = (last - last % SEQUENCE_STEP).checked_add(SEQUENCE_STEP);
                entries.insert(next.ok_or("no sequence number is left")?, rule);
            }
        }
        Ok(())
    }
}

fn read_rule(family: Family, mut words: Words) -> Parsed<PrefixRule> {
    let mut rule = PrefixRule {
        permit: words.keyword(&["permit", "deny"])? == "permit",
        prefix: None,
        ge: None,
        le: None,
    };
    if words.take_from(1, "any") {
        return words.end().map(|()| rule);
    }
    let prefix = words.prefix(family)?.trunc();
    rule.prefix = Some(prefix);
    while words.peek().is_some() {
        let bound = match words.keyword(&["ge", "le"])? {
            "ge" => &mut rule.ge,
            _ => &mut rule.le,
        };
        *bound = Some(words.number("a length", prefix.prefix_len()..=max_length(family))?);
    }
    if rule.ge.zip(rule.le).is_some_and(|(ge, le)| ge > le) {
        return Err("`ge` is greater than `le`".into());
    }
    Ok(rule)
}
