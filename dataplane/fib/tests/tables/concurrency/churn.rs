//! A random series of every kind of update, and what each allows a packet to do.
//!
//! A *site* is an IPv4 and an IPv6 route, a group, and gateways that no other site uses.

use std::net::IpAddr;

use holdfast_fib::*;
use holdfast_fpm::Message;
use ipnet::IpNet;
use rand::prelude::*;

use crate::rig::*;

pub const SITES: usize = 8;
const GATEWAYS_A_SITE: usize = 8;
/// The default routes have those after the sites'.
pub const ALL_GATEWAYS: usize = (SITES + 1) * GATEWAYS_A_SITE;

/// The sites share trie nodes, so each update copies the way to the others too.
fn site_route(site: usize, family: usize) -> IpNet {
    match (site, family) {
        (SITES, 0) => prefix("0.0.0.0/0"),
        (SITES, _) => prefix("::/0"),
        (_, 0) => prefix(&format!("203.0.113.{}/29", site * 8)),
        _ => prefix(&format!("2001:db8:0:{site}::/64")),
    }
}

pub fn destination(site: usize, family: usize) -> IpAddr {
    site_route(site, family).addr()
}

/// Names the gateway and counts its changes, in each half so that a torn one shows.
pub fn mac(gateway: u32, changes: u16) -> [u8; 6] {
    let ([high, low], gateway) = (changes.to_be_bytes(), gateway as u8);
    [gateway, high, low, gateway, high, low]
}

/// What the updates so far mean, worked out without the tables.
#[derive(Clone)]
pub struct Meaning {
    /// By site and family, a bit for each gateway of the route. 0 is no route.
    routes: [[u128; 2]; SITES + 1],
    pub mac_changes: [u16; ALL_GATEWAYS + 1],
}

impl Meaning {
    pub fn gateways(&self, site: usize, family: usize) -> u128 {
        match self.routes[site][family] {
            0 => self.routes[SITES][family],
            own => own,
        }
    }
}

/// Told of each update, just before and just after it.
pub trait Observer {
    fn before(&mut self);
    fn after(&mut self, meaning: &Meaning, now: Tick);
}

pub struct Churn {
    pub rig: Rig,
    pub meaning: Meaning,
    random: StdRng,
    /// The members of each site's group, and whether its routes name it.
    groups: [(Vec<u32>, bool); SITES],
    pub growths: u32,
    pub merges: u64,
    pub swept: u64,
}

fn bits(gateways: &[u32]) -> u128 {
    gateways.iter().map(|gateway| 1 << gateway).sum()
}

fn group_id(site: usize) -> u32 {
    1000 + site as u32
}

impl Churn {
    pub fn new() -> Self {
        // Small tables grow often, and with no unbalanced timer upkeep moves no flow in use.
        let global = Overrides {
            buckets: Some(4),
            idle_timer: Some(seconds(3)),
            unbalanced_timer: Some(seconds(0)),
            ..Overrides::default()
        };
        let mut rig = Rig::with_policy(&Policy {
            global,
            ..Policy::default()
        });
        for gateway in 1..=ALL_GATEWAYS as u32 {
            (rig.fib).set_neighbour(neighbour(gateway), Some(Neighbour::Known(mac(gateway, 0))));
            rig.send([object(gateway, gateway)]);
        }
        let (mut routes, last) = ([[0; 2]; SITES + 1], [ALL_GATEWAYS as u32]);
        routes[SITES] = [bits(&last); 2];
        rig.send([0, 1].map(|family| inline(site_route(SITES, family), &last)));
        Self {
            rig,
            meaning: Meaning {
                routes,
                mac_changes: [0; ALL_GATEWAYS + 1],
            },
            random: StdRng::seed_from_u64(5),
            groups: Default::default(),
            growths: 0,
            merges: 0,
            swept: 0,
        }
    }

    /// Makes one kind of change, in one update or several.
    pub fn change(&mut self, observer: &mut impl Observer) {
        let site = self.random.random_range(0..SITES);
        match self.random.random_range(0..1000) {
            0..250 => self.give_own_paths(site, observer),
            250..450 => self.join_group(site, observer),
            450..650 => self.change_group(site, observer),
            650..730 => self.withdraw(site, observer),
            730..850 => self.change_mac(observer),
            850..992 => self.pass_a_second(observer),
            992..996 => self.give_own_paths(SITES, observer),
            _ => self.reconnect(observer),
        }
    }

    fn update(&mut self, observer: &mut impl Observer, update: impl FnOnce(&mut Rig)) {
        observer.before();
        update(&mut self.rig);
        observer.after(&self.meaning, self.rig.now.tick());
    }

    fn send(&mut self, observer: &mut impl Observer, message: Message) {
        self.update(observer, |rig| rig.send([message]));
    }

    fn some_gateways(&mut self, site: usize) -> Vec<u32> {
        let count = *[1, 2, 2, 3, 4, 6].choose(&mut self.random).unwrap();
        let all = (1..=GATEWAYS_A_SITE).map(|n| (site * GATEWAYS_A_SITE + n) as u32);
        all.choose_multiple(&mut self.random, count)
    }

    fn leave_group(&mut self, site: usize) {
        if let Some((_, is_named)) = self.groups.get_mut(site) {
            *is_named = false;
        }
    }

    fn give_own_paths(&mut self, site: usize, observer: &mut impl Observer) {
        self.leave_group(site);
        for family in 0..2 {
            let gateways = self.some_gateways(site);
            self.meaning.routes[site][family] = bits(&gateways);
            self.send(observer, inline(site_route(site, family), &gateways));
        }
    }

    fn withdraw(&mut self, site: usize, observer: &mut impl Observer) {
        self.leave_group(site);
        for family in 0..2 {
            self.meaning.routes[site][family] = 0;
            self.send(observer, delete(site_route(site, family)));
        }
    }

    /// Each route brings its own table along, which upkeep may later merge with the other's.
    fn join_group(&mut self, site: usize, observer: &mut impl Observer) {
        self.change_group(site, observer);
        self.groups[site].1 = true;
        for family in 0..2 {
            self.meaning.routes[site][family] = bits(&self.groups[site].0);
            self.send(observer, via(site_route(site, family), group_id(site)));
        }
    }

    fn change_group(&mut self, site: usize, observer: &mut impl Observer) {
        let members = self.some_gateways(site);
        let is_named = self.groups[site].1;
        let size = |rig: &Rig| is_named.then(|| rig.table(site_route(site, 0)).size());
        let old_size = size(&self.rig);
        if is_named {
            self.meaning.routes[site] = [bits(&members); 2];
        }
        self.send(observer, group(group_id(site), &members));
        self.groups[site].0 = members;
        self.growths += u32::from(size(&self.rig) > old_size);
    }

    fn change_mac(&mut self, observer: &mut impl Observer) {
        let gateway = self.random.random_range(1..=ALL_GATEWAYS as u32);
        let changes = &mut self.meaning.mac_changes[gateway as usize];
        *changes += 1;
        let known = Some(Neighbour::Known(mac(gateway, *changes)));
        self.update(observer, |rig| {
            rig.fib.set_neighbour(neighbour(gateway), known)
        });
    }

    fn pass_a_second(&mut self, observer: &mut impl Observer) {
        let before = self.rig.fib.totals().extra_tables;
        self.update(observer, |rig| rig.wait(seconds(1)));
        self.merges += before - self.rig.fib.totals().extra_tables;
    }

    /// A new RIB sends the default routes and about half of the sites, and the rest are swept.
    fn reconnect(&mut self, observer: &mut impl Observer) {
        self.groups = Default::default();
        self.update(observer, |rig| {
            rig.fib.begin_connection();
            rig.send((1..=ALL_GATEWAYS as u32).map(|gateway| object(gateway, gateway)));
        });
        self.give_own_paths(SITES, observer);
        let (kept, stale): (Vec<_>, Vec<_>) = (0..SITES).partition(|_| self.random.random());
        kept.into_iter()
            .for_each(|site| self.join_group(site, observer));
        stale
            .into_iter()
            .for_each(|site| self.meaning.routes[site] = [0; 2]);
        self.swept += self.rig.fib.route_counts(None).stale;
        self.update(observer, |rig| {
            while rig.fib.sweep_step().1 {}
            rig.send([]);
        });
    }
}
