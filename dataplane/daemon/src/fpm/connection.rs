//! One FPM connection, from its first byte to the sweep of its predecessor's routes.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use holdfast_api::{FpmEvent, FpmEventKind, record};
use holdfast_fpm::{Decoder, FrameBuffer, FramingError, Message};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::net::tcp::ReadHalf;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tracing::info;

use super::totals::{BAD_FRAMING, CUT_OFF, MESSAGE_KINDS};
use super::{Server, kernel_routes};
use crate::fpm_state::{OffloadReplies, PendingRead};
use crate::writer::Tables;

const READ_SIZE: usize = 32 << 10;

#[derive(Default)]
struct Batch {
    messages: Vec<Message>,
    /// Where each frame's messages end. A damaged frame has none.
    ends: Vec<usize>,
    ends_copy: bool,
    /// The frames as they came, for recordings.
    bytes: Vec<u8>,
}

impl Batch {
    fn apply(self, tables: &mut Tables, is_active: bool) {
        let mut start = 0;
        tables.fib.together(|fib| {
            for &end in &self.ends {
                fib.apply(&self.messages[start..end]);
                start = end;
            }
        });
        tables.applied_frames += self.ends.len() as u64;
        tables.sweeping |= self.ends_copy;
        tables.fpm.copying &= !self.ends_copy;
        // A RIB that sends nothing valid is worth recording too, unless another is active.
        if !self.bytes.is_empty() && (is_active || tables.fpm.peer().is_none()) {
            let (kind, bytes) = (FpmEventKind::Frames, self.bytes);
            (tables.fpm.recorders).offer(record!(FpmEvent { kind, bytes }));
        }
    }
}

pub struct Connection {
    server: Rc<Server>,
    peer: SocketAddr,
    frames: FrameBuffer,
    active: Option<ActivePeer>,
    is_active: Rc<Cell<bool>>,
    replies: Arc<OffloadReplies>,
}

struct ActivePeer {
    takeovers: watch::Receiver<()>,
    since: Instant,
    /// `None` once the sweep has begun.
    sweep_at: Option<Instant>,
}

impl ActivePeer {
    fn is_displaced(&self) -> bool {
        self.takeovers.has_changed().unwrap_or(true)
    }

    /// Starts the sweep when it is due, and returns when another connection takes over.
    async fn displaced(&mut self, server: &Rc<Server>) {
        if let Some(sweep_at) = self.sweep_at {
            tokio::select! {
                biased;
                _ = self.takeovers.changed() => return,
                () = sleep_until(sweep_at) => {}
            }
            self.sweep_at = None;
            let (server, takeovers) = (Rc::clone(server), self.takeovers.clone());
            tokio::task::spawn_local(async move {
                let spared =
                    kernel_routes::left_out_of_a_replay(&server.writer, &server.mirror).await;
                if takeovers.has_changed().is_ok_and(|changed| !changed) {
                    server.writer.run(|tables| {
                        tables.fib.spare(spared);
                        (tables.sweeping, tables.fpm.copying) = (true, false);
                    });
                }
            });
        }
        let _ = self.takeovers.changed().await;
    }
}

impl Connection {
    pub(super) fn new(server: Rc<Server>, peer: SocketAddr, is_active: Rc<Cell<bool>>) -> Self {
        Self {
            server,
            peer,
            frames: FrameBuffer::default(),
            active: None,
            is_active,
            replies: Arc::default(),
        }
    }

    pub async fn run(mut self, mut stream: TcpStream) {
        let (reader, writer) = stream.split();
        let (replies, server) = (Arc::clone(&self.replies), Rc::clone(&self.server));
        let reply = async {
            replies.send(writer, &server.totals.read).await;
            // What the peer sent before it went is still to be read.
            std::future::pending().await
        };
        let ending = tokio::select! {
            ending = self.read_all(reader) => ending,
            ending = reply => ending,
        };
        if self.active.is_some() {
            info!("FPM peer {} is gone: {ending}; its routes stay", self.peer);
            let peer = &mut self.server.totals.read.borrow_mut().peer;
            peer.take_if(|peer| *peer == self.peer);
            let peer = self.peer;
            server.writer.run(move |tables| tables.fpm.closed(peer));
        }
    }

    /// Returns why the connection ended.
    async fn read_all(&mut self, mut stream: ReadHalf<'_>) -> String {
        const DISPLACED: &str = "another took over";
        let server = Rc::clone(&self.server);
        let mut buffer = vec![0; READ_SIZE];
        loop {
            let displaced = async {
                match &mut self.active {
                    Some(active) => active.displaced(&server).await,
                    None => std::future::pending().await,
                }
            };
            let read = tokio::select! {
                biased;
                () = displaced => return DISPLACED.into(),
                read = stream.read(&mut buffer) => read,
            };
            let Ok(length @ 1..) = read else {
                if self.frames.pending() > 0 {
                    self.damaged(CUT_OFF, &"the connection ended within a frame");
                }
                return read.map_or_else(|error| error.to_string(), |_| "it closed".into());
            };
            let at = std::time::Instant::now();
            let (batch, framing) = self.decode(&buffer[..length]);
            let permit = Arc::clone(&server.batch_permits).acquire_owned().await;
            if self.active.as_ref().is_some_and(ActivePeer::is_displaced) {
                return DISPLACED.into();
            }
            if !batch.messages.is_empty() {
                self.note_activity();
            }
            if let Some(active) = self.active.as_mut().filter(|_| batch.ends_copy) {
                active.sweep_at = None;
            }
            let (queue, frames) = (Arc::clone(&server.queued_frames), batch.ends.len() as u64);
            let queued_frames = queue.fetch_add(frames, Relaxed) + frames;
            let is_active = self.active.is_some();
            server.writer.run(move |tables| {
                batch.apply(tables, is_active);
                tables.fpm.applied = (frames > 0).then_some(PendingRead { at, queued_frames });
                queue.fetch_sub(frames, Relaxed);
                drop(permit);
            });
            if let Err(error) = framing {
                // The RIB reconnects and sends everything again.
                self.damaged(BAD_FRAMING, &error);
                return "its frames lost their boundaries".into();
            }
        }
    }

    fn decode(&mut self, bytes: &[u8]) -> (Batch, Result<(), FramingError>) {
        const SHORTEST_ROUTE_FRAME: usize = 40;
        let server = Rc::clone(&self.server);
        let decoder = Decoder::new(server.config.dialect);
        let mut batch = Batch::default();
        batch.messages.reserve(bytes.len() / SHORTEST_ROUTE_FRAME);
        let (mut skipped_messages, mut skipped_attributes) = (0, 0);
        self.frames.extend(bytes);
        batch.bytes = self.frames.pending_bytes().into();
        let framing = loop {
            let frame = match self.frames.next_frame() {
                Ok(Some(frame)) => frame,
                Ok(None) => break Ok(()),
                Err(error) => break Err(error),
            };
            match decoder.frame(frame, &mut batch.messages) {
                Ok(skipped) => {
                    skipped_messages += u64::from(skipped.messages);
                    skipped_attributes += u64::from(skipped.attributes);
                }
                Err(error) => self.damaged(error.cause(), &error),
            }
            batch.ends.push(batch.messages.len());
        };
        if framing.is_ok() {
            (batch.bytes).truncate(batch.bytes.len() - self.frames.pending());
        }

        let mut kinds = [0; MESSAGE_KINDS.len()];
        for message in &batch.messages {
            match message {
                Message::NewRoute(_) => kinds[0] += 1,
                Message::DeleteRoute(_) => kinds[1] += 1,
                Message::NewNexthop(_) => kinds[2] += 1,
                Message::DeleteNexthop(_) => kinds[3] += 1,
                Message::EndOfCopy => kinds[4] += 1,
                Message::NewLabelRoute(_) => kinds[5] += 1,
                Message::DeleteLabelRoute(_) => kinds[6] += 1,
                Message::NewRule(_) => kinds[7] += 1,
                Message::DeleteRule(_) => kinds[8] += 1,
                _ => skipped_messages += 1,
            }
        }
        batch.ends_copy = kinds[4] > 0;
        let stats = &mut *server.totals.read.borrow_mut();
        stats.bytes += bytes.len() as u64;
        stats.skipped_messages += skipped_messages;
        stats.skipped_attributes += skipped_attributes;
        for (kind, count) in MESSAGE_KINDS.into_iter().zip(kinds) {
            *stats.messages.entry(kind.into()).or_default() += count;
        }
        (batch, framing)
    }

    fn damaged(&self, cause: &str, detail: &dyn std::fmt::Display) {
        let stats = &mut self.server.totals.read.borrow_mut();
        *stats.damaged_frames.entry(cause.into()).or_default() += 1;
        let line = format_args!("damaged FPM frame from {}: {detail}", self.peer);
        self.server.throttle.borrow_mut().warn(line);
    }

    /// Takes over if this is the first valid message, and postpones the sweep.
    fn note_activity(&mut self) {
        let (server, now) = (&self.server, Instant::now());
        let active = self.active.get_or_insert_with(|| {
            info!("FPM peer {} is connected", self.peer);
            let stats = &mut server.totals.read.borrow_mut();
            (stats.peer, stats.connections) = (Some(self.peer), stats.connections + 1);
            self.is_active.set(true);
            let (replies, peer) = (Arc::downgrade(&self.replies), self.peer);
            server.writer.run(move |tables| {
                tables.fpm.connected(peer);
                tables.fib.begin_connection();
                tables.replies = replies;
                tables.sweeping = false;
            });
            server.takeovers.send_replace(());
            ActivePeer {
                takeovers: server.takeovers.subscribe(),
                since: now,
                sweep_at: Some(now),
            }
        });
        let config = &server.config;
        if let Some(sweep_at) = &mut active.sweep_at {
            *sweep_at = (now + config.sweep_quiet).min(active.since + config.sweep_limit);
        }
    }
}
