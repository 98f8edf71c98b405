//! Recordings of the FPM connection.

use std::sync::Arc;
use std::time::Duration;

use holdfast_api::{FpmDialect, FpmEvent, FpmRecording, Reply, record};
use holdfast_fpm::{Dialect, Encoder};
use holdfast_service::rpc::{Stop, encode};
use tokio::task::spawn_blocking;

use super::{Answered, Replies, invalid};
use crate::fpm::Snapshot;
use crate::fpm_state::MAX_RECORDERS;
use crate::writer::Writer;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Goes on until the client closes.
pub async fn record(
    writer: &Writer,
    dialect: Dialect,
    wanted: FpmRecording,
    out: &mut Replies,
) -> Answered {
    let new_snapshot = move || (!wanted.changes_only).then(|| Snapshot::new(Encoder::new(dialect)));
    let started = writer.ask(move |tables| {
        let recorder = tables.fpm.recorders.start()?;
        let snapshot = new_snapshot().and_then(|it| it.step(tables, &recorder));
        Some((recorder, snapshot))
    });
    let busy = || invalid(format!("{MAX_RECORDERS} recordings are running already"));
    let (recorder, mut snapshot) = started.await.ok_or_else(busy)?;
    let described = record!(FpmDialect {
        inline_weights: dialect.inline_weights,
        timer_unit: dialect.timer_unit,
    });
    out.send([Reply::FpmDialect(described)]).await?;
    loop {
        let events = recorder.take();
        if !events.is_empty() {
            send(events, out).await?;
            if snapshot.is_none() {
                continue;
            }
        }
        let (recorder, unfinished) = (Arc::clone(&recorder), snapshot.take());
        let is_idle = unfinished.is_none();
        if is_idle {
            out.flush().await?;
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let job = writer.ask(move |tables| {
            if recorder.resume() {
                return new_snapshot()?.step(tables, &recorder);
            }
            if is_idle {
                recorder.add(FpmEvent::default());
            }
            unfinished?.step(tables, &recorder)
        });
        snapshot = job.await;
    }
}

/// Encodes the events on another thread, since this one reads the RIB's frames.
async fn send(events: Vec<Arc<FpmEvent>>, out: &mut Replies) -> Answered {
    let lines = spawn_blocking(move || {
        let mut lines = Vec::new();
        for event in events {
            encode(&Reply::FpmEvent(Arc::unwrap_or_clone(event)), &mut lines).ok()?;
        }
        Some(lines)
    });
    let lines = lines.await.ok().flatten().ok_or(Stop::Closed)?;
    out.send_encoded(&lines).await
}
