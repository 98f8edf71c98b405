//! Route churn: half path changes, a quarter withdrawals and a quarter re-announcements.
//!
//! Prefixes are chosen uniformly from both families, so no two updates are likely to share a part
//! of the trie. Every update changes the table.

use std::collections::VecDeque;

use holdfast_fpm::{Message, RouteKey};
use ipnet::IpNet;
use rand::Rng;

use super::Table;
use super::network::{GROUPS, route_message};

/// How many prefixes stay withdrawn, so that a withdrawal and its undoing never share a batch.
const WITHDRAWN: usize = 1000;

#[derive(Clone, Copy, Debug)]
pub struct Update {
    pub prefix: IpNet,
    /// `None` withdraws the prefix.
    pub group: Option<usize>,
}

impl Update {
    pub fn message(&self) -> Message {
        match self.group {
            Some(group) => route_message((self.prefix, group)),
            None => Message::DeleteRoute(RouteKey::main(self.prefix)),
        }
    }
}

pub fn script(table: &Table, count: usize, random: &mut impl Rng) -> Vec<Update> {
    let mut announced: Vec<_> = table.routes().collect();
    let mut withdrawn = VecDeque::new();
    let backlog = WITHDRAWN.min(announced.len() / 2);
    let mut next = || {
        let chosen = random.random_range(0..announced.len());
        let (prefix, group) = if random.random() {
            let (prefix, group) = &mut announced[chosen];
            *group = (*group + random.random_range(1..GROUPS)) % GROUPS;
            (*prefix, Some(*group))
        } else if withdrawn.len() >= backlog
            && let Some((prefix, group)) = withdrawn.pop_front()
        {
            announced.push((prefix, group));
            (prefix, Some(group))
        } else {
            let route = announced.swap_remove(chosen);
            withdrawn.push_back(route);
            (route.0, None)
        };
        Update { prefix, group }
    };
    (0..count).map(|_| next()).collect()
}

#[cfg(test)]
mod tests {
    use foldhash::HashMap;

    use super::*;
    use crate::workload::{network, seeded};

    #[test]
    fn every_update_changes_the_table_in_the_stated_mix() {
        let table = Table {
            ipv4: network::sink_prefixes(),
            ipv6: Vec::new(),
        };
        let mut state: HashMap<_, _> = table
            .routes()
            .map(|(it, group)| (it, Some(group)))
            .collect();
        let mut percent = [0.0_f64; 3];
        for update in script(&table, 100_000, &mut seeded(1, "updates")) {
            let before = state.insert(update.prefix, update.group).unwrap();
            assert_ne!(before, update.group);
            percent[usize::from(before.is_none()) + 2 * usize::from(update.group.is_none())] +=
                0.001;
        }
        for (found, stated) in percent.into_iter().zip([50.0, 25.0, 25.0]) {
            assert!((found - stated).abs() < 1.5, "{percent:?}");
        }
    }
}
