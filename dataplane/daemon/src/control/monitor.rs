//! A connection that has become a stream: events go out while reports come in.

use std::sync::Arc;
use std::time::Duration;

use holdfast_api::hardware::{Report, Subscription};
use holdfast_api::{FailureKind, Reply};
use holdfast_service::clients::Listener;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::unix::OwnedReadHalf;
use tokio::sync::Notify;

use super::{Answered, MAX_REQUEST, Replies, Stop, failure};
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
    reports: &mut BufReader<OwnedReadHalf>,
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
    let subscribed = job
        .await
        .map_err(|why| failure(FailureKind::Invalid, why))?;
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
            out.activity.note();
        }
    }
}

/// The reports that have arrived together make one job.
async fn read_reports(writer: &Writer, id: u64, stream: &mut BufReader<OwnedReadHalf>) -> Answered {
    loop {
        let mut reports = vec![read_report(stream).await?];
        while stream.buffer().contains(&b'\n') {
            reports.push(read_report(stream).await?);
        }
        let job = writer.ask(move |it| it.hardware.hear(&mut it.fib, id, reports));
        job.await;
    }
}

async fn read_report(
    stream: &mut BufReader<OwnedReadHalf>,
) -> Result<Result<Report, String>, Stop> {
    let (mut line, mut too_long) = (Vec::new(), false);
    loop {
        if (&mut *stream)
            .take(MAX_REQUEST)
            .read_until(b'\n', &mut line)
            .await?
            == 0
        {
            return Err(Stop::ClientGone);
        }
        if line.ends_with(b"\n") {
            break;
        }
        too_long = true;
        line.clear();
    }
    Ok(match too_long {
        true => Err(Listener::Control.refuse_request("64 KiB")),
        false => serde_json::from_slice(&line).map_err(|error| format!("bad report: {error}")),
    })
}
