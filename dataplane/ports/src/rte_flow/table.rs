//! Keeps a device in step with the rules.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use ipnet::IpNet;

use super::installed::Installed;
use super::{Flow, FlowDevice, FlowRequest, FlowTotals, Pattern, Placement, plan};
use crate::PortId;

/// The flows of all ports. `K` names a rule. Dropping it empties the device.
pub struct FlowTable<K, D: FlowDevice> {
    installed: Installed<D>,
    /// The rule of each flow that forwards.
    owners: BTreeMap<Flow, K>,
    /// What a rule's earlier flows had counted when they were removed.
    carried: BTreeMap<(K, PortId), [u64; 2]>,
    placements: BTreeMap<(K, PortId), (Placement<K>, Option<Flow>)>,
}

impl<K: Clone + Ord, D: FlowDevice> FlowTable<K, D> {
    pub fn new(device: D) -> Self {
        Self {
            installed: Installed::new(device),
            owners: BTreeMap::new(),
            carried: BTreeMap::new(),
            placements: BTreeMap::new(),
        }
    }

    /// `requests` are in the order in which they apply, and `local` is the router's addresses.
    /// Returns when to call again, if there is something to retry.
    pub fn sync(
        &mut self,
        requests: &[FlowRequest<K>],
        local: &[IpNet],
        now: Instant,
    ) -> Option<Instant> {
        let exceptions = Pattern::exceptions(local);
        let mut flows = plan::flows(requests);
        let mut wanted = BTreeSet::new();
        for planned in &mut flows {
            let Ok(flow) = *planned else { continue };
            wanted.extend(plan::guards(flow, &exceptions).chain([flow]));
            let mut guards = plan::guards(flow, &exceptions);
            if let Err(message) = guards.try_for_each(|guard| self.installed.add(guard, now)) {
                *planned = Err(Placement::Refused(message));
            }
        }
        let stuck = self.remove_outdated(requests, &flows, now);
        self.add_missing(requests, flows, &stuck, now);
        if stuck.is_empty() {
            let guards = self.installed.flows().filter(|it| it.redirect.is_none());
            for guard in Vec::from_iter(guards.filter(|it| !wanted.contains(it))) {
                // A guard that cannot be removed only costs speed, and the next call tries again.
                let _ = self.installed.remove(guard, now);
            }
        }
        self.installed.forget_refusals_except(&wanted);
        (self.carried).retain(|key, _| self.placements.contains_key(key));
        self.installed.next_retry(now)
    }

    /// Removes a flow before the earlier ones that overlap it. Returns those that the device kept.
    fn remove_outdated(
        &mut self,
        requests: &[FlowRequest<K>],
        flows: &[Result<Flow, Placement<K>>],
        now: Instant,
    ) -> Vec<(Flow, String)> {
        let mut kept = BTreeSet::new();
        for (index, flow) in flows.iter().enumerate() {
            let is_kept = |other: usize| flows[other].as_ref().is_ok_and(|it| kept.contains(it));
            if let Ok(flow) = flow
                && self.owners.get(flow) == Some(&requests[index].rule)
                && plan::earlier(requests, index).all(is_kept)
            {
                kept.insert(*flow);
            }
        }
        let outdated = self.owners.keys().rev().filter(|it| !kept.contains(*it));
        let mut stuck = Vec::new();
        for flow in Vec::from_iter(outdated.copied()) {
            let counted = self.installed.count(&flow).unwrap_or_default();
            if let Err(message) = self.installed.remove(flow, now) {
                stuck.push((flow, message));
            } else if let Some(rule) = self.owners.remove(&flow) {
                let carried = self.carried.entry((rule, flow.port)).or_default();
                *carried = [0, 1].map(|unit| carried[unit] + counted[unit]);
            }
        }
        stuck
    }

    fn add_missing(
        &mut self,
        requests: &[FlowRequest<K>],
        mut flows: Vec<Result<Flow, Placement<K>>>,
        stuck: &[(Flow, String)],
        now: Instant,
    ) {
        self.placements.clear();
        for (index, request) in requests.iter().enumerate() {
            let placed = flows[index].clone().and_then(|flow| {
                if let Some(other) = plan::earlier(requests, index).find(|&it| flows[it].is_err()) {
                    return Err(Placement::Behind(requests[other].rule.clone()));
                }
                let is_in_the_way = |(old, _): &&(Flow, String)| {
                    old.port == flow.port && old.pattern.overlaps(&flow.pattern)
                };
                if let Some((_, message)) = stuck.iter().find(is_in_the_way) {
                    let message = format!("an old flow cannot be removed: {message}");
                    return Err(Placement::Refused(message));
                }
                self.installed.add(flow, now).map_err(Placement::Refused)?;
                self.owners.insert(flow, request.rule.clone());
                Ok(flow)
            });
            let placement = match &placed {
                Ok(flow) => (Placement::Hardware, Some(*flow)),
                Err(placement) => (placement.clone(), None),
            };
            (self.placements).insert((request.rule.clone(), request.port), placement);
            flows[index] = placed;
        }
    }

    /// What the last [`Self::sync`] made of a request.
    pub fn placement(&self, rule: &K, port: PortId) -> Option<&Placement<K>> {
        Some(&self.placements.get(&(rule.clone(), port))?.0)
    }

    /// The packets and bytes that the device has forwarded by a rule, in all its flows so far.
    pub fn count(&mut self, rule: &K, port: PortId) -> [u64; 2] {
        let key = (rule.clone(), port);
        let flow = self.placements.get(&key).and_then(|(_, flow)| *flow);
        let live = flow.and_then(|flow| self.installed.count(&flow));
        let parts = [live, self.carried.get(&key).copied()].map(Option::unwrap_or_default);
        [0, 1].map(|unit| parts[0][unit] + parts[1][unit])
    }

    /// What is in the device, guards included.
    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        self.installed.flows()
    }

    pub fn totals(&self) -> FlowTotals {
        self.installed.totals
    }
}
