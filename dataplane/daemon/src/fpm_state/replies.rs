//! Tells the RIB which routes forward. The writer never waits for a peer that does not read.

use std::cell::RefCell;
use std::collections::BTreeMap;

use holdfast_api::FpmStats;
use holdfast_fib::Outcome;
use holdfast_fpm::{Encoder, Offload, Protocol, RouteKey};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::WriteHalf;
use tokio::sync::Notify;

pub const KINDS: [&str; 3] = ["offloaded", "failed", "dropped"];

/// The limit on routes bounds the pending successes. This bounds the pending failures.
const MOST_FAILURES: usize = 1 << 20;
const REPLIES_A_WRITE: usize = 1024;

/// The replies that one connection has yet to send.
#[derive(Default)]
pub struct OffloadReplies {
    waiting: Mutex<Pending>,
    added: Notify,
}

#[derive(Default)]
struct Pending {
    /// Only a route's latest outcome matters.
    routes: BTreeMap<RouteKey, (Protocol, Offload)>,
    failures: usize,
    dropped: u64,
}

impl OffloadReplies {
    pub fn len(&self) -> usize {
        self.waiting.lock().routes.len()
    }

    /// Failures that found no room, and that the statistics do not show yet.
    pub fn dropped(&self) -> u64 {
        self.waiting.lock().dropped
    }

    pub fn add(&self, outcomes: Vec<Outcome>) {
        let is_failure = |result| usize::from(matches!(result, Some((_, Offload::Failed))));
        let waiting = &mut *self.waiting.lock();
        for Outcome { key, result, .. } in outcomes {
            let has_room = waiting.failures + is_failure(result) <= MOST_FAILURES;
            waiting.dropped += u64::from(!has_room);
            let result = result.filter(|_| has_room);
            let old = match result {
                Some(result) => waiting.routes.insert(key, result),
                None => waiting.routes.remove(&key),
            };
            waiting.failures = waiting.failures + is_failure(result) - is_failure(old);
        }
        self.added.notify_one();
    }

    /// Returns when the peer has gone.
    pub async fn send(&self, mut stream: WriteHalf<'_>, stats: &RefCell<FpmStats>) {
        loop {
            let frames = self.take_frames(&mut stats.borrow_mut());
            if frames.is_empty() {
                self.added.notified().await;
            } else if stream.write_all(&frames).await.is_err() {
                return;
            }
        }
    }

    fn take_frames(&self, stats: &mut FpmStats) -> Vec<u8> {
        let mut waiting = self.waiting.lock();
        let replies = std::iter::from_fn(|| waiting.routes.pop_first());
        let replies: Vec<_> = replies.take(REPLIES_A_WRITE).collect();
        let failed = replies.iter().filter(|(_, (_, it))| *it == Offload::Failed);
        let failed = failed.count();
        waiting.failures -= failed;
        let dropped = std::mem::take(&mut waiting.dropped);
        drop(waiting);

        let counts = [(replies.len() - failed) as u64, failed as u64, dropped];
        for (kind, count) in KINDS.into_iter().zip(counts) {
            *stats.replies.entry(kind.into()).or_default() += count;
        }
        let mut frames = Vec::new();
        for (key, (protocol, offload)) in replies {
            Encoder::offload_reply(key, protocol, offload, &mut frames)
                .expect("a key that was decoded can be encoded");
        }
        frames
    }
}
