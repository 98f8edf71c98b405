//! Handover, with real frames through the pipeline.

mod model;
mod rules;

use std::fs::File;
use std::net::IpAddr;
use std::time::Duration;

use holdfast_fib::saved::{Header, InterfaceNames, State};
use holdfast_fib::*;
use holdfast_forward::{Frame, *};
use holdfast_fpm::*;

use crate::router::*;

const IDLE_TIMER: u64 = 20;
const VIPS: [&str; 2] = ["203.0.113.1", "2001:db8:a::1"];

const FIN: u8 = 0x11;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Few buckets, so that a few hundred flows keep them all busy.
fn policy(change: impl FnOnce(&mut Overrides)) -> Policy {
    let mut policy = Policy::default();
    policy.global.buckets = Some(24);
    policy.global.idle_timer = Some(seconds(IDLE_TIMER));
    change(&mut policy.global);
    policy
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Connection {
    vip: IpAddr,
    port: u16,
    is_tcp: bool,
}

impl Connection {
    fn frame(self, flags: u8) -> Vec<u8> {
        let client = client_for(self.vip);
        if !self.is_tcp {
            return udp_with((client, self.port), (self.vip, 443), 64, 18);
        }
        let mut frame = Vec::new();
        let segment = ip(client, self.vip, 64).tcp(self.port, 443, 1, 1000);
        segment.write(&mut frame, &[]).unwrap();
        let flags_at = frame.len() - 7;
        frame[flags_at] = flags;
        frame
    }
}

fn tcp(vip: &str, ports: std::ops::Range<u16>) -> Vec<Connection> {
    let (vip, is_tcp) = (address(vip), true);
    ports.map(|port| Connection { vip, port, is_tcp }).collect()
}

fn datagrams(vip: &str, ports: std::ops::Range<u16>) -> Vec<Connection> {
    let connections = tcp(vip, ports).into_iter();
    connections
        .map(|it| Connection {
            is_tcp: false,
            ..it
        })
        .collect()
}

fn drain_of(server: u8, route: Option<IpAddr>) -> Drain {
    Drain {
        gateway: [192, 0, 2, server].into(),
        interface: None,
        route: route.map(Into::into),
    }
}

/// A router whose pins are in a file. Server `n` is gateway `n`.
struct Balancer {
    router: Router,
    policy: Policy,
    simd: Simd,
    room: u32,
    pin_file: File,
}

fn names() -> InterfaceNames {
    (1..=PORTS.into())
        .map(|n| (IfIndex(n), format!("eth{n}")))
        .collect()
}

impl Balancer {
    fn new(simd: Simd, policy: Policy, room: u32) -> Self {
        let pin_file = tempfile::tempfile().unwrap();
        Self {
            router: Self::start(simd, &policy, room, &pin_file),
            policy,
            simd,
            room,
            pin_file,
        }
    }

    fn start(simd: Simd, policy: &Policy, room: u32, pin_file: &File) -> Router {
        let pins = Pins::new(room, Some(pin_file)).unwrap();
        let mut router = Router::around(Fib::with_pins(policy, pins).unwrap(), simd);
        router.fib.set_interface_names(names());
        router
    }

    /// The next process has the state file and the pin file, and nothing else.
    fn restart(&mut self, down: &[u8]) {
        let (mut body, mut next) = (Vec::new(), Some(CopyCursor::START));
        while let Some(from) = next {
            let block;
            (block, next) = self.router.fib.copy_step(from);
            body.extend(block.encode());
        }
        let header = Header {
            hash_seed: 0,
            length: (Header::LEN + body.len()) as u64,
        };
        let state = State::decode([header.encode(), body].concat()).unwrap();
        self.router = Self::start(self.simd, &self.policy, self.room, &self.pin_file);
        down.iter().for_each(|&server| self.set_up(server, false));
        // The daemon's timers run while it still reads Linux's links.
        self.router.fib.upkeep();
        self.router.fib.restore(state, &names());
    }

    fn route(&mut self, vip: &str, servers: &[u8]) {
        let paths = Vec::from_iter(servers.iter().map(|&server| (server, 1)));
        (self.router).add_keyed(RouteKey::main(address(vip).into()), through(&paths));
    }

    fn set_up(&mut self, server: u8, is_up: bool) {
        let key = NeighbourKey::new(gateway(server).interface, [192, 0, 2, server].into());
        let state = match is_up {
            true => Neighbour::Known(gateway_mac(server)),
            false => Neighbour::Failed,
        };
        self.router.fib.set_neighbour(key, Some(state));
    }

    fn wait(&mut self, span: Duration) {
        let (router, end) = (&mut self.router.fib, self.router.now + span);
        while self.router.now < end {
            self.router.now = end.min(self.router.now + Duration::from_millis(500));
            router.set_time(self.router.now);
            router.upkeep();
        }
    }

    /// The server that each frame reaches.
    fn deliver(&mut self, mut frames: Vec<Vec<u8>>) -> Vec<u8> {
        let ports = self.router.process(&mut frames);
        assert!(
            ports.iter().all(|&port| port < PORTS),
            "{:?}",
            self.router.counts()
        );
        frames.iter().map(|frame| frame[5]).collect()
    }

    fn send(&mut self, connections: &[Connection], flags: u8) -> Vec<u8> {
        self.deliver(connections.iter().map(|it| it.frame(flags)).collect())
    }

    fn open(&mut self, connections: &[Connection]) -> Vec<u8> {
        let servers = self.send(connections, SYN);
        assert_eq!(self.send(connections, ACK), servers);
        servers
    }

    /// Lets time pass while the connections talk, and requires that each stays with its server.
    #[track_caller]
    fn keep_alive(&mut self, span: u64, connections: &[Connection], servers: &[u8]) {
        for _ in 0..span {
            self.wait(seconds(1));
            assert_eq!(
                self.send(connections, ACK),
                servers,
                "at {:?}",
                self.router.now
            );
        }
    }

    fn pins(&mut self) -> Vec<PinView> {
        let (mut all, mut next) = (Vec::new(), Some(0));
        while let Some(from) = next {
            let some;
            (some, next) = self.router.fib.pins(from);
            all.extend(some);
        }
        all
    }

    fn totals(&self) -> HandoverTotals {
        self.router.fib.handover_totals()
    }

    fn table(&self, vip: &str) -> TableView<'_> {
        let route = self.router.fib.route(&RouteKey::main(address(vip).into()));
        self.router.fib.table_of(route.unwrap().leaf)
    }
}
