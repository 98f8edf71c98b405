//! Flows that keep coming, talking and going while a test changes the network under them.
//!
//! Both ends are the kernel's own sockets. A client sends a byte twice a second, and a server
//! answers each with its own number, so a flow knows when it has been moved.

mod client;
mod server;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::Host;
use super::connections::allow_many_sockets;
use crate::{wait_for, wait_until};

const PORT: u16 = 7001;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tcp,
    Udp,
}

/// So many flows at a time. Another takes the place of each that ends or breaks.
#[derive(Clone, Debug)]
pub struct Traffic {
    pub protocol: Protocol,
    pub flows: u32,
    /// In seconds. `None` lasts until [`Load::finish`].
    pub life: Option<Range<f64>>,
}

impl Traffic {
    pub fn tcp(flows: u32, life: Range<f64>) -> Self {
        Self {
            protocol: Protocol::Tcp,
            flows,
            life: Some(life),
        }
    }

    pub fn udp(flows: u32, life: Range<f64>) -> Self {
        Self {
            protocol: Protocol::Udp,
            ..Self::tcp(flows, life)
        }
    }

    pub fn lasting(protocol: Protocol, flows: u32) -> Self {
        Self {
            protocol,
            flows,
            life: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Reset, refused, closed early, or silent until the deadline.
    Failed(io::ErrorKind),
    /// This other server answered, as only UDP can find.
    MovedTo(u8),
}

#[derive(Clone, Debug)]
pub struct Flow {
    pub protocol: Protocol,
    /// The client's.
    pub port: u16,
    pub began: Instant,
    /// The first to answer.
    pub server: Option<u8>,
    pub ended: Option<Instant>,
    pub fault: Option<Fault>,
    /// Between two answers. A flow that is silent for an idle timer may be moved.
    pub longest_silence: Duration,
}

#[derive(Debug, Default)]
struct Shared {
    flows: Mutex<Vec<Flow>>,
    is_finishing: AtomicBool,
}

impl Shared {
    fn flows(&self) -> MutexGuard<'_, Vec<Flow>> {
        self.flows.lock().expect("no panic under the lock")
    }
}

#[derive(Debug)]
pub struct Load {
    service: SocketAddr,
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<()>>,
    servers: BTreeMap<u8, [JoinHandle<()>; 2]>,
    runtime: Handle,
    /// Dropping it ends the runtime's thread, and so closes every socket.
    _running: oneshot::Sender<()>,
}

impl Load {
    /// Gives each server the address, and listens there. No flow has begun.
    pub fn new(client: &Host, servers: &[Host], address: IpAddr) -> Self {
        allow_many_sockets();
        // Closed connections hold their ports for a minute.
        (client.netns).sysctl("net.ipv4.ip_local_port_range", "1024 65535");
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.expect("a runtime");
        let (running, dropped) = oneshot::channel();
        let mut load = Self {
            service: SocketAddr::new(address, PORT),
            shared: Arc::default(),
            clients: Vec::new(),
            servers: BTreeMap::new(),
            runtime: runtime.handle().clone(),
            _running: running,
        };
        (client.netns).enter(|| thread::spawn(move || runtime.block_on(dropped)));
        servers.iter().for_each(|server| load.start_server(server));
        load
    }

    pub fn service(&self) -> SocketAddr {
        self.service
    }

    pub(super) fn start_server(&mut self, host: &Host) {
        let _context = self.runtime.enter();
        let tasks = server::start(host, self.service);
        self.servers.insert(host.number, tasks);
    }

    /// Closes its sockets, which breaks any connection that it still has.
    pub(super) fn stop_server(&mut self, server: u8) {
        for task in self.servers.remove(&server).expect("a running server") {
            task.abort();
            wait_until("the server has stopped", || task.is_finished());
        }
    }

    /// Returns once as many flows as it asks for have been answered.
    pub fn start(&mut self, traffic: impl IntoIterator<Item = Traffic>) {
        let (start, mut due) = (Instant::now(), 0);
        for traffic in traffic {
            for place in 0..traffic.flows {
                let run = client::run(self.shared.clone(), self.service, traffic.clone(), place);
                self.clients.push(self.runtime.spawn(run));
            }
            due += traffic.flows as usize;
        }
        self.servers_of_next(due, start);
    }

    /// Waits for the first `count` flows that begin after `since` and are answered, and says how
    /// many of them each server has.
    #[track_caller]
    pub fn servers_of_next(&self, count: usize, since: Instant) -> BTreeMap<u8, usize> {
        wait_for(&format!("{count} new flows are answered"), || {
            let flows = self.shared.flows();
            let new = &flows[flows.partition_point(|it| it.began < since)..];
            let mut shares = BTreeMap::new();
            for server in new.iter().filter_map(|it| it.server).take(count) {
                *shares.entry(server).or_default() += 1;
            }
            let answered: usize = shares.values().sum();
            (answered == count)
                .then_some(shares)
                .ok_or(format!("{answered}"))
        })
    }

    /// Every flow so far, oldest first.
    pub fn flows(&self) -> Vec<Flow> {
        self.shared.flows().clone()
    }

    /// Has each open flow prove itself once more and close. Gives every flow since the start.
    pub fn finish(&mut self) -> Vec<Flow> {
        self.shared.is_finishing.store(true, Relaxed);
        for client in mem::take(&mut self.clients) {
            self.runtime.block_on(client).expect("a client's task");
        }
        self.flows()
    }
}
