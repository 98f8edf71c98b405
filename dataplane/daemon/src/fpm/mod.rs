//! The FPM server. It decodes on the main thread, and hands the writer batches of whole frames.
//!
//! A connection becomes the active one with its first valid message. The routes of the one before
//! are then stale. Those that the new peer does not send again are swept when it marks the end of
//! its table, or when `sweep-quiet` or `sweep-limit` runs out.

mod connection;
mod kernel_routes;
mod snapshot;
mod totals;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use holdfast_service::{accept, log::Throttle};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::task::{JoinHandle, spawn_local};
use tracing::{debug, warn};

use crate::config::FpmConfig;
use crate::fpm_state::SAMPLE_INTERVAL;
use crate::kernel::SharedMirror;
use crate::writer::Writer;
use connection::Connection;
pub use snapshot::Snapshot;
pub use totals::FpmTotals;
use totals::{NOT_ALLOWED, TOO_MANY};

/// With the size of a read, this bounds how long a link event or a query waits behind routes.
const BATCHES_IN_FLIGHT: usize = 3;

struct Server {
    config: Rc<FpmConfig>,
    writer: Writer,
    mirror: SharedMirror,
    totals: FpmTotals,
    batch_permits: Arc<Semaphore>,
    /// Read, and not yet applied.
    queued_frames: Arc<AtomicU64>,
    /// Signalled when a connection takes over.
    takeovers: watch::Sender<()>,
    throttle: RefCell<Throttle>,
}

/// A connection that had sent nothing valid when last looked at.
struct Candidate {
    peer: SocketAddr,
    is_active: Rc<Cell<bool>>,
    task: JoinHandle<()>,
}

pub async fn serve(
    listener: TcpListener,
    config: Rc<FpmConfig>,
    writer: Writer,
    mirror: SharedMirror,
    totals: FpmTotals,
) {
    let server = Rc::new(Server {
        config,
        writer,
        mirror,
        totals,
        batch_permits: Arc::new(Semaphore::new(BATCHES_IN_FLIGHT)),
        queued_frames: Arc::default(),
        takeovers: watch::Sender::new(()),
        throttle: RefCell::default(),
    });
    tokio::join!(
        admit(&server, listener),
        kernel_routes::follow(&server.writer),
        sample(&server.totals)
    );
}

async fn sample(totals: &FpmTotals) {
    loop {
        tokio::time::sleep(SAMPLE_INTERVAL).await;
        let sampled = totals.with(|tables, stats| {
            tables.fpm.history.sample(stats, Instant::now());
        });
        sampled.await;
    }
}

async fn admit(server: &Rc<Server>, listener: TcpListener) {
    let config = &server.config;
    if let Ok(address) = listener.local_addr()
        && !address.ip().is_loopback()
        && config.allowed_peers.borrow().is_none()
    {
        warn!("whoever can reach {address} can set routes; list the RIB in allowed-peers");
    }
    let mut candidates = VecDeque::<Candidate>::new();
    loop {
        let (stream, peer) = accept(async || listener.accept().await).await;
        if !config.allows(peer.ip()) {
            server.refuse(peer, NOT_ALLOWED, "it is not in allowed-peers");
            continue;
        }
        // The oldest is closed, so that silent connections cannot keep a RIB out.
        candidates.retain(|it| !it.is_active.get() && !it.task.is_finished());
        if candidates.len() >= config.max_connections
            && let Some(oldest) = candidates.pop_front()
        {
            oldest.task.abort();
            let why = "it has sent nothing valid, and the limit on fpm-connections is reached";
            server.refuse(oldest.peer, TOO_MANY, why);
        }
        notice_silent_death(&stream).unwrap_or_else(|error| debug!("no keep-alives: {error}"));
        let is_active = Rc::new(Cell::new(false));
        let connection = Connection::new(Rc::clone(server), peer, Rc::clone(&is_active));
        let task = spawn_local(connection.run(stream));
        candidates.push_back(Candidate {
            peer,
            is_active,
            task,
        });
        // Lets a RIB's first frame be read before a flood of others pushes it out.
        tokio::task::yield_now().await;
    }
}

/// A peer whose machine has vanished shows as gone after half a minute.
fn notice_silent_death(stream: &TcpStream) -> nix::Result<()> {
    setsockopt(stream, sockopt::TcpKeepIdle, &10)?;
    setsockopt(stream, sockopt::TcpKeepInterval, &5)?;
    setsockopt(stream, sockopt::TcpKeepCount, &4)?;
    setsockopt(stream, sockopt::KeepAlive, &true)
}

impl Server {
    fn refuse(&self, peer: SocketAddr, cause: &str, why: &str) {
        let stats = &mut self.totals.read.borrow_mut();
        *stats.refused_connections.entry(cause.into()).or_default() += 1;
        let line = format_args!("closed the FPM connection from {peer}: {why}");
        self.throttle.borrow_mut().warn(line);
    }
}
