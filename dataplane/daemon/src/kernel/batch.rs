//! Gives the writer Linux's changes in batches, so that each bucket table settles once for a batch.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use holdfast_fib::saved::InterfaceNames;
use holdfast_fib::{Fib, Interface, Neighbour, NeighbourKey, OwnRoute};
use holdfast_fpm::{IfIndex, RouteKey};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::writer::Writer;

/// Neighbours that die together fail on timers of their own, some milliseconds apart.
const FAILURE_DELAY: Duration = Duration::from_millis(20);

pub enum Update {
    Names(InterfaceNames),
    Link(IfIndex, Option<Interface>),
    Neighbour(NeighbourKey, Option<Neighbour>),
    OwnRoute(RouteKey, Option<OwnRoute>),
}

impl Update {
    fn is_failure(&self) -> bool {
        matches!(self, Self::Neighbour(_, Some(Neighbour::Failed)))
    }

    fn apply(self, fib: &mut Fib) {
        match self {
            Self::Names(names) => fib.set_interface_names(names),
            Self::Link(index, link) => fib.set_interface(index, link),
            Self::Neighbour(key, neighbour) => fib.set_neighbour(key, neighbour),
            Self::OwnRoute(key, route) => fib.set_own_route(key, route),
        }
    }
}

#[derive(Default)]
struct Waiting {
    updates: Vec<Update>,
    /// A job in the writer's queue will take all that is here by then.
    has_job: bool,
}

pub struct Batcher {
    writer: Writer,
    waiting: Arc<Mutex<Waiting>>,
    delayed: Notify,
}

impl Batcher {
    pub fn new(writer: Writer) -> Self {
        Self {
            writer,
            waiting: Arc::default(),
            delayed: Notify::new(),
        }
    }

    /// Failures of neighbours wait a moment for more. Anything else goes at once, and takes them along.
    pub fn add(&self, updates: Vec<Update>) {
        if updates.is_empty() {
            return;
        }
        let may_wait = updates.iter().all(Update::is_failure);
        self.waiting.lock().updates.extend(updates);
        match may_wait {
            true => self.delayed.notify_one(),
            false => self.flush(),
        }
    }

    /// Any later job finds all the updates so far in the tables.
    pub fn flush(&self) {
        let mut waiting = self.waiting.lock();
        if waiting.has_job || waiting.updates.is_empty() {
            return;
        }
        waiting.has_job = true;
        let waiting = Arc::clone(&self.waiting);
        self.writer.run(move |tables| {
            let updates = take(&mut *waiting.lock()).updates;
            (tables.fib).together(|fib| updates.into_iter().for_each(|it| it.apply(fib)));
        });
    }

    /// It never returns.
    pub async fn flush_delayed(&self) {
        loop {
            self.delayed.notified().await;
            sleep(FAILURE_DELAY).await;
            self.flush();
        }
    }
}
