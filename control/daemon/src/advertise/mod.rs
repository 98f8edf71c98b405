//! IPv6 router advertisements (RFC 4861), by which unnumbered BGP peers find each other.
//!
//! ZAPI clients say on which links they want them. When the neighbour heard on a link changes, the
//! RIB's subscribers are woken, and the ZAPI server announces it.
//!
//! IPv4 routes name the neighbour's IPv6 address itself, in Linux and over FPM, so zebra's
//! stand-in neighbour 169.254.0.1 is not needed.

mod message;
mod schedule;
mod socket;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use holdfast_fpm::IfIndex;
use holdfast_service::metrics::{Samples, one};
use tokio::sync::Notify;
use tracing::warn;

use crate::linux::Mirror;
use crate::report::{Counter, warn_throttled};
use crate::shared_rib::SharedRib;
use message::Heard;
use schedule::Schedule;
use socket::{Packet, Socket};

/// Any number that tells the server's clients apart.
pub type ClientId = u64;

/// RFC 4861's default, which is also zebra's longest.
const LONGEST_INTERVAL: Duration = Duration::from_secs(600);

/// The latest router that advertised on a link. It is forgotten when the link goes down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub address: Ipv6Addr,
    /// Makes a neighbour that returns after a flap differ, so that bgpd is told of it again.
    since: Instant,
}

#[derive(Default)]
struct Link {
    /// The interval that each one asked for.
    clients: BTreeMap<ClientId, Duration>,
    /// Set while a client wants advertisements and the link is up.
    schedule: Option<Schedule>,
    neighbour: Option<Neighbour>,
    /// The mirror's count, which shows a flap that was over before we looked.
    downs: u64,
}

pub struct Advertiser {
    rib: Rc<SharedRib>,
    mirror: Rc<RefCell<Mirror>>,
    socket: io::Result<Socket>,
    links: RefCell<BTreeMap<IfIndex, Link>>,
    clients_changed: Notify,
    sent: Counter,
    send_errors: Counter,
    heard: Counter,
    invalid: Counter,
}

impl Advertiser {
    /// Only this needs `CAP_NET_RAW`. A failure is logged when a client asks for advertisements.
    pub fn open(rib: &Rc<SharedRib>, mirror: &Rc<RefCell<Mirror>>) -> Self {
        Self {
            rib: Rc::clone(rib),
            mirror: Rc::clone(mirror),
            socket: Socket::open(),
            links: RefCell::default(),
            clients_changed: Notify::new(),
            sent: Counter::default(),
            send_errors: Counter::default(),
            heard: Counter::default(),
            invalid: Counter::default(),
        }
    }

    /// May be repeated. The shortest interval of a link's clients counts, and 0 is no preference.
    pub fn enable(&self, client: ClientId, index: IfIndex, seconds: u32) {
        if let Err(error) = &self.socket {
            self.send_errors.add(1);
            return warn!(
                "cannot send router advertisements on interface {index}, so unnumbered BGP will \
                 not come up: {error}; it takes IPv6, and CAP_NET_RAW at start-up"
            );
        }
        let interval = match seconds {
            0 => LONGEST_INTERVAL,
            _ => LONGEST_INTERVAL.min(Duration::from_secs(seconds.into())),
        };
        let mut links = self.links.borrow_mut();
        let link = links.entry(index).or_default();
        link.clients.insert(client, interval);
        self.clients_changed.notify_one();
    }

    pub fn disable(&self, client: ClientId, index: IfIndex) {
        if let Some(link) = self.links.borrow_mut().get_mut(&index) {
            link.clients.remove(&client);
        }
        self.clients_changed.notify_one();
    }

    pub fn drop_client(&self, client: ClientId) {
        for link in self.links.borrow_mut().values_mut() {
            link.clients.remove(&client);
        }
        self.clients_changed.notify_one();
    }

    pub fn neighbour(&self, index: IfIndex) -> Option<Neighbour> {
        self.links.borrow().get(&index)?.neighbour
    }

    #[rustfmt::skip]
    pub fn metrics(&self) -> [(&'static str, &'static str, Samples<'static>); 4] {
        [
            ("advertisements_sent_total", "Router advertisements sent.", one(self.sent.get())),
            ("advertisement_errors_total", "Those that could not be sent.", one(self.send_errors.get())),
            ("advertisements_heard_total", "Valid ones from neighbours.", one(self.heard.get())),
            ("advertisements_invalid_total", "Invalid ones, and invalid solicitations.", one(self.invalid.get())),
        ]
    }

    pub async fn serve(&self) {
        let Ok(socket) = &self.socket else {
            return std::future::pending().await;
        };
        let mut changes = self.rib.subscribe();
        loop {
            let due = self.update_links(socket);
            let has_links = !self.links.borrow().is_empty();
            let wake = due.unwrap_or_else(Instant::now).into();
            tokio::select! {
                () = self.clients_changed.notified() => {}
                _ = changes.changed(), if has_links => {}
                () = tokio::time::sleep_until(wake), if due.is_some() => {}
                packet = socket.receive() => self.receive(&packet),
            }
            // A flood of packets must leave the others their turns.
            tokio::task::yield_now().await;
        }
    }

    /// Tells each link's hosts that this router is going.
    pub fn stop(&self) {
        if let Ok(socket) = &self.socket {
            for link in self.links.borrow_mut().values_mut() {
                link.clients.clear();
            }
            self.update_links(socket);
        }
    }

    /// Follows the links and the clients, sends what is due, and returns when more will be.
    fn update_links(&self, socket: &Socket) -> Option<Instant> {
        let (mirror, now) = (self.mirror.borrow(), Instant::now());
        let mut links = self.links.borrow_mut();
        links.retain(|&index, link| {
            let state = mirror.links().get(index);
            let is_up = state.is_some_and(|it| it.is_up() && !it.is_loopback());
            let downs = mirror.history.get(&index).map_or(0, |it| it.downs);
            let has_flapped = std::mem::replace(&mut link.downs, downs) != downs;
            if !is_up || has_flapped {
                if link.schedule.take().is_some() {
                    socket.leave(index);
                }
                if link.neighbour.take().is_some() {
                    self.rib.notify();
                }
            }
            match link.clients.values().min().filter(|_| is_up) {
                Some(&interval) => {
                    let schedule = link.schedule.get_or_insert_with(|| {
                        socket.join(index);
                        Schedule::new(now)
                    });
                    if schedule.due(interval) <= now {
                        let was_sent = self.send(socket, index, 3 * interval);
                        schedule.note_attempt(now, was_sent);
                    }
                }
                None if link.schedule.take().is_some() => {
                    self.send(socket, index, Duration::ZERO);
                    socket.leave(index);
                }
                None => {}
            }
            state.is_some()
        });
        let due = |link: &Link| Some(link.schedule.as_ref()?.due(*link.clients.values().min()?));
        links.values().filter_map(due).min()
    }

    fn send(&self, socket: &Socket, index: IfIndex, lifetime: Duration) -> bool {
        let (rib, mirror) = (self.rib.borrow(), self.mirror.borrow());
        let interface = rib.interfaces().find(|it| it.0 == index);
        let addresses = interface.iter().flat_map(|it| &it.1.addresses);
        let mut link_local = addresses.filter_map(|it| match it.local {
            IpAddr::V6(address) if address.is_unicast_link_local() => Some(address),
            _ => None,
        });
        let link = mirror.links().get(index).filter(|it| it.has_neighbours());
        let message = message::advertisement(lifetime, link.map(|it| it.mac));
        let was_sent = link_local.any(|source| match socket.send(index, source, &message) {
            Ok(()) => true,
            // Duplicate address detection is still running.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => false,
            Err(error) => {
                let name = mirror.links().name(index);
                let line = format!("cannot send a router advertisement on {name}: {error}");
                warn_throttled(line);
                false
            }
        });
        self.sent.add(was_sent.into());
        self.send_errors.add((!was_sent).into());
        was_sent
    }

    /// As in zebra, only links that advertise listen.
    fn receive(&self, packet: &Packet) {
        let mut links = self.links.borrow_mut();
        let Some(Link {
            schedule: Some(schedule),
            neighbour,
            ..
        }) = links.get_mut(&packet.interface)
        else {
            return;
        };
        let address = packet.source;
        match message::check(address, packet.hop_limit, &packet.bytes) {
            Ok(Heard::Solicitation) => schedule.hurry(),
            Ok(Heard::Advertisement) => {
                self.heard.add(1);
                if neighbour.is_none_or(|it| it.address != address) {
                    let since = Instant::now();
                    *neighbour = Some(Neighbour { address, since });
                    // It may have missed our first few.
                    schedule.hurry();
                    self.rib.notify();
                }
            }
            Err(fault) => {
                self.invalid.add(1);
                let name = self.mirror.borrow().links().name(packet.interface);
                let line = format!("ignored router discovery from {address} on {name}: {fault}");
                warn_throttled(line);
            }
        }
    }
}
