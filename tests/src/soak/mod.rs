//! A bounded run of traffic, route churn, link flaps and kills.
//!
//! Each step changes one thing. While it takes effect a packet may follow the old routes or the
//! new. Once the dataplane lists the new ones it may follow only those, and the next step waits
//! until every prefix has been reached that way.
//!
//! `holdfastd` is killed in the first part of a leg and the RIB in the rest, so each has one long
//! life in which its memory is watched while the other comes and goes.

mod control;
mod memory;
mod model;
mod report;
mod traffic;

use std::time::{Duration, Instant};

use holdfast_api::{PathState, RouteFilter, record};
use holdfast_fpm::TableId;

pub use memory::Memory;
pub use model::MAX_PREFIXES;
pub use report::{Counts, Report};
pub use traffic::Tally;

use crate::lab::{Lab, Network, Ports};
use crate::wait_for;
use control::Control;
use model::{COVERING_HOST, HOSTS, HostSet, Model, Random};
use traffic::Traffic;

/// zebra has no end marker, and the default would keep each restart waiting for two minutes.
const CONFIG: &str = "[fpm]\nsweep-quiet = 1";
/// Before, between and after the two halves of a flap.
const CHURNS_IN_A_ROW: usize = 4;
/// Twice the second within which a change must be saved. An older route after a kill misroutes.
const TIME_TO_SAVE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    /// Stock zebra and bgpd.
    Frr,
    HoldfastRib,
}

impl Leg {
    fn rib(self) -> &'static str {
        match self {
            Self::Frr => "zebra",
            Self::HoldfastRib => "holdfast-rib",
        }
    }
}

pub struct Soak {
    traffic: Traffic,
    /// `None` between a kill and the restart.
    control: Option<Control>,
    lab: Lab,
    leg: Leg,
    model: Model,
    random: Random,
    started: Instant,
    counts: Counts,
    /// The last is being sampled.
    memory: Vec<Memory>,
}

impl Soak {
    /// Returns once the routes are in and the traffic runs.
    pub fn start(leg: Leg, seed: u64, prefixes: usize) -> Self {
        assert!((1..=MAX_PREFIXES).contains(&prefixes));
        let (started, mut random) = (Instant::now(), Random(seed));
        let model = Model::new(prefixes, &mut random);
        let lab = Network::new(HOSTS, Some(Ports::Xdp)).start(CONFIG);
        let control = Some(Control::start(leg, &lab, &model));
        wait_for_routes(&lab, &model);
        let traffic = Traffic::start(&lab.router, &lab.hosts, seed, model.destinations());
        traffic.wait_for_every_prefix();
        Self {
            traffic,
            control,
            lab,
            leg,
            model,
            random,
            started,
            counts: Counts::default(),
            memory: Vec::new(),
        }
    }

    pub fn lab(&self) -> &Lab {
        &self.lab
    }

    pub fn packets(&self) -> Tally {
        self.traffic.tally()
    }

    /// Runs whole rounds until the time is up, and at least one for each kind of kill.
    pub fn run(&mut self, duration: Duration) {
        let started = Instant::now();
        let mut first_share = duration / 4;
        if let Some(Control::Rib(rib)) = &self.control {
            self.memory.push(Memory::of("holdfast-rib", rib.process()));
            first_share = duration / 2;
        }
        self.rounds_until(started + first_share, &[Self::kill_holdfastd]);

        (self.memory).push(Memory::of("holdfastd", self.lab.daemon.process()));
        match self.leg {
            Leg::Frr => self.rounds_until(started + duration, &[Self::kill_rib, Self::kill_bgpd]),
            Leg::HoldfastRib => self.rounds_until(started + duration, &[Self::kill_rib]),
        }
    }

    pub fn finish(self) -> Report {
        let against: &[&str] = match self.leg {
            Leg::Frr => &["check kernel"],
            Leg::HoldfastRib => &["check rib", "check kernel"],
        };
        let report = Report {
            leg: self.leg,
            checks: against
                .iter()
                .map(|it| self.lab.daemon.try_cli(it))
                .collect(),
            elapsed: self.started.elapsed(),
            counts: self.counts,
            packets: self.traffic.tally(),
            memory: self.memory,
        };
        drop(self.traffic);
        self.lab.assert_linux_forwarded_nothing();
        self.lab.daemon.stop();
        report
    }

    fn rounds_until(&mut self, end: Instant, kills: &[fn(&mut Self)]) {
        for (round, kill) in kills.iter().cycle().enumerate() {
            if round >= kills.len() && (Instant::now() >= end || self.packets().misrouted > 0) {
                return;
            }
            let server = self.random.server();
            self.churn_for_a_while();
            self.set_link(server, false);
            self.churn_for_a_while();
            self.set_link(server, true);
            self.churn_for_a_while();
            kill(self);
        }
    }

    /// Has `act` take the network to the model as it now is, from `before`.
    fn step(&mut self, label: &'static str, before: &[HostSet], act: impl FnOnce(&mut Self)) {
        let after = self.model.destinations();
        let either = before.iter().zip(&after).map(|(old, new)| old | new);
        self.traffic.begin_phase(label, either.collect());
        act(self);
        wait_for_routes(&self.lab, &self.model);
        self.traffic.begin_phase("rest", after);
        self.traffic.wait_for_every_prefix();
        self.memory.last_mut().map(Memory::sample);
    }

    /// Changes the model, and gives where packets went before, and the changes.
    fn churn_model(&mut self) -> (Vec<HostSet>, Vec<(usize, u8)>) {
        let before = self.model.destinations();
        let changes = self.model.churn(&mut self.random);
        self.counts.route_changes += changes.len() as u64;
        (before, changes)
    }

    fn with_control(&mut self, act: impl FnOnce(&mut Control, &Lab, &Model)) {
        let control = self.control.as_mut().expect("the RIB runs");
        act(control, &self.lab, &self.model);
    }

    fn churn_for_a_while(&mut self) {
        for _ in 0..CHURNS_IN_A_ROW {
            let (before, changes) = self.churn_model();
            self.step("churn", &before, |soak| {
                soak.with_control(|it, lab, model| it.follow_churn(lab, model, &changes));
            });
        }
    }

    fn set_link(&mut self, server: u8, up: bool) {
        let before = self.model.destinations();
        self.model.cut = if up { 0 } else { 1 << server };
        self.counts.link_flaps += u64::from(up);
        self.step(if up { "link up" } else { "link down" }, &before, |soak| {
            soak.lab.hosts[usize::from(server)].set_link(up);
            soak.with_control(Control::follow_links);
        });
    }

    /// Routes change while it is dead, so what it saved is out of date.
    fn kill_holdfastd(&mut self) {
        std::thread::sleep(TIME_TO_SAVE);
        let (before, changes) = self.churn_model();
        self.counts.holdfastd_kills += 1;
        self.step("kill holdfastd", &before, |soak| {
            let again = soak.lab.daemon.kill();
            soak.with_control(|it, lab, model| it.follow_churn(lab, model, &changes));
            soak.lab.daemon = again.start();
        });
    }

    fn kill_rib(&mut self) {
        let (mut before, _) = self.churn_model();
        if self.leg == Leg::Frr {
            allow_covering_route(&mut before);
        }
        self.counts.rib_kills += 1;
        let connections = self.lab.daemon.fpm_stats().connections;
        self.step("kill the RIB", &before, |soak| {
            // Dropping them sends SIGKILL, to zebra first.
            soak.control = None;
            if soak.leg == Leg::Frr {
                // zebra 8.4 does not always sweep the routes of its last life, and then sends them
                // as current. Without them, its old ids also come back with other contents.
                soak.lab.router.ip("nexthop flush");
            }
            soak.control = Some(Control::start(soak.leg, &soak.lab, &soak.model));
            wait_for("the new RIB connects", || {
                match soak.lab.daemon.fpm_stats() {
                    stats if stats.connections > connections => Ok(()),
                    stats => Err(format!("{stats:?}")),
                }
            });
        });
    }

    fn kill_bgpd(&mut self) {
        let (mut before, _) = self.churn_model();
        allow_covering_route(&mut before);
        self.counts.bgpd_kills += 1;
        self.step("kill bgpd", &before, |soak| {
            soak.with_control(Control::restart_bgpd);
        });
    }
}

/// With bgpd gone, zebra itself may have the covering route and not yet the longer one.
fn allow_covering_route(allowed: &mut [HostSet]) {
    (allowed.iter_mut()).for_each(|hosts| *hosts |= 1 << COVERING_HOST);
}

/// Waits until the dataplane lists the model's routes, none of them stale.
fn wait_for_routes(lab: &Lab, model: &Model) {
    let (wanted, covering) = (model.destinations(), model.routes_of(COVERING_HOST));
    let table = Some(TableId::MAIN);
    wait_for("the dataplane has the announced routes", || {
        let mut found = vec![1 << COVERING_HOST; wanted.len()];
        let mut covers = 0;
        for route in lab.daemon.routes(record!(RouteFilter { table })) {
            let key = route.key.expect("a route has a key");
            let Some(prefix) = model::prefix_of(key.destination.addr()) else {
                continue;
            };
            if route.stale {
                return Err(format!("{key} is stale"));
            }
            if covering.contains(&key) {
                covers += 1;
                continue;
            }
            let live = route.paths.iter().filter(|it| it.state == PathState::Up);
            let hosts = live.filter_map(|it| it.dev.as_ref()?.strip_prefix("eth")?.parse().ok());
            found[prefix] = hosts.fold(0, |all, host: u8| all | 1 << host);
        }
        match (0..wanted.len()).find(|&it| found[it] != wanted[it]) {
            Some(it) => Err(format!(
                "{} leads to hosts {:#b}, not {:#b}",
                model::key(it),
                found[it],
                wanted[it]
            )),
            None if covers < covering.len() => Err("a covering route is missing".into()),
            None => Ok(()),
        }
    });
}
