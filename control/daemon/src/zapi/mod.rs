//! The ZAPI server, through which routing daemons use the RIB in zebra's place.
//!
//! Each connection has a task. Requests go straight into the RIB. What a client should hear of
//! routes is only marked as due, and is encoded from the RIB when its socket has room.

mod chunks;
mod client;
mod connection;
mod interfaces;
mod labels;
mod notices;
mod origins;
mod outbox;
mod paths;
mod redistribution;
mod requests;
mod routes;
mod rules;
mod server;
mod socket;
mod stale;
mod topology;
mod tracking;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use holdfast_rib_shell::ZapiClient;
use holdfast_zapi::Dialect;
use tokio::net::UnixStream;
use tokio::task::spawn_local;

use crate::advertise::Advertiser;
use crate::arguments::Arguments;
use crate::fpm::Peers;
use crate::linux::Mirror;
use crate::report::warn_throttled;
use crate::shared_rib::SharedRib;
use crate::socket_file::SocketFile;
use client::Client;
use connection::Connection;
use server::ServerState;
pub use socket::open_socket;

/// It also keeps an origin's slot within seven bits.
const MAX_CLIENTS: usize = 100;

/// Why a well-formed request is not carried out.
type Refusal = &'static str;

pub struct ZapiServer {
    rib: Rc<SharedRib>,
    mirror: Rc<RefCell<Mirror>>,
    advertiser: Rc<Advertiser>,
    peers: Rc<Peers>,
    /// `--zapi-dialect`.
    dialect: Option<Dialect>,
    /// The most paths in a route, and in a message.
    max_route_paths: u16,
    max_message_paths: u16,
    /// `--asic-offload notify_on_offload`.
    always_awaits_offload: bool,
    state: RefCell<ServerState>,
}

impl ZapiServer {
    pub fn new(
        arguments: &Arguments,
        rib: &Rc<SharedRib>,
        mirror: &Rc<RefCell<Mirror>>,
        advertiser: &Rc<Advertiser>,
        peers: &Rc<Peers>,
    ) -> Self {
        Self {
            rib: Rc::clone(rib),
            mirror: Rc::clone(mirror),
            advertiser: Rc::clone(advertiser),
            peers: Rc::clone(peers),
            dialect: arguments.zapi_dialect,
            max_route_paths: arguments.ecmp,
            max_message_paths: arguments.zapi_max_paths,
            always_awaits_offload: arguments.asic_offload.as_deref() == Some("notify_on_offload"),
            state: RefCell::default(),
        }
    }

    pub fn for_show(&self) -> Vec<ZapiClient> {
        let server = self.state.borrow();
        let clients = server.clients.values();
        clients.map(|it| it.for_show(&server.topology)).collect()
    }

    /// Names, descriptions and values.
    #[rustfmt::skip]
    pub fn metrics(&self) -> [(&'static str, &'static str, u64); 11] {
        let server = self.state.borrow();
        let sum = |value: fn(&Client) -> u64| server.clients.values().map(value).sum::<u64>();
        let totals = &server.totals;
        [
            ("zapi_listening", "1 while routing daemons can connect.", server.is_listening.into()),
            ("zapi_clients", "Connections of routing daemons.", server.clients.len() as u64),
            ("zapi_connections_total", "Connections accepted.", totals.connections),
            ("zapi_dropped_clients_total", "Connections ended for a fault or a limit.", totals.dropped),
            ("zapi_requests_total", "Messages received.", totals.received),
            ("zapi_unknown_requests_total", "Unknown commands that were skipped.", totals.unknown),
            ("zapi_refused_requests_total", "Requests that were not carried out.", totals.refused),
            ("zapi_events_total", "Messages sent.", totals.sent + sum(|it| it.outbox.sent)),
            ("zapi_cut_paths_total", "Paths left out of messages.", totals.cut_paths + sum(|it| it.outbox.cut_paths)),
            ("zapi_unsent_bytes", "Bytes that wait for clients to read.", sum(|it| it.outbox.bytes.len() as u64)),
            ("zapi_stale_routes", "Routes kept for daemons that are restarting.", server.stale.count() as u64),
        ]
    }

    pub async fn serve(self: &Rc<Self>, socket: Option<&SocketFile>) {
        let Some(socket) = socket else {
            return std::future::pending().await;
        };
        self.state.borrow_mut().is_listening = true;
        let mut changes = self.rib.subscribe();
        let accept = async {
            loop {
                self.admit(socket.accept().await);
            }
        };
        // The clock commits every second, which is when stale routes expire.
        let follow = async {
            while changes.changed().await.is_ok() {
                let server = &mut *self.state.borrow_mut();
                if (server.stale).expire(&mut self.rib.borrow_mut(), Instant::now()) {
                    self.rib.commit();
                }
                server.catch_up(self);
            }
        };
        tokio::select! { () = accept => {}, () = follow => {} }
    }

    fn admit(self: &Rc<Self>, stream: UnixStream) {
        let server = &mut *self.state.borrow_mut();
        server.totals.connections += 1;
        if server.clients.len() == MAX_CLIENTS {
            server.totals.dropped += 1;
            let line = format_args!("turned a ZAPI client away: {MAX_CLIENTS} are connected");
            return warn_throttled(line);
        }
        let id = server.totals.connections;
        let client = Client {
            id,
            pid: stream.peer_cred().ok().and_then(|it| it.pid()),
            since: Some(Instant::now()),
            ..Client::default()
        };
        server.clients.insert(id, client);
        server.rewatch = true;
        spawn_local(Connection::new(Rc::clone(self), id, stream).run());
    }
}
