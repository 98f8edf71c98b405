//! A router with hosts around it, as the scenarios and the demo use it.
//!
//! Host *n* has `eth0`, cabled to the router's `eth`*n*. The link is 198.18.*n*.0/24 and
//! 2001:db8:*n*::/64, where the router is 1 and the host is 2. Each host's default routes point at
//! the router. Offloads are the kernel's defaults, and no neighbour is static.

mod anycast;
mod cluster;
mod connections;
mod forwarder;
mod host;
mod load;

use holdfast_api::{PathState, RouteFilter, record};
use holdfast_fpm::{Family, TableId};

pub use anycast::{AnycastLab, Routing, host_bgp_config, ospf_config};
pub use cluster::{Cluster, Router};
pub use connections::{Connections, Damage};
pub use host::{Cable, Host};
pub use load::{Fault, Flow, Load, Protocol, Traffic};

use self::host::add_address;
use crate::{FpmMode, Frr, FrrBuilder, Holdfastd, HoldfastdBuilder, Netns, Veth, wait_for};

pub const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

/// How `holdfastd` attaches to the router's veths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ports {
    Xdp,
    /// Four queues a port, shared by two workers.
    XdpMultiQueue,
    DpdkAfPacket,
    DpdkAfXdp,
}

impl Ports {
    fn dpdk_driver(self) -> Option<&'static str> {
        match self {
            Self::Xdp | Self::XdpMultiQueue => None,
            Self::DpdkAfPacket => Some("net_af_packet"),
            Self::DpdkAfXdp => Some("net_af_xdp"),
        }
    }
}

/// The namespaces and cables, before anything forwards.
#[derive(Debug)]
pub struct Network {
    pub router: Netns,
    pub hosts: Vec<Host>,
    ports: Option<Ports>,
}

impl Network {
    /// Without `ports`, Linux forwards. With them it does not.
    pub fn new(hosts: u8, ports: Option<Ports>) -> Self {
        let host = |number| Host::new(number, Netns::new(&format!("host{number}")));
        Self::around((0..hosts).map(host).collect(), ports)
    }

    /// A new router, cabled to these hosts. They must be numbered from 0.
    pub fn around(hosts: Vec<Host>, ports: Option<Ports>) -> Self {
        let router = Netns::new("router");
        router.set_forwarding(ports.is_none());
        let queues = if ports == Some(Ports::XdpMultiQueue) {
            4
        } else {
            1
        };
        for host in &hosts {
            Veth::new(&router, &host.wire(ports), &host.netns, host.device())
                .queues(queues)
                .create();
            host.configure();
        }
        let network = Self {
            router,
            hosts,
            ports,
        };
        if ports.and_then(Ports::dpdk_driver).is_none() {
            address_ports(&network.router, &network.hosts);
        }
        network
    }

    /// A daemon with a port for each host.
    pub fn holdfastd(&self) -> HoldfastdBuilder {
        let ports = self.ports.expect("a network with ports");
        let mut daemon = Holdfastd::builder().netns(&self.router);
        for host in &self.hosts {
            let (number, port, wire) = (host.number, host.port(), host.wire(self.ports));
            daemon = daemon.port(&match ports.dpdk_driver() {
                Some(driver) => format!("dpdk:{port}={driver}{number},iface={wire}"),
                None => port,
            });
        }
        match ports {
            Ports::Xdp => daemon,
            Ports::XdpMultiQueue => daemon.args(["--workers".into(), two_cpus()]),
            Ports::DpdkAfPacket | Ports::DpdkAfXdp => daemon.args(["--eal=--no-huge"]),
        }
    }

    /// Starts `holdfastd`, and returns once it knows every link's prefixes.
    pub fn start(self, config: &str) -> Lab {
        let daemon = self.holdfastd().config(config).start();
        if self.ports.and_then(Ports::dpdk_driver).is_some() {
            address_ports(&self.router, &self.hosts);
        }
        let lab = Lab {
            daemon,
            router: self.router,
            hosts: self.hosts,
        };
        for host in &lab.hosts {
            for family in FAMILIES {
                lab.wait_for_connected_route(host, family);
            }
        }
        lab
    }
}

fn address_ports(router: &Netns, hosts: &[Host]) {
    for host in hosts {
        router.ip(&format!("link set {} up", host.port()));
        for family in FAMILIES {
            add_address(router, host.gateway(family), &host.port());
        }
    }
}

/// A value of `workers`.
pub fn two_cpus() -> String {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0));
    let allowed = allowed.expect("our own CPU affinity");
    let mut cpus = (0..nix::sched::CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    match (cpus.next(), cpus.next()) {
        (Some(first), Some(second)) => format!("{first},{second}"),
        _ => panic!("two workers need two CPUs: run on a larger machine"),
    }
}

/// A network in which `holdfastd` forwards, and Linux does not.
#[derive(Debug)]
pub struct Lab {
    pub daemon: Holdfastd,
    pub router: Netns,
    pub hosts: Vec<Host>,
}

impl Lab {
    pub fn start(hosts: u8, ports: Ports) -> Self {
        Network::new(hosts, Some(ports)).start("")
    }

    /// Gives the ports their addresses again, as a new daemon's TAPs have none.
    pub fn address_ports(&self) {
        address_ports(&self.router, &self.hosts);
    }

    /// FRR on the router, pushing to the daemon.
    pub fn frr(&self, mode: FpmMode) -> FrrBuilder {
        Frr::builder(&self.router).fpm(mode, self.daemon.fpm_address())
    }

    /// The interface and state of each path of a route in the main table, in order of interface.
    pub fn paths(&self, prefix: &str) -> Vec<(String, PathState)> {
        let routes = self.daemon.routes(record!(RouteFilter {
            table: Some(TableId::MAIN),
            exact: Some(prefix.parse().expect("a prefix")),
        }));
        let paths = routes.into_iter().flat_map(|route| route.paths);
        let mut paths: Vec<_> = paths
            .map(|p| (p.dev.unwrap_or_default(), p.state))
            .collect();
        paths.sort_by(|left, right| left.0.cmp(&right.0));
        paths
    }

    /// Waits until the route has exactly one live path to each of these hosts, and no other path.
    #[track_caller]
    pub fn wait_for_route(&self, prefix: &str, hosts: &[u8]) {
        let path = |&number: &u8| (self.hosts[usize::from(number)].port(), PathState::Up);
        let mut wanted: Vec<_> = hosts.iter().map(path).collect();
        wanted.sort_by(|left, right| left.0.cmp(&right.0));
        wait_for(&format!("{prefix} leads to hosts {hosts:?}"), || {
            let paths = self.paths(prefix);
            (paths == wanted).then_some(()).ok_or(format!("{paths:?}"))
        });
    }

    #[track_caller]
    fn wait_for_connected_route(&self, host: &Host, family: Family) {
        let length = if family == Family::Ipv4 { 24 } else { 64 };
        let prefix = format!("{}/{length}", host.address_on_link(family, 0));
        let in_any_table = record!(RouteFilter {
            exact: Some(prefix.parse().expect("a prefix")),
            dev: Some(host.port()),
        });
        wait_for(&format!("{prefix} is connected"), || {
            let routes = self.daemon.routes(in_any_table.clone());
            let mut paths = routes.iter().flat_map(|route| &route.paths);
            let is_up = paths.any(|path| path.state == PathState::Up);
            is_up.then_some(()).ok_or(format!("{routes:?}"))
        });
    }

    /// Requires that Linux's forwarding is off and has carried nothing.
    #[track_caller]
    pub fn assert_linux_forwarded_nothing(&self) {
        let read = |path: &str| {
            let text = self.router.enter(|| std::fs::read_to_string(path));
            text.unwrap_or_else(|error| panic!("{path}: {error}"))
        };
        assert_eq!(read("/proc/sys/net/ipv4/ip_forward").trim(), "0");
        assert_eq!(read("/proc/sys/net/ipv6/conf/all/forwarding").trim(), "0");
        assert_eq!(self.forwarded_by_linux(), [0, 0], "IPv4 and IPv6 packets");
    }

    /// The IPv4 and the IPv6 packets that the router's Linux has forwarded.
    #[track_caller]
    pub fn forwarded_by_linux(&self) -> [u64; 2] {
        let counters = "nstat --ignore --noupdate --zeros --json";
        let counters = self.router.exec(counters).json();
        ["IpForwDatagrams", "Ip6OutForwDatagrams"]
            .map(|name| counters["kernel"][name].as_u64().expect("a counter"))
    }
}
