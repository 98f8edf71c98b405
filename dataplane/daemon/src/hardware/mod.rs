//! The stream for hardware agents, as the writer sees it. `docs/hardware.md` has the protocol.
//!
//! After each job the writer turns the tables' journal into events for each reader, and never
//! waits for one: a backlog that outgrows its limit is dropped, and the reader gets a snapshot
//! when it next asks. With no reader there is no journal.

mod backlog;
mod describe;
mod feed;
mod known;
mod marks;
mod reports;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use holdfast_api::Counters;
use holdfast_api::hardware::{MAX_BACKLOG, Mark, Numbered, Subscription, VERSION};
use holdfast_fib::{Fib, Outcome, RouteView};
use holdfast_fpm::TableId;
use tokio::sync::Notify;
use tracing::{info, warn};

use backlog::Backlog;
use feed::Feed;
use marks::Marks;

const MAX_READERS: usize = 8;
const EVENTS_A_JOB: usize = 2048;
/// How long an idle bucket waits for the agent's answer.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Count {
    Resyncs,
    ActivityReports,
    Accepted,
    Vetoed,
    Unanswered,
    Marks,
    OutdatedReports,
    BadReports,
}

const COUNTS: [&str; 8] = [
    "resyncs",
    "activity_reports",
    "accepted",
    "vetoed",
    "unanswered",
    "marks",
    "outdated_reports",
    "bad_reports",
];

struct Reader {
    wants: Subscription,
    /// `None` once it has fallen behind.
    feed: Option<Feed>,
    backlog: Backlog,
    limit: usize,
    wake: Arc<Notify>,
}

impl Reader {
    /// Shows the agent's marks the events that followed `seq`.
    fn note_told(&self, fib: &Fib, marks: &mut Option<Marks>, seq: u64) {
        if let Some(marks) = marks.as_mut().filter(|_| self.wants.marks) {
            self.backlog.after(seq).for_each(|it| marks.told(fib, it));
        }
    }
}

#[derive(Default)]
pub struct Hardware {
    readers: BTreeMap<u64, Reader>,
    last_reader: u64,
    marks: Option<Marks>,
    /// Those of agents that have gone, until the RIB has had its answers.
    abandoned: Vec<Marks>,
    replies: Vec<Outcome>,
    counts: [u64; COUNTS.len()],
}

impl Hardware {
    /// Returns the reader's number. `wake` is notified when it has events.
    pub fn subscribe(
        &mut self,
        fib: &mut Fib,
        wants: Subscription,
        wake: Arc<Notify>,
    ) -> Result<u64, String> {
        if wants.version != VERSION {
            let asked = wants.version;
            return Err(format!(
                "this holdfastd has version {VERSION} of the stream, not {asked}"
            ));
        } else if (wants.vetoes || wants.marks) && !wants.agent {
            return Err("\"vetoes\" and \"marks\" need \"agent\"".into());
        } else if wants.agent && self.has_agent() {
            return Err("another agent is connected".into());
        } else if !wants.agent && self.monitors() == MAX_READERS {
            return Err(format!("{MAX_READERS} monitors are running already"));
        }
        self.follow(fib);
        fib.set_watched(true);
        if wants.agent {
            info!("a hardware agent is connected");
            fib.set_vetting(wants.vetoes.then_some(PATIENCE));
            self.marks = wants.marks.then(Marks::default);
        }
        let mut backlog = Backlog::default();
        let reader = Reader {
            feed: Some(Feed::start(fib, false, &mut backlog)),
            limit: wants.backlog.unwrap_or(MAX_BACKLOG).min(MAX_BACKLOG) as usize,
            wants,
            backlog,
            wake,
        };
        self.last_reader += 1;
        self.readers.insert(self.last_reader, reader);
        Ok(self.last_reader)
    }

    pub fn unsubscribe(&mut self, fib: &mut Fib, id: u64) {
        if self.readers.remove(&id).is_some_and(|it| it.wants.agent) {
            info!("the hardware agent is gone, and its marks with it");
            fib.set_vetting(None);
            self.abandoned.extend(self.marks.take());
        }
    }

    /// Tells the readers what has changed. The tables must be committed.
    pub fn follow(&mut self, fib: &mut Fib) {
        let Some(changes) = fib.take_watched() else {
            return;
        };
        self.counts[Count::Unanswered as usize] += changes.unanswered;
        if let Some(marks) = &mut self.marks {
            marks.follow(fib, &changes);
        }
        for marks in &mut self.abandoned {
            changes.routes.iter().for_each(|(key, _)| marks.forget(key));
        }
        for reader in self.readers.values_mut() {
            let Some(feed) = &mut reader.feed else {
                continue;
            };
            let (out, limit) = (&mut reader.backlog, reader.limit);
            let before = out.last();
            if feed.follow(fib, &changes, out, limit).is_none() {
                warn!("a reader of the stream is over {limit} events behind, and will start again");
                self.counts[Count::Resyncs as usize] += 1;
                out.clear();
                reader.feed = None;
                let marks = self.marks.iter_mut().filter(|_| reader.wants.marks);
                marks.for_each(Marks::forget_buckets);
            } else if reader.wants.vetoes {
                feed.propose(fib, &changes, out);
            }
            if reader.backlog.last() > before {
                reader.note_told(fib, &mut self.marks, before);
                reader.wake.notify_one();
            }
        }
        fib.set_watched(!self.readers.is_empty() || self.is_winding_up());
    }

    /// A reader's next events, or `None` if it must wait to be woken.
    pub fn take(&mut self, fib: &mut Fib, id: u64) -> Option<Vec<Numbered>> {
        self.follow(fib);
        let reader = self.readers.get_mut(&id)?;
        let out = &mut reader.backlog;
        let feed = reader
            .feed
            .get_or_insert_with(|| Feed::start(fib, true, out));
        let mut events = out.take(EVENTS_A_JOB);
        if feed.is_synced() || out.weight() > 0 {
            return Some(events).filter(|it| !it.is_empty());
        }
        let before = out.last();
        feed.step(fib, out);
        reader.note_told(fib, &mut self.marks, before);
        events.extend(reader.backlog.take(usize::MAX));
        Some(events)
    }

    /// What the RIB is to be told now, given what software made of its routes.
    pub fn replies(&mut self, mut outcomes: Vec<Outcome>) -> Vec<Outcome> {
        for marks in &mut self.abandoned {
            outcomes.iter().for_each(|it| marks.forget(&it.key));
        }
        if let Some(marks) = self.abandoned.last_mut()
            && !marks.wind_up(&mut self.replies)
        {
            self.abandoned.pop();
        }
        if let Some(marks) = &mut self.marks {
            // A successor's word counts for more than the default.
            self.replies.retain(|it| marks.agrees_with(it));
            outcomes.iter_mut().for_each(|it| marks.withhold(it));
        }
        if !self.replies.is_empty() {
            outcomes.splice(..0, self.replies.drain(..));
        }
        outcomes
    }

    pub fn is_winding_up(&self) -> bool {
        !self.abandoned.is_empty()
    }

    pub fn has_agent(&self) -> bool {
        self.readers.values().any(|it| it.wants.agent)
    }

    /// The readers other than the agent.
    pub fn monitors(&self) -> usize {
        self.readers.len() - usize::from(self.has_agent())
    }

    pub fn counts(&self) -> Counters {
        COUNTS
            .map(String::from)
            .into_iter()
            .zip(self.counts)
            .collect()
    }

    pub fn route_mark(&self, fib: &Fib, route: &RouteView) -> Option<Mark> {
        let (marks, mut key) = (self.marks.as_ref()?, route.key);
        // It shows in the local table, and acts in its interface's.
        if let Some(own) = route.own.filter(|_| key.table == TableId::LOCAL) {
            key.table = fib.link(own.interface())?.table;
        }
        marks.route(&key)
    }

    pub fn bucket_mark(&self, table: u64, index: u32) -> Option<Mark> {
        self.marks.as_ref()?.bucket(table, index)
    }
}
