//! The FPM counters. The main thread counts what it reads, and the writer what it applies.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use holdfast_api::{FpmReport, FpmStats, record};
use holdfast_fpm::DecodeError;

use crate::fpm_state::REPLY_KINDS;
use crate::writer::{Tables, Writer};

pub const MESSAGE_KINDS: [&str; 9] = [
    "new_route",
    "delete_route",
    "new_nexthop",
    "delete_nexthop",
    "end_of_copy",
    "new_label_route",
    "delete_label_route",
    "new_rule",
    "delete_rule",
];
pub const BAD_FRAMING: &str = "framing";
pub const CUT_OFF: &str = "cut_off";
pub const NOT_ALLOWED: &str = "not_allowed";
pub const TOO_MANY: &str = "too_many";

#[derive(Clone)]
pub struct FpmTotals {
    /// The part that is known before frames reach the writer.
    pub(super) read: Rc<RefCell<FpmStats>>,
    writer: Writer,
}

impl FpmTotals {
    pub fn new(writer: Writer) -> Self {
        let zeroed = |names: &[&str]| names.iter().map(|&name| (name.to_owned(), 0)).collect();
        let read = record!(FpmStats {
            messages: zeroed(&MESSAGE_KINDS),
            damaged_frames: zeroed(&[DecodeError::CAUSES, &[BAD_FRAMING, CUT_OFF]].concat()),
            refused_connections: zeroed(&[NOT_ALLOWED, TOO_MANY]),
            replies: zeroed(&REPLY_KINDS),
        });
        Self {
            read: Rc::new(read.into()),
            writer,
        }
    }

    pub fn peer(&self) -> Option<std::net::SocketAddr> {
        self.read.borrow().peer
    }

    /// The totals since the start, whatever has been cleared.
    pub async fn get(&self) -> FpmStats {
        self.with(|_, stats| stats).await
    }

    pub async fn report(&self) -> FpmReport {
        let report = self.with(|it, stats| it.fpm.history.report(&stats, Instant::now()));
        report.await
    }

    /// Starts the report afresh.
    pub async fn clear(&self) {
        let cleared = self.with(|it, stats| it.fpm.history.clear(stats, Instant::now()));
        cleared.await;
    }

    /// Runs `then` on the writer, before the totals change.
    pub(super) async fn with<T: Send + 'static>(
        &self,
        then: impl FnOnce(&mut Tables, FpmStats) -> T + Send + 'static,
    ) -> T {
        // Taken first, so that every message counted in it is in the tables by the time of the job.
        let mut stats = self.read.borrow().clone();
        let job = self.writer.ask(move |tables| {
            let routes = tables.fib.route_counts(None);
            stats.frames = tables.applied_frames;
            stats.refused = (tables.refused.iter())
                .map(|(&cause, &count)| (cause.into(), count))
                .collect();
            stats.held_routes = routes.held;
            stats.held_groups = tables.fib.held_groups();
            stats.stale_routes = routes.stale;
            stats.swept_routes = tables.swept_routes;
            if let Some(replies) = tables.replies.upgrade() {
                stats.waiting_replies = replies.len() as u64;
                *stats.replies.entry("dropped".into()).or_default() += replies.dropped();
            }
            tables.fpm.describe(tables.sweeping, &mut stats);
            then(tables, stats)
        });
        job.await
    }
}
