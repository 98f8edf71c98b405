//! The part of the FPM connection's state that the writer keeps, so that it changes in step with
//! the tables.

mod history;
mod recording;
mod replies;

use std::net::SocketAddr;
use std::time::Instant;

use holdfast_api::{FpmEvent, FpmEventKind, FpmStats, FpmSync, Latency, record};

pub use history::SAMPLE_INTERVAL;
use history::{History, Peaks};
use recording::Recorders;
pub use recording::{MAX_RECORDERS, Recorder};
pub use replies::{KINDS as REPLY_KINDS, OffloadReplies};

const LATENCY_BOUNDS: [f64; 11] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5,
];

/// A read whose frames wait for the writer.
#[derive(Clone, Copy)]
pub struct PendingRead {
    pub at: Instant,
    /// Its own frames, and those that were queued ahead of them.
    pub queued_frames: u64,
}

#[derive(Default)]
pub struct FpmState {
    /// The active connection, and when it took over.
    peer: Option<(SocketAddr, Instant)>,
    /// The peer is still sending its table, so the sweep has not begun.
    pub copying: bool,
    /// The read that the next commit publishes.
    pub applied: Option<PendingRead>,
    /// A histogram. The last bucket is for times beyond every bound.
    latencies: [u64; LATENCY_BOUNDS.len() + 1],
    latency_sum: f64,
    peaks: Peaks,
    pub history: History,
    pub recorders: Recorders,
}

impl FpmState {
    pub fn peer(&self) -> Option<SocketAddr> {
        self.peer.map(|(peer, _)| peer)
    }

    pub fn connected(&mut self, peer: SocketAddr) {
        (self.peer, self.copying) = (Some((peer, Instant::now())), true);
        self.announce(FpmEventKind::Connected, peer);
    }

    pub fn closed(&mut self, peer: SocketAddr) {
        if self.peer.take_if(|(active, _)| *active == peer).is_some() {
            self.announce(FpmEventKind::Closed, peer);
        }
    }

    fn announce(&mut self, kind: FpmEventKind, peer: SocketAddr) {
        let peer = Some(peer);
        self.recorders.offer(record!(FpmEvent { kind, peer }));
    }

    pub fn committed(&mut self) {
        let Some(read) = self.applied.take() else {
            return;
        };
        let latency = read.at.elapsed().as_secs_f64();
        self.latencies[LATENCY_BOUNDS.partition_point(|&bound| bound < latency)] += 1;
        self.latency_sum += latency;
        let seen = Peaks {
            queue: read.queued_frames,
            latency,
        };
        self.peaks.raise(seen);
        self.history.raise(seen);
    }

    pub fn describe(&self, sweeping: bool, stats: &mut FpmStats) {
        stats.uptime = self.peer.map(|(_, since)| since.elapsed().as_secs_f64());
        stats.sync = match self.peer {
            None => FpmSync::NoPeer,
            Some(_) if self.copying => FpmSync::Copying,
            Some(_) if sweeping => FpmSync::Sweeping,
            Some(_) => FpmSync::Synced,
        };
        stats.reconnects = stats.connections.saturating_sub(1);
        stats.queue_peak = self.peaks.queue;
        let running_totals = self.latencies.iter().scan(0, |total, count| {
            *total += count;
            Some(*total)
        });
        stats.apply_latency = record!(Latency {
            count: self.latencies.iter().sum(),
            sum: self.latency_sum,
            max: self.peaks.latency,
            buckets: LATENCY_BOUNDS.into_iter().zip(running_totals).collect(),
        });
    }
}
