//! `nexthop-group` blocks.

use std::time::Duration;

use holdfast_fpm::Resilience;
use holdfast_rib_core::NexthopGroup;

use super::static_route::{read_hop, read_hop_option, read_option, same_hop};
use super::{Editor, Handled, Mode, unsupported};
use crate::error::Parsed;
use crate::words::Words;

/// Linux takes the timers as 32 bits of centiseconds.
const MAX_TIMER_SECONDS: u64 = u32::MAX as u64 / 100;

impl Editor<'_> {
    pub(super) fn group(&mut self, mut words: Words) -> Parsed {
        let name = words.name("a group's name")?;
        if self.no && words.peek().is_none() {
            let found = self.config.routing.nexthop_groups.remove(name).is_some();
            return self.removed(found, "next-hop group");
        }
        self.group_mut(name);
        self.enter(Mode::Group(name.into()), words)
    }

    pub(super) fn in_group(&mut self, name: &str, mut words: Words) -> Handled {
        if words.take_from(1, "nexthop") {
            self.group_hop(name, words)?;
        } else if words.take_from(2, "resilient") {
            self.group_mut(name).resilience = self.setting(words, read_resilience)?;
        } else {
            return self.unsupported(unsupported::GROUP, words);
        }
        Ok(true)
    }

    fn group_hop(&mut self, name: &str, mut words: Words) -> Parsed {
        let mut hop = read_hop(&mut words)?;
        while words.peek().is_some() {
            read_hop_option(read_option(&mut words)?, &mut hop, &mut words)?;
        }
        self.check_hop(&hop)?;
        let no = self.no;
        let hops = &mut self.group_mut(name).hops;
        let before = hops.len();
        hops.retain(|other| !same_hop(other, &hop));
        if no {
            let found = hops.len() < before;
            return self.removed(found, "next hop");
        }
        hops.insert(hop);
        Ok(())
    }

    fn group_mut(&mut self, name: &str) -> &mut NexthopGroup {
        let groups = &mut self.config.routing.nexthop_groups;
        groups.entry(name.into()).or_default()
    }
}

fn read_resilience(words: &mut Words) -> Parsed<Resilience> {
    words.expect("buckets")?;
    let mut resilience = Resilience {
        buckets: Some(words.number("a bucket count", 1..=u16::MAX)?),
        ..Resilience::default()
    };
    while words.peek().is_some() {
        let timer = match words.keyword(&["idle-timer", "unbalanced-timer"])? {
            "idle-timer" => &mut resilience.idle_timer,
            _ => &mut resilience.unbalanced_timer,
        };
        let seconds = words.number("seconds", 0..=MAX_TIMER_SECONDS)?;
        *timer = Some(Duration::from_secs(seconds));
    }
    Ok(resilience)
}
