//! One server: connecting, writing the feed as fast as it reads, and taking its replies.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use holdfast_fpm::{Decoder, Dialect, Encoder, FrameBuffer, Message, Offload};
use holdfast_rib_core::{FeedId, FeedOptions, Mark, Rib, Step};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::PeerState;
use crate::report::warn_throttled;
use crate::shared_rib::SharedRib;

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(500);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Finds a server whose host has gone, while there is nothing to send.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// The most that is encoded at once, and so the most that is buffered for a stalled server.
const WRITE_SIZE: usize = 256 << 10;
const READ_SIZE: usize = 256 << 10;

pub async fn run(
    rib: Rc<SharedRib>,
    address: SocketAddr,
    options: FeedOptions,
    state: Rc<RefCell<PeerState>>,
) {
    let (mut delay, mut has_complained) = (FIRST_RETRY, false);
    loop {
        state.borrow_mut().stats.total.connect_calls += 1;
        match connect(address).await {
            Ok(stream) => {
                let since = Instant::now();
                info!("FPM server {address} is connected");
                let mut connection = Connection::open(&rib, address, options, &state);
                let Err(ending) = connection.serve(&stream).await;
                state.borrow_mut().stats.total.connection_closes += 1;
                let line = format_args!("FPM server {address} is gone: {ending}; retrying");
                warn_throttled(line);
                if since.elapsed() > LONGEST_RETRY {
                    delay = FIRST_RETRY;
                }
                has_complained = true;
            }
            Err(error) => {
                state.borrow_mut().stats.total.connection_errors += 1;
                if !std::mem::replace(&mut has_complained, true) {
                    warn!("cannot reach the FPM server {address}: {error}; retrying");
                }
            }
        }
        sleep(delay).await;
        delay = LONGEST_RETRY.min(delay * 2);
    }
}

async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    // With no server on a local port, TCP can pick that port for us and connect us to ourselves.
    if stream.local_addr()? == address {
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        return Err(ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    let keepalive = TcpKeepalive::new()
        .with_time(KEEPALIVE)
        .with_interval(KEEPALIVE);
    SockRef::from(&stream).set_tcp_keepalive(&keepalive.with_retries(3))?;
    Ok(stream)
}

/// Dropping it closes its feed.
struct Connection<'a> {
    rib: &'a SharedRib,
    address: SocketAddr,
    state: &'a RefCell<PeerState>,
    feed: FeedId,
    bytes: Vec<u8>,
    written: usize,
    /// The copy has been encoded, but not yet the marker that says so.
    owes_marker: bool,
    replies: FrameBuffer,
}

impl<'a> Connection<'a> {
    fn open(
        rib: &'a SharedRib,
        address: SocketAddr,
        options: FeedOptions,
        state: &'a RefCell<PeerState>,
    ) -> Self {
        let feed = rib.borrow_mut().open_feed(options);
        state.borrow_mut().feed = Some(feed);
        state.borrow_mut().silent_since = Some(Instant::now());
        state.borrow_mut().stats.total.copies_started += 1;
        Self {
            rib,
            address,
            state,
            feed,
            bytes: Vec::new(),
            written: 0,
            owes_marker: false,
            replies: FrameBuffer::default(),
        }
    }

    async fn serve(&mut self, stream: &TcpStream) -> io::Result<std::convert::Infallible> {
        let mut changes = self.rib.subscribe();
        loop {
            if self.written == self.bytes.len() {
                self.refill();
            }
            let has_bytes = self.written < self.bytes.len();
            self.note_backlog();
            tokio::select! {
                ready = stream.readable() => ready.and_then(|()| self.read(stream))?,
                ready = stream.writable(), if has_bytes => ready.and_then(|()| self.write(stream))?,
                _ = changes.changed() => continue,
            }
            tokio::task::yield_now().await;
        }
    }

    fn note_backlog(&self) {
        let state = &mut *self.state.borrow_mut();
        state.buffered = self.bytes.len() - self.written;
        let pending = state.backlog(&self.rib.borrow());
        state.stats.buffered_peak = state.stats.buffered_peak.max(state.buffered as u64);
        state.stats.pending_peak = state.stats.pending_peak.max(pending);
    }

    fn refill(&mut self) {
        self.bytes.clear();
        self.written = 0;
        self.note_backlog();
        let (rib, mut frame) = (&mut self.rib.borrow_mut(), Vec::new());
        while self.bytes.len() < WRITE_SIZE {
            frame.clear();
            match rib.next_frame(self.feed, &mut frame) {
                Step::Frame => self.encode(&frame, rib),
                Step::EndOfCopy => self.owes_marker = true,
                Step::Idle => break,
            }
        }
        // Under `-K` the table is not whole until its sources have had their time.
        if self.owes_marker && !self.rib.is_restarting() {
            self.owes_marker = false;
            self.encode(&[Message::EndOfCopy], rib);
        }
    }

    fn encode(&mut self, frame: &[Message], rib: &mut Rib) {
        let stats = &mut self.state.borrow_mut().stats;
        if let Err(error) = Encoder::default().frame(frame, &mut self.bytes) {
            stats.unencodable += 1;
            let subject = match frame.last() {
                Some(Message::NewRoute(route)) => {
                    rib.mark(route.key, Mark::OffloadFailed);
                    route.key.to_string()
                }
                Some(Message::NewLabelRoute(route)) => format!("label {}", route.label),
                Some(Message::NewRule(rule)) => format!("rule {}", rule.priority),
                _ => "a next hop".into(),
            };
            let line = format_args!("cannot send {subject} to {}: {error}", self.address);
            return warn_throttled(line);
        }
        stats.frames += 1;
        for message in frame {
            *match message {
                Message::NewRoute(_) => &mut stats.total.route_adds,
                Message::DeleteRoute(_) => &mut stats.total.route_dels,
                Message::NewNexthop(_) => &mut stats.total.nexthop_adds,
                Message::DeleteNexthop(_) => &mut stats.total.nexthop_dels,
                _ => &mut stats.total.copies_finished,
            } += 1;
        }
    }

    fn write(&mut self, stream: &TcpStream) -> io::Result<()> {
        let rest = &self.bytes[self.written..];
        let total = &mut self.state.borrow_mut().stats.total;
        total.write_calls += 1;
        match stream.try_write(rest) {
            Ok(length) => {
                total.partial_writes += u64::from(length < rest.len());
                total.output_bytes += length as u64;
                self.written += length;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => total.buffer_full_hits += 1,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn read(&mut self, stream: &TcpStream) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(READ_SIZE);
        match stream.try_read_buf(&mut bytes) {
            Ok(0) => return Err(io::Error::other("it closed")),
            Ok(_) => self.replies.extend(&bytes),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        }
        let state = &mut *self.state.borrow_mut();
        let (stats, rib) = (&mut state.stats, &mut self.rib.borrow_mut());
        stats.total.read_calls += 1;
        stats.total.input_bytes += bytes.len() as u64;
        let (mut dialect, mut messages) = (Dialect::default(), Vec::new());
        dialect.replies = true;
        while let Some(frame) = self.replies.next_frame().map_err(io::Error::other)? {
            if let Err(error) = Decoder::new(dialect).frame(frame, &mut messages) {
                let line = format_args!("damaged FPM reply from {}: {error}", self.address);
                warn_throttled(line);
            }
            stats.ignored_replies += u64::from(messages.is_empty());
            for message in messages.drain(..) {
                let offload = take_reply(&message, rib);
                if offload.is_some() {
                    (state.has_replied, state.silent_since) = (true, None);
                }
                *match offload {
                    Some(Offload::Done) => &mut stats.offloaded,
                    Some(Offload::Failed) => &mut stats.offload_failed,
                    None => &mut stats.ignored_replies,
                } += 1;
            }
        }
        // Routing daemons may be waiting for these.
        self.rib.notify();
        Ok(())
    }
}

/// As in zebra, a reply counts only if it has the protocol of the route that is selected.
fn take_reply(message: &Message, rib: &mut Rib) -> Option<Offload> {
    let Message::NewRoute(route) = message else {
        return None;
    };
    let selected = rib.destination(route.key.into())?.selected()?;
    let offload = (route.offload).filter(|_| selected.attributes.protocol == route.protocol)?;
    let mark = match offload {
        Offload::Done => Mark::Offloaded,
        Offload::Failed => Mark::OffloadFailed,
    };
    rib.mark(route.key, mark);
    Some(offload)
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.rib.borrow_mut().close_feed(self.feed);
        let state = &mut *self.state.borrow_mut();
        if state.feed.take_if(|feed| *feed == self.feed).is_some() {
            state.buffered = 0;
        }
    }
}
