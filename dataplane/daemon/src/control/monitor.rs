//! A connection that has become a stream: events go out while reports come in.

use std::sync::Arc;
use std::time::Duration;

use holdfast_api::Reply;
use holdfast_api::hardware::{Report, Subscription};
use holdfast_service::rpc::{Lines, Stop};
use tokio::sync::Notify;

use super::{Answered, Replies, invalid};
use crate::writer::Writer;

/// Often enough that a quiet stream does not pass for an idle client.
const SIGN_OF_LIFE: Duration = Duration::from_secs(1);

/// Unsubscribes however the task ends.
struct Subscribed {
    id: u64,
    writer: Writer,
}

impl Drop for Subscribed {
    fn drop(&mut self) {
        let id = self.id;
        self.writer
            .run(move |it| it.hardware.unsubscribe(&mut it.fib, id));
    }
}

pub async fn stream(
    writer: &Writer,
    wants: Subscription,
    reports: &mut Lines,
    out: &mut Replies,
) -> Answered {
    let wake = Arc::new(Notify::new());
    let (own_writer, waker) = (writer.clone(), Arc::clone(&wake));
    let job = writer.ask(move |it| {
        let id = it.hardware.subscribe(&mut it.fib, wants, waker);
        id.map(|id| Subscribed {
            id,
            writer: own_writer,
        })
    });
    let subscribed = job.await.map_err(invalid)?;
    tokio::select! {
        ended = send_events(writer, subscribed.id, &wake, out) => ended,
        ended = read_reports(writer, subscribed.id, reports) => ended,
    }
}

async fn send_events(writer: &Writer, id: u64, wake: &Notify, out: &mut Replies) -> Answered {
    loop {
        let job = writer.ask(move |it| it.hardware.take(&mut it.fib, id));
        if let Some(events) = job.await {
            out.send(events.into_iter().map(Reply::Event)).await?;
            out.flush().await?;
            continue;
        }
        while tokio::time::timeout(SIGN_OF_LIFE, wake.notified())
            .await
            .is_err()
        {
            out.keep_alive();
        }
    }
}

/// The reports that have arrived together make one job.
async fn read_reports(writer: &Writer, id: u64, lines: &mut Lines) -> Answered {
    loop {
        let mut reports: Vec<Result<Report, String>> = Vec::new();
        while let Some(line) = lines.next_buffered() {
            reports.push(line.and_then(|line| {
                serde_json::from_slice(line).map_err(|error| format!("bad report: {error}"))
            }));
        }
        if !reports.is_empty() {
            let job = writer.ask(move |it| it.hardware.handle_reports(&mut it.fib, id, reports));
            job.await;
        }
        if !lines.read().await.unwrap_or(false) {
            return Err(Stop::Closed);
        }
    }
}
