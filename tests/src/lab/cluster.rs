//! A busy service: a client (host 0), one or two routers with stock zebra and bgpd, and servers
//! that announce one address to each router by BGP.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use holdfast_fpm::{Family, RouteKey};

use super::anycast::shared_address;
use super::forwarder::{Forwarder, hash_five_tuple};
use super::{Cable, Host, Lab, Load};
use crate::{BgpSpeaker, FpmMode, Frr};

#[derive(Debug)]
pub struct Router {
    route: RouteKey,
    frr: Option<Frr>,
    sessions: BTreeMap<u8, BgpSpeaker>,
    /// The servers that the route should lead to.
    serving: BTreeSet<u8>,
    forwarder: Forwarder,
}

impl Router {
    fn new(forwarder: Forwarder, route: RouteKey) -> Self {
        let config = BgpSpeaker::router_config(&forwarder.hosts()[1..]);
        Self {
            route,
            frr: Some(forwarder.frr(FpmMode::Nhg).daemon("bgpd", &config).start()),
            sessions: BTreeMap::new(),
            serving: BTreeSet::new(),
            forwarder,
        }
    }

    /// Panics if Linux forwards.
    #[track_caller]
    pub fn lab(&self) -> &Lab {
        self.forwarder.holdfast()
    }

    /// For putting a new daemon in the place of one that has ended.
    #[track_caller]
    pub fn lab_mut(&mut self) -> &mut Lab {
        self.forwarder.holdfast_mut()
    }

    pub fn host(&self, number: u8) -> &Host {
        &self.forwarder.hosts()[usize::from(number)]
    }

    /// Announces from each server in turn, and waits each time until the forwarder has heard.
    pub fn announce(&mut self, servers: impl IntoIterator<Item = u8>) {
        for server in servers {
            let host = self.host(server).clone();
            let session = self.sessions.entry(server);
            (session.or_insert_with(|| BgpSpeaker::connect(&host))).announce([self.route]);
            self.serving.insert(server);
            self.converge();
        }
    }

    pub fn withdraw(&mut self, server: u8) {
        let session = self.sessions.get_mut(&server).expect("a BGP session");
        session.withdraw([self.route]);
        self.serving.remove(&server);
        self.converge();
    }

    /// Closes the servers' sessions, which withdraws their routes.
    pub fn disconnect(&mut self, servers: impl IntoIterator<Item = u8>) {
        for server in servers {
            self.sessions.remove(&server);
            self.serving.remove(&server);
        }
        self.converge();
    }

    /// Kills zebra and then bgpd. `holdfastd` keeps its routes, and hears of links from Linux alone.
    pub fn kill_frr(&mut self) {
        self.frr = None;
    }

    /// Waits until the route has a live path to each server that announces it, and no other.
    #[track_caller]
    pub fn converge(&self) {
        let serving = Vec::from_iter(self.serving.iter().copied());
        (self.forwarder).wait_for_route(&self.route.destination.to_string(), &serving);
    }
}

/// Every server listens from the start, and none is announced.
#[derive(Debug)]
pub struct Cluster {
    pub load: Load,
    pub routers: Vec<Router>,
    pub family: Family,
}

impl Cluster {
    /// With this lab's router. Its hosts from 1 on are the servers, but for any on a second cable.
    pub fn new(family: Family, lab: Lab) -> Self {
        Self::through(family, Forwarder::Holdfast(lab))
    }

    /// Linux forwards, hashing the 5-tuple.
    pub fn with_linux(family: Family, servers: u8) -> Self {
        Self::through(family, Forwarder::linux(servers + 1))
    }

    fn through(family: Family, forwarder: Forwarder) -> Self {
        let (address, hosts) = (shared_address(family), forwarder.hosts());
        let servers = hosts[1..].iter().filter(|it| it.cable == Cable::First);
        Self {
            load: Load::new(&hosts[0], &Vec::from_iter(servers.cloned()), address),
            routers: vec![Router::new(forwarder, RouteKey::main(address.into()))],
            family,
        }
    }

    /// The hosts, for a second router that reaches the servers by this `cable`.
    pub fn hosts_by(&self, cable: Cable) -> Vec<Host> {
        let again = |host: &Host| Host {
            cable: if host.number == 0 {
                Cable::Second
            } else {
                cable
            },
            ..host.clone()
        };
        Vec::from_iter(self.routers[0].forwarder.hosts().iter().map(again))
    }

    /// Adds a router around [`Self::hosts_by`]. The hosts spread their flows over both by ECMP.
    pub fn add_router(&mut self, lab: Lab) {
        let router = Router::new(Forwarder::Holdfast(lab), self.route());
        self.routers.push(router);
        self.route_hosts();
    }

    /// Takes the last router's links away, and the hosts' routes through it. Dropping it kills it.
    pub fn cut_off_router(&mut self) -> Router {
        let router = self.routers.pop().expect("a router");
        router.host(0).set_link(false);
        self.route_hosts();
        router
    }

    fn route_hosts(&self) {
        let (family, client) = (self.family, self.routers[0].host(0).address(self.family));
        for host in self.routers[0].forwarder.hosts() {
            let next_hop = |router: &Router| {
                let host = router.host(host.number);
                format!(
                    "nexthop via {} dev {} ",
                    host.gateway(family),
                    host.device()
                )
            };
            let next_hops: String = self.routers.iter().map(next_hop).collect();
            let to = if host.number == 0 {
                self.address()
            } else {
                client
            };
            hash_five_tuple(&host.netns);
            host.netns.ip(&format!("route replace {to} {next_hops}"));
        }
    }

    pub fn address(&self) -> IpAddr {
        shared_address(self.family)
    }

    pub fn route(&self) -> RouteKey {
        self.routers[0].route
    }

    /// [`Router::announce`] on every router.
    pub fn announce(&mut self, servers: impl IntoIterator<Item = u8> + Clone) {
        for router in &mut self.routers {
            router.announce(servers.clone());
        }
    }

    /// Ends the server's program, with its connections and its BGP sessions, and starts it again.
    pub fn restart_server(&mut self, server: u8) {
        self.load.stop_server(server);
        for router in &mut self.routers {
            router.disconnect([server]);
        }
        self.load.start_server(self.routers[0].host(server));
        self.announce([server]);
    }

    /// Runs `holdfast nexthop VERB via GATEWAY REST` for the server on every router.
    #[track_caller]
    pub fn nexthop(&self, verb: &str, server: u8, rest: &str) {
        for router in &self.routers {
            let gateway = router.host(server).address(self.family);
            (router.lab().daemon).cli(&format!("nexthop {verb} via {gateway} {rest}"));
        }
    }
}
