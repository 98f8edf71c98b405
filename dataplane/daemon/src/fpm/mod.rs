//! The FPM server. It decodes on the main thread, and hands the writer batches of whole frames.
//!
//! A connection counts only once it sends a valid message. It then takes over from the one before,
//! whose routes stay as stale until it marks the end of its copy, or has had time to send it.

mod connection;
mod intake;
mod kernel_routes;
mod recording;
mod replies;
mod snapshot;
mod view;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use holdfast_api::{FpmStats, record};
use holdfast_fpm::DecodeError;
use holdfast_service::{accept, log::Throttle};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::task::{JoinHandle, spawn_local};
use tracing::{debug, warn};

use crate::control::status;
use crate::daemon::Daemon;
use connection::Connection;
pub use intake::Intake;
pub use recording::{MAX_RECORDERS, Recorder};
pub use replies::Replies;
pub use snapshot::Snapshot;

/// With the size of a read, this bounds how long a link event or a query waits behind routes.
const BATCHES_IN_FLIGHT: usize = 3;

const MESSAGE_KINDS: [&str; 9] = [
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
const BAD_FRAMING: &str = "framing";
const CUT_OFF: &str = "cut_off";
const NOT_ALLOWED: &str = "not_allowed";
const TOO_MANY: &str = "too_many";

pub fn empty_stats() -> FpmStats {
    let zeroed = |names: &[&str]| names.iter().map(|&name| (name.to_owned(), 0)).collect();
    record!(FpmStats {
        messages: zeroed(&MESSAGE_KINDS),
        damaged_frames: zeroed(&[DecodeError::CAUSES, &[BAD_FRAMING, CUT_OFF]].concat()),
        refused_connections: zeroed(&[NOT_ALLOWED, TOO_MANY]),
        replies: zeroed(&replies::KINDS),
    })
}

struct Server {
    daemon: Rc<Daemon>,
    room: Arc<Semaphore>,
    /// Read, and not yet applied.
    queued_frames: Arc<AtomicU64>,
    /// Signalled when a connection takes over.
    takeovers: watch::Sender<()>,
    throttle: RefCell<Throttle>,
}

/// A connection that had sent nothing valid when last looked at.
struct Candidate {
    peer: SocketAddr,
    is_live: Rc<Cell<bool>>,
    task: JoinHandle<()>,
}

pub async fn serve(daemon: &Rc<Daemon>, listener: TcpListener) {
    tokio::join!(
        admit(daemon, listener),
        kernel_routes::follow(daemon),
        sample(daemon)
    );
}

async fn sample(daemon: &Daemon) {
    loop {
        tokio::time::sleep(view::SAMPLE_INTERVAL).await;
        let sampled = status::with_fpm(daemon, |tables, stats| {
            tables.intake.view.sample(stats, Instant::now());
        });
        sampled.await;
    }
}

async fn admit(daemon: &Rc<Daemon>, listener: TcpListener) {
    let config = &daemon.config;
    if config.fpm.allowed_peers.borrow().is_none() && !config.fpm_listen.ip().is_loopback() {
        let address = config.fpm_listen;
        warn!("whoever can reach {address} can set routes; list the RIB in allowed-peers");
    }
    let server = Rc::new(Server {
        daemon: Rc::clone(daemon),
        room: Arc::new(Semaphore::new(BATCHES_IN_FLIGHT)),
        queued_frames: Arc::default(),
        takeovers: watch::Sender::new(()),
        throttle: RefCell::default(),
    });
    let mut candidates = VecDeque::<Candidate>::new();
    loop {
        let (stream, peer) = accept(async || listener.accept().await).await;
        if !config.fpm.allows(peer.ip()) {
            server.refuse(peer, NOT_ALLOWED, "it is not in allowed-peers");
            continue;
        }
        // The oldest gives way, so that silent connections cannot keep a RIB out.
        candidates.retain(|it| !it.is_live.get() && !it.task.is_finished());
        if candidates.len() >= config.fpm.max_connections
            && let Some(oldest) = candidates.pop_front()
        {
            oldest.task.abort();
            let why = "it has sent nothing valid, and the limit on fpm-connections is reached";
            server.refuse(oldest.peer, TOO_MANY, why);
        }
        notice_silent_death(&stream).unwrap_or_else(|error| debug!("no keep-alives: {error}"));
        let is_live = Rc::new(Cell::new(false));
        let connection = Connection::new(Rc::clone(&server), peer, Rc::clone(&is_live));
        let task = spawn_local(connection.run(stream));
        candidates.push_back(Candidate {
            peer,
            is_live,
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
        let stats = &mut self.daemon.fpm_stats.borrow_mut();
        *stats.refused_connections.entry(cause.into()).or_default() += 1;
        let line = format_args!("closed the FPM connection from {peer}: {why}");
        self.throttle.borrow_mut().warn(line);
    }
}
