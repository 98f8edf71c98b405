//! The invariant, under random updates, faults, traffic and time.
//!
//! The model knows nothing of tables. It knows each route's gateways and weights, which links are
//! up, and when and where each flow was last sent.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use holdfast_fib::*;
use holdfast_fpm::*;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use crate::rig::*;

const ROUTES: u32 = 5;
const MEMBERS: u32 = 5;
const FLOWS: u32 = 96;
const IDLE: Duration = Duration::from_secs(10);

type Members = BTreeMap<u32, u16>;

#[derive(Clone, Debug)]
enum Step {
    Inline {
        route: u32,
        members: Members,
        delete_first: bool,
    },
    /// Even ids are plain groups, and odd ones resilient.
    Define {
        id: u32,
        members: Members,
    },
    Point {
        route: u32,
        id: u32,
    },
    Delete {
        route: u32,
    },
    Link {
        gateway: u32,
        up: bool,
    },
    Traffic {
        route: u32,
        flows: Vec<u32>,
    },
    Wait {
        tenths: u32,
    },
}

fn step() -> impl Strategy<Value = Step> {
    let members = || btree_map(1..=MEMBERS, 1..4_u16, 1..=4);
    let id = || 100..105_u32;
    prop_oneof![
        2 => (0..ROUTES, members(), any::<bool>())
            .prop_map(|(route, members, delete_first)| Step::Inline { route, members, delete_first }),
        3 => (id(), members()).prop_map(|(id, members)| Step::Define { id, members }),
        8 => (0..ROUTES, id()).prop_map(|(route, id)| Step::Point { route, id }),
        1 => (0..ROUTES).prop_map(|route| Step::Delete { route }),
        2 => (1..=MEMBERS, prop::bool::weighted(0.6)).prop_map(|(gateway, up)| Step::Link { gateway, up }),
        9 => (0..ROUTES, vec(0..FLOWS, 1..40)).prop_map(|(route, flows)| Step::Traffic { route, flows }),
        4 => (1..70_u32).prop_map(|tenths| Step::Wait { tenths }),
    ]
}

struct Model {
    rig: Rig,
    unbalanced_timer: Duration,
    groups: BTreeMap<u32, Members>,
    routes: BTreeMap<u32, Result<u32, Members>>,
    down: BTreeSet<u32>,
    /// By route and flow: the gateway, and the time of the last packet.
    flows: BTreeMap<(u32, u32), (u32, Time)>,
}

fn hash(flow: u32) -> u32 {
    flow.wrapping_mul(0x9e37_79b1)
}

fn listed(members: &Members) -> Vec<(u32, u16)> {
    members
        .iter()
        .map(|(&gateway, &weight)| (gateway, weight))
        .collect()
}

impl Model {
    fn new(unbalanced_timer: Duration) -> Self {
        let global = Overrides {
            buckets: Some(32),
            idle_timer: Some(IDLE),
            unbalanced_timer: Some(unbalanced_timer),
            ..Overrides::default()
        };
        Self {
            rig: Rig::without_handover(Policy {
                global,
                ..Policy::default()
            }),
            unbalanced_timer,
            groups: BTreeMap::new(),
            routes: BTreeMap::new(),
            down: BTreeSet::new(),
            flows: BTreeMap::new(),
        }
    }

    /// The members that should have buckets: all of them, if none is up.
    fn live(&self, route: u32) -> Members {
        let mut members = match &self.routes[&route] {
            Ok(id) => self.groups[id].clone(),
            Err(inline) => inline.clone(),
        };
        if members.keys().any(|gateway| !self.down.contains(gateway)) {
            members.retain(|gateway, _| !self.down.contains(gateway));
        }
        members
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Inline {
                route,
                members,
                delete_first,
            } => {
                let frame = [
                    delete(host(route)),
                    weighted_inline(host(route), &listed(&members)),
                ];
                self.rig.send_frame(&frame[usize::from(!delete_first)..]);
                self.routes.insert(route, Err(members));
            }
            Step::Define { id, members } => {
                let resilience = (id % 2 == 1).then_some(Resilience {
                    buckets: Some(if id == 101 { 64 } else { 21 }),
                    idle_timer: Some(IDLE),
                    unbalanced_timer: Some(self.unbalanced_timer),
                });
                self.rig
                    .send([weighted_group(id, &listed(&members), resilience)]);
                self.groups.insert(id, members);
            }
            Step::Point { route, id } if self.groups.contains_key(&id) => {
                self.rig.send([via(host(route), id)]);
                self.routes.insert(route, Ok(id));
            }
            Step::Delete { route } => {
                self.rig.send([delete(host(route))]);
                self.routes.remove(&route);
            }
            Step::Link { gateway, up } => {
                self.rig.fib.set_interface(IfIndex(gateway), link(up));
                self.down.retain(|&other| other != gateway);
                self.down.extend((!up).then_some(gateway));
            }
            Step::Traffic { route, flows } if self.routes.contains_key(&route) => {
                for flow in flows {
                    let gateway = self.rig.packet(host(route), hash(flow));
                    self.flows.insert((route, flow), (gateway, self.rig.now));
                }
            }
            Step::Wait { tenths } => self.rig.wait(seconds(tenths.into()) / 10),
            Step::Point { .. } | Step::Traffic { .. } => {}
        }
    }

    fn run(&mut self, step: Step) -> Result<(), TestCaseError> {
        // A table's timer runs from when it, or the table it came from, lost its balance.
        let started = self.rig.now;
        let tables = self
            .rig
            .fib
            .tables(0)
            .map(|it| (it.serial(), it.unbalanced_for()));
        let unbalanced: BTreeMap<_, _> = tables.collect();
        let serial = |&route: &u32| (route, self.rig.table(host(route)).serial());
        let serials: BTreeMap<_, _> = self.routes.keys().map(serial).collect();
        self.take(step);
        let (now, timer) = (self.rig.now, self.unbalanced_timer);
        let is_overdue = |route| {
            let since = serials
                .get(&route)
                .and_then(|serial| *unbalanced.get(serial)?);
            since.is_some_and(|since| !timer.is_zero() && since + now.since(started) > timer)
        };

        for ((route, flow), (gateway, sent)) in std::mem::take(&mut self.flows) {
            if !self.routes.contains_key(&route) || now.since(sent) >= IDLE {
                continue;
            }
            let goes_to = self.rig.peek(host(route), hash(flow));
            if goes_to == gateway {
                self.flows.insert((route, flow), (gateway, sent));
            } else if !is_overdue(route) {
                let is_live = self.live(route).contains_key(&gateway);
                prop_assert!(
                    !is_live,
                    "route {route}, flow {flow}: from {gateway} to {goes_to}"
                );
            }
        }
        for route in self.routes.keys().copied().collect::<Vec<_>>() {
            let live = self.live(route);
            for hash in hashes(self.rig.table(host(route)).size()) {
                let gateway = self.rig.peek(host(route), hash);
                prop_assert!(
                    live.contains_key(&gateway),
                    "route {route} sends to {gateway}"
                );
            }
        }
        Ok(())
    }

    fn check_shares(&mut self) -> Result<(), TestCaseError> {
        for route in self.routes.keys().copied().collect::<Vec<_>>() {
            let (live, size) = (self.live(route), self.rig.table(host(route)).size());
            let layout: Vec<_> = hashes(size)
                .map(|hash| self.rig.peek(host(route), hash))
                .collect();
            let total: f64 = live.values().map(|&weight| f64::from(weight)).sum();
            for (gateway, weight) in live {
                let held = layout.iter().filter(|&&it| it == gateway).count() as f64;
                let share = f64::from(size) * f64::from(weight) / total;
                prop_assert!(
                    (held - share).abs() < 1.0,
                    "route {route}: {gateway} holds {held} for {share}"
                );
            }
        }
        Ok(())
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(ProptestConfig::default().cases * 4))]

    #[test]
    fn no_busy_flow_moves_no_dead_member_keeps_one_and_idle_shares_are_exact(
        steps in vec(step(), 1..200),
        unbalanced_timer in prop_oneof![Just(0), Just(15)],
    ) {
        let mut model = Model::new(seconds(unbalanced_timer));
        for step in steps {
            model.run(step)?;
        }
        model.rig.wait(3 * IDLE);
        model.check_shares()?;
        prop_assert_eq!(model.rig.fib.totals().unbalanced_tables, 0);
    }
}
