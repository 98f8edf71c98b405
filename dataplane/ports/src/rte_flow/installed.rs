//! What a device holds, and what it has refused and so is not asked again for a while.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::{Flow, FlowDevice};

const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Calls to the device since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowTotals {
    pub created: u64,
    pub destroyed: u64,
    pub refused: u64,
    pub failed_removals: u64,
}

struct Refusal {
    message: String,
    pause: Duration,
    until: Instant,
}

pub(super) struct Installed<D: FlowDevice> {
    device: D,
    handles: BTreeMap<Flow, D::Handle>,
    /// To remove a flow that is in `handles`, or to create one that is not.
    refusals: BTreeMap<Flow, Refusal>,
    pub totals: FlowTotals,
}

impl<D: FlowDevice> Installed<D> {
    pub fn new(device: D) -> Self {
        Self {
            device,
            handles: BTreeMap::new(),
            refusals: BTreeMap::new(),
            totals: FlowTotals::default(),
        }
    }

    /// In the order in which they apply.
    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        self.handles.keys().copied()
    }

    pub fn has(&self, flow: &Flow) -> bool {
        self.handles.contains_key(flow)
    }

    pub fn count(&mut self, flow: &Flow) -> Option<[u64; 2]> {
        self.device.count(self.handles.get(flow)?)
    }

    pub fn add(&mut self, flow: Flow, now: Instant) -> Result<(), String> {
        if self.has(&flow) {
            self.refusals.remove(&flow);
            return Ok(());
        }
        self.check_pause(&flow, now)?;
        let created = self.device.create(&flow);
        self.totals.refused += u64::from(created.is_err());
        let handle = self.note(flow, created, now)?;
        self.handles.insert(flow, handle);
        self.totals.created += 1;
        Ok(())
    }

    pub fn remove(&mut self, flow: Flow, now: Instant) -> Result<(), String> {
        self.check_pause(&flow, now)?;
        let Some(handle) = self.handles.get_mut(&flow) else {
            return Ok(());
        };
        let destroyed = self.device.destroy(handle);
        if let Err(message) = &destroyed {
            tracing::error!("the device keeps a flow that is out of date: {message}");
            self.totals.failed_removals += 1;
        }
        self.note(flow, destroyed, now)?;
        self.handles.remove(&flow);
        self.totals.destroyed += 1;
        Ok(())
    }

    fn check_pause(&self, flow: &Flow, now: Instant) -> Result<(), String> {
        let refusal = self.refusals.get(flow).filter(|it| now < it.until);
        refusal.map_or(Ok(()), |it| Err(it.message.clone()))
    }

    fn note<T>(
        &mut self,
        flow: Flow,
        result: Result<T, String>,
        now: Instant,
    ) -> Result<T, String> {
        let last = self.refusals.remove(&flow);
        if let Err(message) = &result {
            let pause = last.map_or(FIRST_PAUSE, |it| LONGEST_PAUSE.min(it.pause * 2));
            let refusal = Refusal {
                message: message.clone(),
                pause,
                until: now + pause,
            };
            self.refusals.insert(flow, refusal);
        }
        result
    }

    pub fn forget_refusals_except(&mut self, wanted: &BTreeSet<Flow>) {
        (self.refusals).retain(|flow, _| wanted.contains(flow) || self.handles.contains_key(flow));
    }

    pub fn next_retry(&self, now: Instant) -> Option<Instant> {
        let ends = self.refusals.values().map(|it| it.until);
        ends.filter(|&until| until > now).min()
    }
}

impl<D: FlowDevice> Drop for Installed<D> {
    fn drop(&mut self) {
        // In reverse order, so that a later flow never gets the packets of an earlier one that is gone.
        for handle in self.handles.values_mut().rev() {
            if let Err(message) = self.device.destroy(handle) {
                tracing::error!("the device keeps a flow: {message}");
            }
        }
    }
}
