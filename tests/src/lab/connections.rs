//! Long-lived TCP connections to one address that several servers share.
//!
//! One thread holds both ends of every connection, so it knows which server each one reached.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Host;
use crate::{DEADLINE, Netns, wait_for};

const PORT: u16 = 7000;
const OPEN_FILES: u64 = 16_384;
/// Small enough for any ring on the way, so that a probe waits for no retransmission.
const PROBES_IN_FLIGHT: usize = 50;

pub(super) fn allow_many_sockets() {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).expect("our own limits");
    setrlimit(
        Resource::RLIMIT_NOFILE,
        soft.max(OPEN_FILES.min(hard)),
        hard,
    )
    .expect("raising a limit up to its ceiling");
}

#[derive(Debug)]
struct Connection {
    client: TcpStream,
    server: TcpStream,
    /// The number of the host that accepted it.
    host: u8,
    is_probed: bool,
}

impl Connection {
    /// Sends the probe's byte, unless one is on its way.
    fn send(&mut self) -> bool {
        self.is_probed = self.is_probed || self.client.write_all(b"?").is_ok();
        self.is_probed
    }

    /// `None` while the probe's byte is still on its way there and back.
    fn echoed(&mut self) -> Option<bool> {
        let mut byte = [0];
        if let Ok(1) = self.server.read(&mut byte) {
            let _ = self.server.write(&byte);
        }
        match self.client.read(&mut byte) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            read => {
                self.is_probed = false;
                Some(matches!(read, Ok(1)))
            }
        }
    }
}

/// What a probe found of the connections to some servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Damage {
    pub probed: usize,
    /// Reset, or silent until the deadline.
    pub broken: usize,
}

#[derive(Debug)]
pub struct Connections {
    client: Netns,
    service: SocketAddr,
    listeners: Vec<(u8, TcpListener)>,
    open: Vec<Connection>,
}

impl Connections {
    /// Gives each server the address, and listens there.
    pub fn new(client: &Host, servers: &[Host], address: IpAddr) -> Self {
        allow_many_sockets();
        let service = SocketAddr::new(address, PORT);
        let listen = |server: &Host| {
            let listener = server.bind_shared(service, TcpListener::bind);
            listener.set_nonblocking(true).expect("a socket option");
            (server.number, listener)
        };
        Self {
            client: client.netns.clone(),
            service,
            listeners: servers.iter().map(listen).collect(),
            open: Vec::new(),
        }
    }

    /// Connects until `total` connections are open.
    pub fn open_up_to(&mut self, total: usize) {
        self.client.clone().enter(|| {
            while self.open.len() < total {
                let connection = self.connect();
                self.open.push(connection);
            }
        });
    }

    fn connect(&self) -> Connection {
        let service = self.service;
        let client = TcpStream::connect_timeout(&service, DEADLINE)
            .unwrap_or_else(|error| panic!("cannot connect to {service}: {error}"));
        let (host, server, peer) = wait_for("a server accepts", || {
            let mut accepted = self.listeners.iter().filter_map(|(host, listener)| {
                listener
                    .accept()
                    .ok()
                    .map(|(stream, peer)| (*host, stream, peer))
            });
            accepted.next().ok_or("no server has the connection".into())
        });
        assert_eq!(client.local_addr().ok(), Some(peer));
        for stream in [&client, &server] {
            stream.set_nonblocking(true).expect("a socket option");
        }
        Connection {
            client,
            server,
            host,
            is_probed: false,
        }
    }

    /// How many connections each server holds.
    pub fn by_server(&self) -> BTreeMap<u8, usize> {
        let mut counts = BTreeMap::new();
        for connection in &self.open {
            *counts.entry(connection.host).or_default() += 1;
        }
        counts
    }

    /// Sends the next probe's byte on every connection now, and leaves the waiting to the probe.
    pub fn send_ahead(&mut self) {
        for connection in &mut self.open {
            connection.send();
        }
    }

    /// Sends a byte there and back on each connection to `servers`, and closes those that fail.
    pub fn probe(&mut self, servers: &[u8]) -> Damage {
        let (mut waiting, others): (Vec<_>, _) = std::mem::take(&mut self.open)
            .into_iter()
            .partition(|connection| servers.contains(&connection.host));
        self.open = others;
        let (probed, unprobed) = (waiting.len(), self.open.len());
        let deadline = Instant::now() + DEADLINE;
        let mut in_flight = Vec::new();
        while !(waiting.is_empty() && in_flight.is_empty()) && Instant::now() < deadline {
            while in_flight.len() < PROBES_IN_FLIGHT
                && let Some(mut connection) = waiting.pop()
            {
                if connection.send() {
                    in_flight.push(connection);
                }
            }
            thread::sleep(Duration::from_millis(1));
            for mut connection in std::mem::take(&mut in_flight) {
                match connection.echoed() {
                    None => in_flight.push(connection),
                    Some(true) => self.open.push(connection),
                    Some(false) => {}
                }
            }
        }
        let broken = probed - (self.open.len() - unprobed);
        Damage { probed, broken }
    }
}
