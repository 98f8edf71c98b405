//! Notices a server that has died with its link up, by probing the members of multipath host routes.
//!
//! Linux cannot be hurried: after a request to probe it still waits out `ucast_solicit` times
//! `retrans_time`, three seconds by default, and those are the user's settings. So the daemon sends
//! its own ARP requests and neighbour solicitations, and listens beside Linux for the answers. Linux
//! still owns the MACs.

mod gateway;
mod losses;
mod packets;
mod services;
mod sockets;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use holdfast_api::Status;
use holdfast_fib::NeighbourKey;
use holdfast_service::log::Throttle;
use holdfast_service::text::escape;
use strum::{EnumCount, VariantNames};
use tokio::sync::Notify;
use tokio::time::sleep;
use tracing::{info, warn};

use crate::kernel::Kernel;
use crate::ports::PortSet;
use crate::writer::Writer;
use gateway::{Gateway, INTERVAL, MISSES, Verdict};
use losses::Losses;
use packets::Probe;
use services::Services;
use sockets::Sockets;

const TICKS_A_SECOND: u32 = 10;
const TICK: Duration = Duration::from_millis(1000 / TICKS_A_SECOND as u64);

#[derive(Clone, Copy, EnumCount, VariantNames)]
#[strum(serialize_all = "snake_case")]
enum Counter {
    Sent,
    SendFailed,
    /// Unanswered, while the router itself was losing frames.
    Inconclusive,
    MembersFailed,
    MembersReturned,
}

pub struct Prober {
    /// Probes a second, in all.
    rate: Cell<u32>,
    reloaded: Notify,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    gateways: HashMap<NeighbourKey, Gateway>,
    /// Each gateway, with the time at which its next turn is due.
    turns: VecDeque<(NeighbourKey, Instant)>,
    /// What a rate that is no multiple of [`TICKS_A_SECOND`] has left over.
    credit: u64,
    /// Open only while there is something to probe.
    sockets: Option<Sockets>,
    counts: [u64; Counter::COUNT],
    throttle: Throttle,
}

impl Prober {
    pub fn new(rate: u32) -> Self {
        Self {
            rate: rate.into(),
            reloaded: Notify::new(),
            state: RefCell::default(),
        }
    }

    /// For the end of a reload, which may also have changed the ports.
    pub fn set_rate(&self, rate: u32) {
        self.rate.set(rate);
        self.reloaded.notify_one();
    }

    pub fn report(&self, status: &mut Status) {
        let state = self.state.borrow();
        let names = Counter::VARIANTS.iter().map(|&name| name.into());
        status.probes = names.zip(state.counts).collect();
        status.probed_gateways = state.gateways.len() as u64;
        status.silent_gateways = state.gateways.values().filter(|it| it.is_silent()).count() as u64;
        status.probe_detection_time = detection_time(state.gateways.len(), self.rate.get());
    }

    /// It never returns. With no gateway to probe it sets no timer.
    pub async fn run(&self, kernel: &Kernel, writer: &Writer, ports: &PortSet) {
        let mut services = Services::default();
        loop {
            // Without ports nothing is forwarded, and the daemon may lack the privilege.
            if self.rate.get() == 0 || ports.in_use().is_empty() {
                services = Services::default();
                self.state.borrow_mut().watch(&BTreeSet::new(), kernel);
                self.reloaded.notified().await;
                continue;
            }
            tokio::select! {
                () = services.wait_for_change(writer) => {
                    self.state.borrow_mut().watch(&services.gateways, kernel);
                }
                () = self.reloaded.notified() => {}
                () = self.probe(kernel, ports) => {}
            }
        }
    }

    async fn probe(&self, kernel: &Kernel, ports: &PortSet) {
        while !self.state.borrow().gateways.is_empty() {
            sleep(TICK).await;
            let state = &mut *self.state.borrow_mut();
            if let Err(error) = state.tick(self.rate.get(), kernel, ports) {
                state.count(Counter::SendFailed);
                (state.throttle).warn(format_args!("cannot probe gateways: {error}"));
            }
        }
        std::future::pending().await
    }
}

/// In seconds, the longest that a death goes unnoticed. Zero if nothing is probed.
fn detection_time(gateways: usize, rate: u32) -> f64 {
    if gateways == 0 || rate == 0 {
        return 0.0;
    }
    let round = (gateways as u128 * 1000 / u128::from(rate)).max(INTERVAL.as_millis());
    (round * u128::from(MISSES + 1)) as f64 / 1000.0
}

impl State {
    fn count(&mut self, counter: Counter) {
        self.counts[counter as usize] += 1;
    }

    /// A gateway that is no longer probed is Linux's to judge again.
    fn watch(&mut self, wanted: &BTreeSet<NeighbourKey>, kernel: &Kernel) {
        let gone = (self.gateways).extract_if(|key, _| !wanted.contains(key));
        let silent = gone.filter(|(_, it)| it.is_silent());
        kernel.set_silent(silent.map(|(key, _)| (key, false)).collect());
        self.turns.retain(|(key, _)| wanted.contains(key));
        // Gateways that take their turns together also fail together, in one batch.
        let due = self.turns.back().map_or_else(Instant::now, |it| it.1);
        for &key in wanted {
            self.gateways.entry(key).or_insert_with(|| {
                self.turns.push_back((key, due));
                Gateway::default()
            });
        }
        self.sockets.take_if(|_| wanted.is_empty());
    }

    /// Answers are read before any probe is judged, so a stall of this thread loses none.
    fn tick(&mut self, rate: u32, kernel: &Kernel, ports: &PortSet) -> io::Result<()> {
        let mut sockets = self.sockets.take().map_or_else(Sockets::open, Ok)?;
        let (now, mut changes) = (Instant::now(), Vec::new());
        for key in sockets.answers()? {
            let Some(gateway) = self.gateways.get_mut(&key) else {
                continue;
            };
            if gateway.answered() {
                info!("{} answers again", describe(key, kernel));
                self.count(Counter::MembersReturned);
                changes.push((key, false));
            }
            // Linux ignores an advertisement for an entry that has failed.
            if kernel.mirror.read().neighbours.mac(key).is_none() {
                kernel.resolver().resolve(key);
            }
        }

        self.credit += u64::from(rate);
        let mut budget = self.credit / u64::from(TICKS_A_SECOND);
        self.credit %= u64::from(TICKS_A_SECOND);
        let mut losses = Losses::new(ports, &kernel.mirror, sockets.overruns);
        while budget > 0
            && let Some(&(key, _)) = self.turns.front().filter(|it| it.1 <= now)
        {
            self.turns.pop_front();
            self.turns.push_back((key, now + INTERVAL));
            budget -= 1;
            if self.take_turn(key, &sockets, kernel, &mut losses) {
                let member = describe(key, kernel);
                warn!("{member} has failed: it answered none of {MISSES} probes");
                self.count(Counter::MembersFailed);
                changes.push((key, true));
            }
        }
        self.sockets = Some(sockets);
        kernel.set_silent(changes);
        Ok(())
    }

    /// Judges the gateway's last probe, and sends the next. Returns whether it has now failed.
    fn take_turn(
        &mut self,
        key: NeighbourKey,
        sockets: &Sockets,
        kernel: &Kernel,
        losses: &mut Losses,
    ) -> bool {
        let gateway = self.gateways.get_mut(&key).expect("it has a turn");
        let Some(probe) = Probe::plan(&kernel.mirror.read(), key, gateway.has_answered()) else {
            gateway.pause();
            return false;
        };
        let verdict = gateway.judge(probe.is_dynamic, || losses.read(key.interface));
        // A server may have a new MAC. A static entry would not follow it there.
        let outcome = match sockets.send(&probe, probe.is_dynamic && gateway.is_in_doubt()) {
            Ok(()) => {
                gateway.probed();
                Counter::Sent
            }
            Err(_) => Counter::SendFailed,
        };
        self.count(outcome);
        if verdict == Verdict::Inconclusive {
            self.count(Counter::Inconclusive);
        }
        verdict == Verdict::Failed
    }
}

fn describe(NeighbourKey { interface, address }: NeighbourKey, kernel: &Kernel) -> String {
    let name = kernel.mirror.links().name(interface);
    format!("member via {address} dev {}", escape(&name))
}
