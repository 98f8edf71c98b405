//! Counters, and the warnings that go with them.

use std::cell::{Cell, RefCell};
use std::fmt::Display;

use holdfast_service::log::Throttle;

#[derive(Default)]
pub struct Counter(Cell<u64>);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.set(self.0.get() + count);
    }

    pub fn get(&self) -> u64 {
        self.0.get()
    }
}

/// The requests on the control socket and from vtysh.
#[derive(Default)]
pub struct RequestCounters {
    pub total: Counter,
    pub failed: Counter,
}

impl RequestCounters {
    pub fn count(&self, has_failed: bool) {
        self.total.add(1);
        self.failed.add(has_failed.into());
    }
}

/// For a warning that a peer can cause at will.
pub fn warn_throttled(line: impl Display) {
    thread_local!(static THROTTLE: RefCell<Throttle> = RefCell::default());
    THROTTLE.with_borrow_mut(|throttle| throttle.warn(line));
}
