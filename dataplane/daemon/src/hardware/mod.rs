//! The stream for hardware agents, as the writer sees it. `docs/hardware.md` has the protocol.
//!
//! After each job the writer turns the tables' journal into events for each subscriber, and never
//! waits for one: a backlog that outgrows its limit is dropped, and the subscriber gets a snapshot
//! when it next asks. With no subscriber there is no journal.

mod backlog;
mod describe;
mod feed;
mod marks;
mod reports;
mod sent;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use holdfast_api::Counters;
use holdfast_api::hardware::{
    MAX_BACKLOG, Mark, Numbered, Subscription, TRAPPING_VERSION, VERSION,
};
use holdfast_fib::{Destination, Fib, Outcome, RouteView};
use holdfast_fpm::TableId;
use strum::{EnumCount, VariantNames};
use tokio::sync::Notify;
use tracing::{info, warn};

use backlog::Backlog;
pub use describe::route_kind;
use feed::Feed;
use marks::Marks;

const MAX_MONITORS: usize = 8;
const EVENTS_A_JOB: usize = 2048;
/// How long the move of an idle bucket waits for the agent's answer.
const VETO_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, EnumCount, VariantNames)]
#[strum(serialize_all = "snake_case")]
enum Counter {
    Resyncs,
    ActivityReports,
    Accepted,
    Vetoed,
    Unanswered,
    Marks,
    OutdatedReports,
    BadReports,
}

struct Subscriber {
    wants: Subscription,
    /// `None` once it has fallen behind.
    feed: Option<Feed>,
    backlog: Backlog,
    limit: usize,
    wake: Arc<Notify>,
}

impl Subscriber {
    /// Tells `marks` which versions the agent was sent in the events after `seq`.
    fn note_sent(&self, fib: &Fib, marks: &mut Option<Marks>, seq: u64) {
        if let Some(marks) = marks.as_mut().filter(|_| self.wants.marks) {
            self.backlog.after(seq).for_each(|it| marks.sent(fib, it));
        }
    }
}

#[derive(Default)]
pub struct Hardware {
    subscribers: BTreeMap<u64, Subscriber>,
    last_subscriber: u64,
    marks: Option<Marks>,
    /// Of agents that have gone. They stay until each of their routes has had its offload reply.
    orphaned_marks: Vec<Marks>,
    replies: Vec<Outcome>,
    counts: [u64; Counter::COUNT],
}

impl Hardware {
    /// Returns the subscriber's number. `wake` is notified when it has events.
    pub fn subscribe(
        &mut self,
        fib: &mut Fib,
        wants: Subscription,
        wake: Arc<Notify>,
    ) -> Result<u64, String> {
        if !(VERSION..=TRAPPING_VERSION).contains(&wants.version) {
            let asked = wants.version;
            return Err(format!(
                "this holdfastd has versions {VERSION} to {TRAPPING_VERSION} of the stream, not {asked}"
            ));
        } else if (wants.vetoes || wants.marks) && !wants.agent {
            return Err("\"vetoes\" and \"marks\" need \"agent\"".into());
        } else if wants.agent && self.has_agent() {
            return Err("another agent is connected".into());
        } else if !wants.agent && self.monitors() == MAX_MONITORS {
            return Err(format!("{MAX_MONITORS} monitors are running already"));
        }
        self.follow(fib);
        fib.set_watched(true);
        if wants.agent {
            info!("a hardware agent is connected");
            fib.set_vetting(wants.vetoes.then_some(VETO_TIMEOUT));
            self.marks = wants.marks.then(Marks::default);
        }
        let mut backlog = Backlog::default();
        let subscriber = Subscriber {
            feed: Some(Feed::start(fib, wants.version, false, &mut backlog)),
            limit: wants.backlog.unwrap_or(MAX_BACKLOG).min(MAX_BACKLOG) as usize,
            wants,
            backlog,
            wake,
        };
        self.last_subscriber += 1;
        self.subscribers.insert(self.last_subscriber, subscriber);
        Ok(self.last_subscriber)
    }

    pub fn unsubscribe(&mut self, fib: &mut Fib, id: u64) {
        if self
            .subscribers
            .remove(&id)
            .is_some_and(|it| it.wants.agent)
        {
            info!("the hardware agent is gone, and its marks with it");
            fib.set_vetting(None);
            self.orphaned_marks.extend(self.marks.take());
        }
    }

    /// Tells the subscribers what has changed. The tables must be committed.
    pub fn follow(&mut self, fib: &mut Fib) {
        let Some(changes) = fib.take_watched() else {
            return;
        };
        self.counts[Counter::Unanswered as usize] += changes.unanswered;
        if let Some(marks) = &mut self.marks {
            marks.follow(fib, &changes);
        }
        for marks in &mut self.orphaned_marks {
            changes.routes.iter().for_each(|(key, _)| marks.forget(key));
        }
        for subscriber in self.subscribers.values_mut() {
            let Some(feed) = &mut subscriber.feed else {
                continue;
            };
            let (out, limit) = (&mut subscriber.backlog, subscriber.limit);
            let before = out.last();
            if feed.follow(fib, &changes, out, limit).is_none() {
                warn!("a reader of the stream is over {limit} events behind, and will start again");
                self.counts[Counter::Resyncs as usize] += 1;
                out.clear();
                subscriber.feed = None;
                let marks = self.marks.iter_mut().filter(|_| subscriber.wants.marks);
                marks.for_each(Marks::forget_buckets);
            } else if subscriber.wants.vetoes {
                feed.propose(fib, &changes, out);
            }
            if subscriber.backlog.last() > before {
                subscriber.note_sent(fib, &mut self.marks, before);
                subscriber.wake.notify_one();
            }
        }
        fib.set_watched(!self.subscribers.is_empty() || self.is_flushing());
    }

    /// A subscriber's next events, or `None` if it must wait to be woken.
    pub fn take(&mut self, fib: &mut Fib, id: u64) -> Option<Vec<Numbered>> {
        self.follow(fib);
        let subscriber = self.subscribers.get_mut(&id)?;
        let out = &mut subscriber.backlog;
        let feed = subscriber
            .feed
            .get_or_insert_with(|| Feed::start(fib, subscriber.wants.version, true, out));
        let mut events = out.take(EVENTS_A_JOB);
        if feed.is_synced() || out.weight() > 0 {
            return Some(events).filter(|it| !it.is_empty());
        }
        let before = out.last();
        feed.step(fib, out);
        subscriber.note_sent(fib, &mut self.marks, before);
        events.extend(subscriber.backlog.take(usize::MAX));
        Some(events)
    }

    /// The offload replies that are due, given the software tables' outcomes.
    pub fn replies(&mut self, mut outcomes: Vec<Outcome>) -> Vec<Outcome> {
        for marks in &mut self.orphaned_marks {
            outcomes.iter().for_each(|it| marks.forget(&it.key.into()));
        }
        if let Some(marks) = self.orphaned_marks.last_mut()
            && !marks.flush_step(&mut self.replies)
        {
            self.orphaned_marks.pop();
        }
        if let Some(marks) = &mut self.marks {
            // A new agent's mark overrides the default reply for its predecessor's routes.
            self.replies.retain(|it| marks.allows(it));
            outcomes.iter_mut().for_each(|it| marks.withhold(it));
        }
        if !self.replies.is_empty() {
            outcomes.splice(..0, self.replies.drain(..));
        }
        outcomes
    }

    pub fn is_flushing(&self) -> bool {
        !self.orphaned_marks.is_empty()
    }

    pub fn has_agent(&self) -> bool {
        self.subscribers.values().any(|it| it.wants.agent)
    }

    /// The subscribers other than the agent.
    pub fn monitors(&self) -> usize {
        self.subscribers.len() - usize::from(self.has_agent())
    }

    pub fn counts(&self) -> Counters {
        let names = Counter::VARIANTS.iter().map(|&name| name.into());
        names.zip(self.counts).collect()
    }

    pub fn route_mark(&self, fib: &Fib, route: &RouteView) -> Option<Mark> {
        let mut key = route.key;
        // An own address is listed in the local table, but the agent knows it by its interface's.
        if let Some(own) = route.own.filter(|_| key.table == TableId::LOCAL) {
            key.table = fib.interfaces().get(own.interface())?.table;
        }
        self.mark(key.into())
    }

    pub fn mark(&self, to: Destination) -> Option<Mark> {
        self.marks.as_ref()?.route(&to)
    }

    pub fn bucket_mark(&self, table: u64, index: u32) -> Option<Mark> {
        self.marks.as_ref()?.bucket(table, index)
    }
}
