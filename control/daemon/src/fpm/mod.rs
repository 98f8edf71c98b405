//! The FPM client: a task for each configured server.

mod connection;
mod stats;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use holdfast_rib_api::{PeerStatus, record};
use holdfast_rib_core::{FeedId, FeedOptions, Rib};
use holdfast_rib_shell::{FpmConfig, FpmPeer};
use tokio::task::{JoinHandle, spawn_local};

use crate::shared_rib::SharedRib;
use stats::Stats;

/// A server that has not replied this long into a connection has had its replies turned off.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Peers {
    rib: Rc<SharedRib>,
    peers: RefCell<BTreeMap<SocketAddr, Peer>>,
}

struct Peer {
    state: Rc<RefCell<PeerState>>,
    options: FeedOptions,
    task: JoinHandle<()>,
}

/// What a peer's task shares.
#[derive(Default)]
pub struct PeerState {
    /// Set while connected.
    feed: Option<FeedId>,
    /// Bytes that are encoded and not yet written.
    buffered: usize,
    /// When the connection began, until its first reply.
    silent_since: Option<Instant>,
    has_replied: bool,
    pub stats: Stats,
}

impl PeerState {
    pub fn is_connected(&self) -> bool {
        self.feed.is_some()
    }

    pub fn backlog(&self, rib: &Rib) -> u64 {
        self.feed.map_or(0, |feed| rib.pending(feed) as u64)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Peers {
    pub fn new(rib: &Rc<SharedRib>) -> Self {
        Self {
            rib: Rc::clone(rib),
            peers: RefCell::default(),
        }
    }

    /// A change of encoding takes a new connection, and so a new copy.
    pub fn reconfigure(&self, config: &FpmConfig) {
        let options = FeedOptions {
            linux: false,
            nexthop_objects: config.use_next_hop_groups,
            route_replace: config.use_route_replace,
        };
        let peers = &mut *self.peers.borrow_mut();
        let mut old = std::mem::take(peers);
        for &address in &config.peers {
            let peer = match old.remove(&address) {
                Some(peer) if peer.options == options => peer,
                earlier => {
                    let state = earlier.map(|it| Rc::clone(&it.state)).unwrap_or_default();
                    let task =
                        connection::run(Rc::clone(&self.rib), address, options, Rc::clone(&state));
                    let task = spawn_local(task);
                    Peer {
                        state,
                        options,
                        task,
                    }
                }
            };
            peers.insert(address, peer);
        }
    }

    /// The servers keep their routes.
    pub fn disconnect(&self) {
        self.peers.borrow_mut().clear();
    }

    pub fn states(&self) -> impl Iterator<Item = (SocketAddr, Rc<RefCell<PeerState>>)> + use<> {
        let peers = self.peers.borrow();
        let states = peers
            .iter()
            .map(|(&address, peer)| (address, Rc::clone(&peer.state)));
        Vec::from_iter(states).into_iter()
    }

    /// Whether a server is known to reply to routes, also while it is away.
    pub fn any_answers(&self) -> bool {
        self.peers.borrow().values().any(|peer| {
            let state = peer.state.borrow();
            state.has_replied && (state.silent_since).is_none_or(|it| it.elapsed() < REPLY_TIMEOUT)
        })
    }

    /// Call once a second.
    pub fn sample(&self) {
        self.states()
            .for_each(|(_, it)| it.borrow_mut().stats.sample());
    }

    /// Both of zebra's `clear` commands come here, as both shows draw on the same counters.
    pub fn clear(&self) {
        self.states()
            .for_each(|(_, it)| it.borrow_mut().stats.clear());
    }

    pub fn status(&self) -> Vec<PeerStatus> {
        let rib = &self.rib.borrow();
        let status = |(address, state): (_, Rc<RefCell<PeerState>>)| {
            let state = state.borrow();
            let (connected, backlog) = (state.is_connected(), state.backlog(rib));
            record!(PeerStatus {
                address: Some(address),
                connected,
                backlog,
                in_step: connected && backlog == 0 && state.buffered == 0,
                connections: state.stats.total.copies_started,
                frames: state.stats.frames,
            })
        };
        self.states().map(status).collect()
    }

    pub fn for_show(&self) -> Vec<FpmPeer> {
        let rib = &self.rib.borrow();
        let describe = |(address, state): (_, Rc<RefCell<PeerState>>)| {
            let state = state.borrow();
            FpmPeer {
                address,
                connected: state.is_connected(),
                total: state.stats.since_clear(),
                last_10s: state.stats.recent(),
                buffered: state.buffered as u64,
                buffered_peak: state.stats.buffered_peak,
                pending: state.backlog(rib),
                pending_peak: state.stats.pending_peak,
            }
        };
        self.states().map(describe).collect()
    }
}
