//! Buffers and writes the replies to one client.

use std::marker::PhantomData;

use holdfast_api::rpc::{Reply, encode};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::OwnedWriteHalf;

use crate::clients::Activity;

const WRITE_SIZE: usize = 64 << 10;

/// Why an answer ends early.
pub enum Stop<F> {
    Failed(F),
    /// The connection can carry no more.
    Closed,
}

impl<F> From<F> for Stop<F> {
    fn from(failure: F) -> Self {
        Self::Failed(failure)
    }
}

pub type Answered<R> = Result<(), Stop<<R as Reply>::Failure>>;

pub struct Replies<R> {
    stream: OwnedWriteHalf,
    unsent: Vec<u8>,
    activity: Activity,
    reply: PhantomData<R>,
}

impl<R: Reply> Replies<R> {
    pub(super) fn new(stream: OwnedWriteHalf, activity: Activity) -> Self {
        Self {
            stream,
            unsent: Vec::new(),
            activity,
            reply: PhantomData,
        }
    }

    /// Buffers a reply without waiting.
    pub fn push(&mut self, reply: &R) -> Answered<R> {
        encode(reply, &mut self.unsent).map_err(|_| Stop::Closed)
    }

    /// Buffers replies, and waits for the client whenever the buffer is full.
    pub async fn send(&mut self, replies: impl IntoIterator<Item = R>) -> Answered<R> {
        for reply in replies {
            self.push(&reply)?;
            if self.unsent.len() >= WRITE_SIZE {
                self.flush().await?;
            }
        }
        self.keep_alive();
        Ok(())
    }

    /// Writes replies that went through [`encode`] elsewhere.
    pub async fn send_encoded(&mut self, lines: &[u8]) -> Answered<R> {
        self.flush().await?;
        self.stream.write_all(lines).await.map_err(|_| Stop::Closed)
    }

    pub async fn flush(&mut self) -> Answered<R> {
        let written = self.stream.write_all(&self.unsent).await;
        self.unsent.clear();
        self.keep_alive();
        written.map_err(|_| Stop::Closed)
    }

    /// Keeps the client from being closed as idle.
    pub fn keep_alive(&self) {
        self.activity.note();
    }

    pub(super) fn unsent(&self) -> usize {
        self.unsent.len()
    }

    /// It is cancel-safe.
    pub(super) async fn write_some(&mut self) -> Answered<R> {
        let written = self.stream.write(&self.unsent).await;
        self.unsent.drain(..written.map_err(|_| Stop::Closed)?);
        Ok(())
    }
}
