//! Random histories, against a naive balancer that remembers the server of every connection.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use super::*;

const SERVERS: u8 = 6;
const SERVICES: [&str; 4] = [
    "203.0.113.1",
    "203.0.113.2",
    "2001:db8:a::1",
    "2001:db8:a::2",
];
const DRAIN_TIMER: u64 = 30;

type Members = BTreeMap<u8, u16>;

struct Tracked {
    connection: Connection,
    server: u8,
    last_sent: u64,
}

struct World {
    balancer: Balancer,
    random: StdRng,
    /// In seconds. The balancer's own clock starts again with each process.
    now: u64,
    services: BTreeMap<IpAddr, Members>,
    /// When each service lost each of its former servers.
    withdrawn: BTreeMap<(IpAddr, u8), u64>,
    down: BTreeSet<u8>,
    open: Vec<Tracked>,
    next_port: u16,
    /// As zebra does, a new id for each set. Otherwise inline paths.
    ids: Option<BTreeMap<Members, u32>>,
    history: Vec<String>,
}

impl World {
    fn announce(&mut self, vip: IpAddr) {
        let (members, router) = (&self.services[&vip], &mut self.balancer.router);
        let Some(ids) = &mut self.ids else {
            let paths = Vec::from_iter(members.clone());
            return router.add_keyed(RouteKey::main(vip.into()), through(&paths));
        };
        let fresh = self.random.random_range(100..u32::MAX);
        let id = NexthopId(*ids.entry(members.clone()).or_insert(fresh));
        Self::define(router, id, members);
        router.add_keyed(RouteKey::main(vip.into()), Target::Nexthop(id));
    }

    fn define(router: &mut Router, id: NexthopId, members: &Members) {
        let mut define = |id, kind| router.send(Message::NewNexthop(Nexthop::new(id, kind)));
        let members = members.iter().map(|(&server, &weight)| {
            let id = NexthopId(server.into());
            define(id, NexthopKind::Path(gateway(server)));
            GroupMember { id, weight }
        });
        let (members, resilience) = (members.collect(), None);
        define(
            id,
            NexthopKind::Group(Group {
                members,
                resilience,
            }),
        );
    }

    fn set_members(&mut self, vip: IpAddr, members: Members) {
        let old = self
            .services
            .insert(vip, members.clone())
            .unwrap_or_default();
        for server in 1..=SERVERS {
            match (old.contains_key(&server), members.contains_key(&server)) {
                (true, false) => self.withdrawn.insert((vip, server), self.now),
                (_, true) => self.withdrawn.remove(&(vip, server)),
                _ => None,
            };
        }
    }

    fn has_live_server(&self, members: &Members) -> bool {
        members.keys().any(|it| !self.down.contains(it))
    }

    /// Some services that had the same servers change alike, with traffic in between.
    fn change_services(&mut self) {
        let vip = *self.services.keys().choose(&mut self.random).unwrap();
        let (old, server) = (
            self.services[&vip].clone(),
            self.random.random_range(1..=SERVERS),
        );
        let mut new = old.clone();
        match self.random.random_range(0..8) {
            0 => {
                new = self
                    .services
                    .values()
                    .choose(&mut self.random)
                    .unwrap()
                    .clone()
            }
            1 => _ = new.insert(server, self.random.random_range(1..4)),
            _ if new.remove(&server).is_some() => {}
            _ => _ = new.insert(server, 1),
        }
        if !self.has_live_server(&new) {
            return;
        }
        let alike = Vec::from_iter(
            self.services
                .iter()
                .filter(|it| *it.1 == old)
                .map(|it| *it.0),
        );
        let in_place = self.random.random_bool(0.2);
        if let Some(ids) = self
            .ids
            .as_mut()
            .filter(|it| in_place && !it.contains_key(&new))
        {
            self.history.push(format!("{alike:?} in place to {new:?}"));
            let id = ids.remove(&old).unwrap();
            ids.insert(new.clone(), id);
            Self::define(&mut self.balancer.router, NexthopId(id), &new);
            return alike
                .into_iter()
                .for_each(|vip| self.set_members(vip, new.clone()));
        }
        for other in alike {
            if other == vip || self.random.random_bool(0.8) {
                self.history.push(format!("{other} to {new:?}"));
                self.set_members(other, new.clone());
                self.announce(other);
                let pause = *[0, 0, 0, 1, 7].choose(&mut self.random).unwrap();
                self.run(pause);
            }
        }
    }

    fn replay(&mut self) {
        self.balancer.router.fib.begin_connection();
        self.ids = self.random.random_bool(0.7).then(BTreeMap::new);
        let mut vips = Vec::from_iter(self.services.keys().copied());
        vips.shuffle(&mut self.random);
        vips.into_iter().for_each(|vip| self.announce(vip));
        while self.balancer.router.fib.sweep_step().1 {}
    }

    fn act(&mut self) {
        let server = self.random.random_range(1..=SERVERS);
        let route = self.services.keys().copied().choose(&mut self.random);
        let drain = drain_of(server, route.filter(|_| self.random.random_bool(0.3)));
        let choice = self.random.random_range(0..16);
        self.history
            .push(format!("{} s: {choice}, {drain:?}", self.now));
        match choice {
            0 | 1 => self.balancer.router.fib.drain(drain).unwrap(),
            2..=4 => _ = self.balancer.router.fib.undrain(&drain_of(server, None)),
            5 => {
                self.down.insert(server);
                match self.services.values().all(|it| self.has_live_server(it)) {
                    true => self.balancer.set_up(server, false),
                    false => _ = self.down.remove(&server),
                }
            }
            6..=8 => {
                self.down.remove(&server);
                self.balancer.set_up(server, true);
            }
            9 => self.replay(),
            10 => {
                // The state file follows a stall at the next upkeep.
                self.balancer.wait(Duration::from_millis(600));
                self.balancer
                    .restart(&Vec::from_iter(self.down.iter().copied()));
                self.run(0);
                self.replay();
            }
            _ => self.change_services(),
        }
        assert_eq!(self.balancer.router.fib.take_refusals(), []);
    }

    /// Whether a connection to this server could still live.
    fn is_there(&self, vip: IpAddr, server: u8) -> bool {
        let drain_timer = self
            .balancer
            .policy
            .global
            .drain_timer
            .unwrap_or_default()
            .as_secs();
        // Each restart takes some of the timer.
        let is_draining = |&since: &u64| self.now + 5 < since + drain_timer;
        !self.down.contains(&server)
            && (self.services[&vip].contains_key(&server)
                || self.withdrawn.get(&(vip, server)).is_some_and(is_draining))
    }

    /// The servers that may get a new connection.
    fn serving(&self, vip: IpAddr) -> Vec<u8> {
        let is_drained = |server| {
            let drains = [None, Some(vip)].map(|route| drain_of(server, route));
            (self.balancer.router.fib.drains().iter()).any(|it| drains.contains(it))
        };
        let live = self.services[&vip]
            .keys()
            .copied()
            .filter(|it| !self.down.contains(it));
        let undrained = Vec::from_iter(live.clone().filter(|&it| !is_drained(it)));
        if undrained.is_empty() {
            live.collect()
        } else {
            undrained
        }
    }

    /// Traffic now, and after each of these seconds.
    fn run(&mut self, span: u64) {
        for second in 0..=span {
            if second > 0 {
                self.balancer.wait(seconds(1));
                self.now += 1;
            }
            let mut open = std::mem::take(&mut self.open);
            open.retain(|it| self.is_there(it.connection.vip, it.server));
            open.retain_mut(|it| self.go_on(it));
            self.open = open;
            (0..self.random.random_range(0..12)).for_each(|_| self.connect());
        }
    }

    /// Returns whether it is still open. Some are silent for nearly the whole idle timer.
    fn go_on(&mut self, tracked: &mut Tracked) -> bool {
        let is_due = self.now - tracked.last_sent >= IDLE_TIMER - 4;
        if !is_due && !self.random.random_bool(0.1) {
            return true;
        }
        let flags = *[ACK, ACK, ACK, ACK, FIN, RST]
            .choose(&mut self.random)
            .unwrap();
        let Tracked {
            connection, server, ..
        } = *tracked;
        let reached = self.balancer.send(&[connection], flags)[0];
        let (now, history) = (self.now, &self.history);
        assert_eq!(
            reached, server,
            "{connection:?} at {now} s after {history:#?}"
        );
        tracked.last_sent = now;
        flags == ACK
    }

    fn connect(&mut self) {
        self.next_port += 1;
        let connection = Connection {
            vip: *self.services.keys().choose(&mut self.random).unwrap(),
            port: self.next_port,
            is_tcp: self.random.random_bool(0.7),
        };
        let refused = self.balancer.totals().pins_refused;
        let server = self.balancer.open(&[connection])[0];
        if connection.is_tcp && self.balancer.totals().pins_refused == refused {
            let serving = self.serving(connection.vip);
            assert!(
                serving.contains(&server),
                "{connection:?} to {server} after {:#?}",
                self.history
            );
        }
        self.open.push(Tracked {
            connection,
            server,
            last_sent: self.now,
        });
    }
}

/// Returns the most pins that there were, and how many were refused.
fn explore(seed: u64, room: u32) -> (u64, u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let policy = policy(|it| {
        it.mode = random.random_bool(0.3).then_some(Mode::Consistent);
        it.buckets = *[Some(8), Some(24), Some(200), None]
            .choose(&mut random)
            .unwrap();
        it.buckets = it.buckets.or(it.mode.and(Some(64)));
        it.drain_timer = random.random_bool(0.3).then_some(seconds(DRAIN_TIMER));
        it.unbalanced_timer = Some(seconds(if room < 1000 { 0 } else { 5 }));
    });
    let mut world = World {
        history: vec![format!("seed {seed}, {:?}", policy.global)],
        balancer: Balancer::new(
            *Simd::available().choose(&mut random).unwrap(),
            policy,
            room,
        ),
        random,
        now: 0,
        services: SERVICES
            .map(|vip| (address(vip), Members::from([(1, 1), (2, 1)])))
            .into(),
        withdrawn: BTreeMap::new(),
        down: BTreeSet::new(),
        open: Vec::new(),
        next_port: 0,
        ids: None,
    };
    world.replay();
    let (mut most_pins, mut refused) = (0, 0);
    for _ in 0..50 {
        world.act();
        let pause = *[0, 0, 1, 3, 9, 30].choose(&mut world.random).unwrap();
        world.run(pause);
        let totals = world.balancer.totals();
        (most_pins, refused) = (most_pins.max(totals.pins), refused.max(totals.pins_refused));
    }

    // Once the traffic has stopped, nothing is left of any handover.
    world.balancer.wait(seconds(3 * IDLE_TIMER + DRAIN_TIMER));
    let (totals, fib) = (world.balancer.totals(), &world.balancer.router.fib);
    assert_eq!(
        (totals.pins, totals.learning_buckets, totals.cut_short),
        (0, 0, 0),
        "seed {seed}"
    );
    assert_eq!(fib.totals().unbalanced_tables, 0, "seed {seed}");
    assert!(fib.tables(0).all(|table| table.routes() > 0), "seed {seed}");
    assert!(
        fib.tables(0)
            .flat_map(|it| it.for_hardware())
            .all(|it| !it.1),
        "seed {seed}"
    );
    (most_pins, refused)
}

/// `HANDOVER_SEEDS` asks for more.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("HANDOVER_SEEDS").map_or(60, |it| it.parse().unwrap())
}

#[test]
fn no_connection_leaves_a_server_that_is_still_there() {
    for seed in seeds() {
        let (most_pins, refused) = explore(seed, 5000);
        assert!(
            most_pins > 10 && refused == 0,
            "seed {seed}: {most_pins}, {refused}"
        );
    }
}

#[test]
fn nor_does_one_with_too_little_room_for_pins() {
    let refusals = Vec::from_iter(seeds().map(|seed| explore(seed, 12).1));
    assert!(refusals.iter().filter(|&&it| it > 0).count() > refusals.len() / 2);
}
