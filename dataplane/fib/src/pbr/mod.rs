//! Policy-based routing: the rules that choose the table in which a packet is looked up.

mod tuples;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use foldhash::HashMap;
use holdfast_fpm::{IfIndex, PolicyRule};

use crate::Refusal;
use crate::classifier::Match;
use crate::interface::InterfaceNames;
use crate::shared::{Garbage, Store};
use crate::table_indices::TableIndices;
use tuples::{Filing, Tuples};

const MAX_RULES: usize = 4096;
/// Between the orders of rules of one priority, so that later ones fit in between.
const ORDER_STEP: u32 = u32::MAX / (4 * MAX_RULES as u32);
const FIRST_ORDER: u32 = u32::MAX / 2;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RuleView<'a> {
    pub rule: &'a PolicyRule,
    /// It names an interface that is not there.
    pub detached: bool,
    pub stale: bool,
    /// What the workers have routed by it.
    pub packets: u64,
    pub bytes: u64,
}

struct RuleState {
    /// Its place among the rules of its priority.
    order: u32,
    counter: u32,
    /// `None` while the workers do not have it.
    slot: Option<u32>,
    stale: bool,
}

#[derive(Default)]
pub(crate) struct PolicyRules {
    all: BTreeMap<PolicyRule, RuleState>,
    pub names: InterfaceNames,
    /// Counts the changes to the rules and to their interfaces.
    pub revision: u64,
    /// The rules that need a new slot, and those that are deleted, until the next publication.
    outdated: BTreeSet<PolicyRule>,
    deleted: Vec<(PolicyRule, RuleState)>,
    /// By family.
    tuples: [Tuples; 2],
    /// By slot, the rules that are in a chain, each with its bits of the interface filter.
    linked: HashMap<u32, (Filing, u64)>,
    /// How many of them have each pattern of those bits.
    interface_bits: BTreeMap<u64, usize>,
}

/// `None` if the rule names an interface that is not there.
fn input_of(names: &InterfaceNames, rule: &PolicyRule) -> Option<Option<IfIndex>> {
    let Some(wanted) = &rule.input else {
        return Some(None);
    };
    let (&index, _) = names.iter().find(|&(_, name)| name == wanted)?;
    Some(Some(index))
}

impl PolicyRules {
    pub fn list(&self) -> Vec<PolicyRule> {
        self.all.keys().cloned().collect()
    }

    pub fn views<'a>(&'a self, store: &'a Store) -> impl Iterator<Item = RuleView<'a>> {
        self.all.iter().map(|(rule, state)| {
            let [packets, bytes] = store.rule_counts(state.counter);
            RuleView {
                rule,
                detached: input_of(&self.names, rule).is_none(),
                stale: state.stale,
                packets,
                bytes,
            }
        })
    }

    pub fn set_names(&mut self, names: InterfaceNames) {
        if names != self.names {
            let has_moved = |it: &&PolicyRule| input_of(&names, it) != input_of(&self.names, it);
            self.outdated
                .extend(self.all.keys().filter(has_moved).cloned());
            (self.names, self.revision) = (names, self.revision + 1);
        }
    }

    pub fn add(
        &mut self,
        store: &mut Store,
        tables: &mut TableIndices,
        rule: &PolicyRule,
    ) -> Result<(), Refusal> {
        if let Some(state) = self.all.get_mut(rule) {
            state.stale = false;
            return Ok(());
        }
        if !tables.has_room_for(store, rule.table) {
            return Err(Refusal::ROUTING_TABLES_FULL);
        }
        let counter = (self.all.len() < MAX_RULES).then(|| store.rule_counters.take());
        let counter = counter.flatten().ok_or(Refusal::Full("policy rule"))?;
        tables.acquire(store, rule.table);
        let order = self.free_order(rule);
        let state = RuleState {
            order: order.unwrap_or_default(),
            counter,
            slot: None,
            stale: false,
        };
        self.all.insert(rule.clone(), state);
        self.outdated.insert(rule.clone());
        if order.is_none() {
            self.space_out(rule.priority);
        }
        self.revision += 1;
        Ok(())
    }

    /// An order between those of the rule's neighbours, if there is one.
    fn free_order(&self, rule: &PolicyRule) -> Option<u32> {
        let order = |(other, state): (&PolicyRule, &RuleState)| {
            (other.priority == rule.priority).then_some(state.order)
        };
        let before = self.all.range(..rule).next_back().and_then(order);
        let mut later = self.all.range::<PolicyRule, _>((Excluded(rule), Unbounded));
        match (before, later.next().and_then(order)) {
            (None, None) => Some(FIRST_ORDER),
            (Some(before), None) => before.checked_add(ORDER_STEP).filter(|&it| it < u32::MAX),
            (None, Some(after)) => after.checked_sub(ORDER_STEP).filter(|&it| it > 0),
            (Some(before), Some(after)) => Some(before.midpoint(after)).filter(|&it| it > before),
        }
    }

    fn space_out(&mut self, priority: u32) {
        let peers = self
            .all
            .iter_mut()
            .filter(|(it, _)| it.priority == priority);
        for ((rule, state), position) in peers.zip(0..) {
            state.order = FIRST_ORDER + position * ORDER_STEP;
            self.outdated.insert(rule.clone());
        }
    }

    pub fn delete(&mut self, rule: &PolicyRule) {
        if let Some(deleted) = self.all.remove_entry(rule) {
            self.outdated.remove(rule);
            self.deleted.push(deleted);
            self.revision += 1;
        }
    }

    pub fn mark_stale(&mut self) {
        self.all.values_mut().for_each(|state| state.stale = true);
    }

    pub fn delete_stale(&mut self) {
        let stale = self.all.iter().filter(|(_, state)| state.stale);
        for rule in Vec::from_iter(stale.map(|(rule, _)| rule.clone())) {
            self.delete(&rule);
        }
    }

    /// Shows the workers every change at once. If a stalled worker holds the slots that this needs,
    /// they all wait for a later call.
    pub fn publish(&mut self, store: &mut Store, tables: &mut TableIndices) {
        let ended = std::mem::take(&mut store.ended_rules);
        let is_unchanged = self.outdated.is_empty() && self.deleted.is_empty();
        for &slot in &ended {
            self.unlink(store, slot);
        }
        if is_unchanged || store.rules.available() < self.outdated.len() {
            if !ended.is_empty() {
                self.publish_in_use(store);
            }
            return;
        }
        let end = |store: &mut Store, slot: Option<u32>| {
            if let Some(slot) = slot {
                store.shared.classifier.end(slot);
                store.retire(Garbage::EndedRule(slot));
            }
        };
        for (rule, state) in std::mem::take(&mut self.deleted) {
            end(store, state.slot);
            store.retire(Garbage::RuleCounter(state.counter));
            tables.release(rule.table);
        }
        for rule in std::mem::take(&mut self.outdated) {
            let state = &self.all[&rule];
            end(store, state.slot);
            let to = Match {
                rank: u64::from(rule.priority) << 32 | u64::from(state.order),
                table: tables.get(rule.table).0,
                counter: state.counter,
            };
            let slot = input_of(&self.names, &rule).map(|input| self.link(store, &rule, input, to));
            self.all.entry(rule).and_modify(|state| state.slot = slot);
        }
        self.publish_in_use(store);
        store.shared.classifier.publish();
    }

    fn link(
        &mut self,
        store: &mut Store,
        rule: &PolicyRule,
        input: Option<IfIndex>,
        to: Match,
    ) -> u32 {
        let slot = store.rules.take().expect("there is one for each");
        let shared = &store.shared.classifier;
        let filing = self.tuples[rule.family as usize].file(shared, rule, input);
        let compiled = tuples::compile(rule, input, 1);
        shared.insert(slot, (rule.family, filing.hash), &compiled, to);
        let bits = input.map_or(u64::MAX, |index| 1 << (index.0 % 64));
        *self.interface_bits.entry(bits).or_default() += 1;
        self.linked.insert(slot, (filing, bits));
        slot
    }

    fn unlink(&mut self, store: &mut Store, slot: u32) {
        let (filing, bits) = self.linked.remove(&slot).expect("it was linked");
        (store.shared.classifier).unlink(slot, (filing.family, filing.hash));
        store.retire(Garbage::Rule(slot));
        self.tuples[filing.family as usize].remove(filing);
        *self.interface_bits.entry(bits).or_default() -= 1;
    }

    fn publish_in_use(&self, store: &Store) {
        let in_use = self.interface_bits.iter().filter(|&(_, &rules)| rules > 0);
        let interfaces = in_use.fold(0, |all, (bits, _)| all | bits);
        let tuples = self.tuples.each_ref().map(Tuples::bits);
        store.shared.classifier.set_in_use(tuples, interfaces);
    }
}
