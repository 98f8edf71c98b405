//! A client (host 0), a router with stock FRR, and servers that share one address.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{Family, RouteKey};

use super::forwarder::Forwarder;
use super::{Connections, Host, Lab, Network, Ports};
use crate::{FpmMode, Frr, FrrBuilder};

const ROUTER_BGP: &str = "
    router bgp 64500
     bgp router-id 198.18.0.1
     no bgp ebgp-requires-policy
     coalesce-time 0
     neighbor servers peer-group
     neighbor servers remote-as 64501
     bgp listen range 198.18.0.0/15 peer-group servers";

/// The address that the servers share.
pub(super) fn shared_address(family: Family) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::new(203, 0, 113, 1).into(),
        Family::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1).into(),
    }
}

/// How the router learns its paths to the shared address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    Bgp,
    Ospf,
    Static(Family),
}

impl Routing {
    fn address(self) -> IpAddr {
        shared_address(match self {
            Self::Static(family) => family,
            Self::Bgp | Self::Ospf => Family::Ipv4,
        })
    }

    fn prefix(self) -> String {
        RouteKey::main(self.address().into())
            .destination
            .to_string()
    }

    fn start_router(self, frr: FrrBuilder, hosts: &[Host]) -> Frr {
        let ports: Vec<_> = hosts[1..].iter().map(Host::port).collect();
        match self {
            Self::Bgp => frr.daemon("bgpd", ROUTER_BGP),
            Self::Ospf => frr.daemon(
                "ospfd",
                &ospf_config(hosts[0].gateway(Family::Ipv4), &ports),
            ),
            Self::Static(_) => frr.daemon("staticd", ""),
        }
        .start()
    }
}

/// OSPF on 198.18.0.0/15, quick to converge and slow to give up on a neighbour.
pub fn ospf_config(router_id: IpAddr, interfaces: &[String]) -> String {
    let interface = |name| {
        format!(
            "interface {name}
              ip ospf network point-to-point
              ip ospf hello-interval 1
              ip ospf dead-interval 120
              ip ospf retransmit-interval 3
             exit\n"
        )
    };
    let interfaces: String = interfaces.iter().map(interface).collect();
    format!(
        "{interfaces}
         router ospf
          ospf router-id {router_id}
          timers throttle spf 0 50 200
          timers throttle lsa all 100
          timers lsa min-arrival 0
          network 198.18.0.0/15 area 0"
    )
}

/// A host's side of a session with the router, which is AS 64500.
pub fn host_bgp_config(host: &Host) -> String {
    let (id, router) = (host.address(Family::Ipv4), host.gateway(Family::Ipv4));
    format!(
        "router bgp 64501
          bgp router-id {id}
          no bgp ebgp-requires-policy
          no bgp network import-check
          coalesce-time 0
          neighbor {router} remote-as 64500
          neighbor {router} timers connect 1"
    )
}

#[derive(Debug)]
pub struct AnycastLab {
    pub connections: Connections,
    routing: Routing,
    /// The servers that the route should lead to.
    serving: Vec<u8>,
    server_frrs: BTreeMap<u8, Frr>,
    router_frr: Frr,
    forwarder: Forwarder,
}

impl AnycastLab {
    /// Linux forwards, hashing the 5-tuple. No server is announced yet.
    pub fn with_linux(servers: u8, routing: Routing) -> Self {
        Self::new(Forwarder::linux(servers + 1), FpmMode::Nhg, routing)
    }

    /// `holdfastd` forwards, with its default policy. No server is announced yet.
    pub fn with_holdfast(servers: u8, routing: Routing, mode: FpmMode) -> Self {
        Self::with_holdfast_settings(servers, routing, mode, "")
    }

    /// The same, with top-level `settings` in the configuration file.
    pub fn with_holdfast_settings(
        servers: u8,
        routing: Routing,
        mode: FpmMode,
        settings: &str,
    ) -> Self {
        let config = format!("{settings}\n{}", mode.holdfastd_config());
        let lab = Network::new(servers + 1, Some(Ports::Xdp)).start(&config);
        Self::new(Forwarder::Holdfast(lab), mode, routing)
    }

    fn new(forwarder: Forwarder, mode: FpmMode, routing: Routing) -> Self {
        let hosts = forwarder.hosts();
        Self {
            connections: Connections::new(&hosts[0], &hosts[1..], routing.address()),
            routing,
            serving: Vec::new(),
            server_frrs: BTreeMap::new(),
            router_frr: routing.start_router(forwarder.frr(mode), hosts),
            forwarder,
        }
    }

    /// The shared address, as a prefix.
    pub fn prefix(&self) -> String {
        self.routing.prefix()
    }

    pub fn serving(&self) -> Vec<u8> {
        self.serving.clone()
    }

    /// The lab of [`AnycastLab::with_holdfast`].
    #[track_caller]
    pub fn holdfast(&self) -> &Lab {
        self.forwarder.holdfast()
    }

    /// For putting a new daemon in the place of one that has ended.
    #[track_caller]
    pub fn holdfast_mut(&mut self) -> &mut Lab {
        self.forwarder.holdfast_mut()
    }

    /// Puts servers into service, and waits until the forwarder uses them.
    pub fn announce(&mut self, servers: impl IntoIterator<Item = u8>) {
        for number in servers {
            let host = &self.forwarder.hosts()[usize::from(number)];
            let start =
                |daemon, config: String| Frr::builder(&host.netns).daemon(daemon, &config).start();
            let frr = match self.routing {
                Routing::Bgp => Some(start("bgpd", host_bgp_config(host))),
                Routing::Ospf => Some(start(
                    "ospfd",
                    ospf_config(host.address(Family::Ipv4), &["eth0".into()]),
                )),
                Routing::Static(_) => None,
            };
            self.server_frrs.extend(frr.map(|frr| (number, frr)));
            self.configure_path(number, "");
            self.serving.push(number);
        }
        self.converge();
    }

    /// Takes a server out of service by configuration, and waits until the forwarder has heard.
    pub fn withdraw(&mut self, server: u8) {
        self.configure_path(server, "no");
        self.serving.retain(|&number| number != server);
        self.converge();
    }

    /// Cuts a server's link, and waits until the RIB has told the forwarder.
    pub fn cut(&mut self, server: u8) {
        self.forwarder.hosts()[usize::from(server)].set_link(false);
        self.serving.retain(|&number| number != server);
        self.converge();
    }

    fn configure_path(&self, server: u8, no: &str) {
        let prefix = self.prefix();
        match self.routing {
            Routing::Bgp => self.server_frrs[&server].configure(&format!(
                "router bgp 64501 \n address-family ipv4 unicast \n {no} network {prefix}"
            )),
            Routing::Ospf => self.server_frrs[&server]
                .configure(&format!("router ospf \n {no} network {prefix} area 0")),
            Routing::Static(family) => {
                let ip = if family == Family::Ipv4 { "ip" } else { "ipv6" };
                let gateway = self.forwarder.hosts()[usize::from(server)].address(family);
                self.router_frr
                    .configure(&format!("{no} {ip} route {prefix} {gateway}"));
            }
        }
    }

    fn converge(&self) {
        self.forwarder.wait_for_route(&self.prefix(), &self.serving);
    }
}
