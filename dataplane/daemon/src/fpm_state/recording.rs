//! Copies of the stream for `holdfast fpm record`. The writer never waits for a recorder.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use holdfast_api::{FpmEvent, FpmEventKind, record};
use parking_lot::Mutex;

pub const MAX_RECORDERS: usize = 4;
/// Enough for a million routes that come faster than the client writes.
const MOST_BYTES: usize = 64 << 20;
const BYTES_A_TURN: usize = 256 << 10;

#[derive(Default)]
pub struct Recorder(Mutex<EventQueue>);

#[derive(Default)]
struct EventQueue {
    events: VecDeque<Arc<FpmEvent>>,
    weight: usize,
    /// The bytes dropped since the queue overflowed. Every event is dropped from then until
    /// [`Recorder::resume`].
    lost: Option<u64>,
}

fn weight(event: &FpmEvent) -> usize {
    size_of::<FpmEvent>() + event.bytes.capacity()
}

fn stamped(mut event: FpmEvent) -> Arc<FpmEvent> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    event.nanoseconds = now.as_nanos() as u64;
    Arc::new(event)
}

impl Recorder {
    pub fn add(&self, event: FpmEvent) {
        self.add_shared(stamped(event));
    }

    fn add_shared(&self, event: Arc<FpmEvent>) {
        let backlog = &mut *self.0.lock();
        if backlog.lost.is_some() || backlog.weight + weight(&event) > MOST_BYTES {
            *backlog.lost.get_or_insert(0) += event.bytes.len() as u64;
        } else {
            backlog.weight += weight(&event);
            backlog.events.push_back(event);
        }
    }

    pub fn take(&self) -> Vec<Arc<FpmEvent>> {
        let (backlog, mut events, mut taken) = (&mut *self.0.lock(), Vec::new(), 0);
        while taken < BYTES_A_TURN
            && let Some(event) = backlog.events.pop_front()
        {
            taken += weight(&event);
            events.push(event);
        }
        backlog.weight -= taken;
        events
    }

    /// After an overflow, once the queue is empty: records a gap, and takes events again. Returns
    /// whether it did.
    pub fn resume(&self) -> bool {
        let mut backlog = self.0.lock();
        let is_empty = backlog.events.is_empty();
        let Some(count) = backlog.lost.take_if(|_| is_empty) else {
            return false;
        };
        drop(backlog);
        let kind = FpmEventKind::Gap;
        self.add(record!(FpmEvent { kind, count }));
        true
    }
}

#[derive(Default)]
pub struct Recorders(Vec<Weak<Recorder>>);

impl Recorders {
    /// `None` if there are too many.
    pub fn start(&mut self) -> Option<Arc<Recorder>> {
        self.0.retain(|recorder| recorder.strong_count() > 0);
        (self.0.len() < MAX_RECORDERS).then(|| {
            let new = Arc::default();
            self.0.push(Arc::downgrade(&new));
            new
        })
    }

    pub fn offer(&mut self, event: FpmEvent) {
        self.0.retain(|recorder| recorder.strong_count() > 0);
        if !self.0.is_empty() {
            let event = stamped(event);
            for recorder in self.0.iter().filter_map(Weak::upgrade) {
                recorder.add_shared(Arc::clone(&event));
            }
        }
    }
}
