//! Packets to every prefix in turn, and a verdict on each that arrives anywhere.
//!
//! The soak goes in phases, each of which allows some hosts for each prefix. A packet carries the
//! phase in which it was sent, and must reach a host that some phase of its flight allowed.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::Duration;

use holdfast_fpm::Family;

use super::model::{self, HostSet, Random};
use crate::lab::{FAMILIES, Host};
use crate::packet::{Heard, Mac, Packet, Transport};
use crate::{Netns, Tap, wait_for};

const BURST: usize = 64;
const PAUSE: Duration = Duration::from_millis(10);
const TTL: u8 = 64;
/// A packet that is older than this many phases counts as misrouted.
const PHASES_KEPT: usize = 256;
const EXAMPLES_KEPT: usize = 10;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub sent: u64,
    pub delivered: u64,
    pub misrouted: u64,
    /// The first few that were misrouted.
    pub examples: Vec<String>,
}

struct Judge {
    /// The newest first.
    phases: VecDeque<Vec<HostSet>>,
    serial: u16,
    label: &'static str,
    /// The prefixes that no packet of this phase has reached yet.
    unreached: Vec<bool>,
    tally: Tally,
}

impl Judge {
    fn hear(&mut self, frame: &[u8], host: u8, mac: Mac) {
        let Some(packet) = Heard::in_frame(frame) else {
            return;
        };
        let Some(prefix) = model::prefix_of(packet.destination()) else {
            return;
        };
        let age = usize::from(self.serial.wrapping_sub(packet.serial()));
        let flight = self.phases.iter().take(age + 1);
        let allowed = flight.fold(0, |all, phase| all | phase.get(prefix).unwrap_or(&0));
        let is_intact = frame.starts_with(&mac) && packet.ttl() == TTL - 1;
        if allowed & 1 << host != 0 && is_intact && age < self.phases.len() {
            self.tally.delivered += 1;
            self.unreached[prefix] &= age != 0;
            return;
        }
        self.tally.misrouted += 1;
        if self.tally.examples.len() < EXAMPLES_KEPT {
            let allowed = Vec::from_iter((0..model::HOSTS).filter(|it| allowed & 1 << it != 0));
            let (to, ttl, label) = (packet.destination(), packet.ttl(), self.label);
            self.tally.examples.push(format!(
                "{to} reached host {host}, for MAC {:02x?} with TTL {ttl}, {age} phases late, \
                 during \"{label}\"; allowed: hosts {allowed:?}",
                &frame[..mac.len()]
            ));
        }
    }
}

/// Dropping it ends the traffic.
pub struct Traffic(Arc<Mutex<Judge>>);

impl Traffic {
    pub fn start(router: &Netns, hosts: &[Host], seed: u64, allowed: Vec<HostSet>) -> Self {
        let judge = Arc::new(Mutex::new(Judge {
            unreached: vec![true; allowed.len()],
            phases: [allowed].into(),
            serial: 0,
            label: "start",
            tally: Tally::default(),
        }));
        let end = |host: &Host| (Tap::open(&host.netns, "eth0"), host.netns.mac("eth0"));
        let pump = Pump {
            ends: hosts.iter().map(end).collect(),
            router: router.mac(&hosts[0].port()),
            templates: FAMILIES
                .map(|it| Packet::udp(hosts[0].address(it), hosts[0].address(it), 0)),
            random: Random(!seed),
            judge: Arc::downgrade(&judge),
        };
        thread::spawn(move || pump.run());
        Self(judge)
    }

    pub fn begin_phase(&self, label: &'static str, allowed: Vec<HostSet>) {
        let mut judge = lock(&self.0);
        judge.phases.truncate(PHASES_KEPT - 1);
        judge.phases.push_front(allowed);
        (judge.serial, judge.label) = (judge.serial.wrapping_add(1), label);
        judge.unreached.fill(true);
    }

    /// Waits until a packet of this phase has reached each prefix, or one has gone astray.
    #[track_caller]
    pub fn wait_for_every_prefix(&self) {
        wait_for("a packet reaches each prefix", || {
            let judge = lock(&self.0);
            match judge.unreached.iter().position(|&unreached| unreached) {
                Some(prefix) if judge.tally.misrouted == 0 => {
                    Err(format!("none has reached {}", model::key(prefix)))
                }
                _ => Ok(()),
            }
        });
    }

    pub fn tally(&self) -> Tally {
        lock(&self.0).tally.clone()
    }
}

fn lock(judge: &Mutex<Judge>) -> MutexGuard<'_, Judge> {
    judge.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Pump {
    /// By host.
    ends: Vec<(Tap, Mac)>,
    router: Mac,
    /// By family.
    templates: [Packet; 2],
    random: Random,
    judge: Weak<Mutex<Judge>>,
}

impl Pump {
    fn run(mut self) {
        let mut prefix = 0;
        while let Some(judge) = self.judge.upgrade() {
            let mut judge = lock(&judge);
            for (host, (tap, mac)) in self.ends.iter().enumerate() {
                for frame in tap.arrived() {
                    judge.hear(&frame, host as u8, *mac);
                }
            }
            for _ in 0..BURST {
                prefix = (prefix + 1) % judge.unreached.len();
                self.send(prefix, judge.serial);
            }
            judge.tally.sent += BURST as u64;
            drop(judge);
            thread::sleep(PAUSE);
        }
    }

    fn send(&mut self, prefix: usize, serial: u16) {
        let destination = model::address(prefix, self.random.below(16) as u8);
        let packet = Packet {
            destination,
            serial,
            ttl: TTL,
            transport: Transport::Udp(1024 + self.random.below(60_000) as u16),
            ..self.templates[Family::of(destination) as usize].clone()
        };
        let (tap, mac) = &self.ends[0];
        tap.send(&packet.frame(*mac, self.router));
    }
}
