//! Both tables from a BGP peer, through Debian's bgpd and a RIB, until a fresh `holdfastd` has them.
//!
//! The RIB is `holdfast-rib` or zebra, and both program Linux. Each route names the first gateway
//! of its group as its next hop. The addresses are only keys in an idle namespace. Nothing is pinned.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdfast_api::{FlowQuery, Reply, Request, record};
use holdfast_fpm::RouteKey;
use holdfast_rib_api::Client;
use holdfast_tests::{
    BgpSpeaker, DEADLINE, FpmMode, Frr, HoldfastRib, Holdfastd, Netns, Process, Veth, wait_until,
};

use crate::bench::Bench;
use crate::peers::zebra;
use crate::report::Row;
use crate::subject::daemon::{self, INGRESS};
use crate::subject::rib::wait_for_linux;
use crate::workload::FAMILIES;
use crate::workload::network::{self, GROUPS};

const ROUTER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const SPEAKER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const CHECKED_LOOKUPS: usize = 500;
const POLL: Duration = Duration::from_millis(20);

/// Times are in seconds.
struct Outcome {
    to_dataplane: f64,
    to_both: f64,
    rib_cpu: f64,
    rib_megabytes: f64,
}

impl Outcome {
    fn new(to_dataplane: Duration, to_both: Duration, rib: &Process) -> Self {
        Self {
            to_dataplane: to_dataplane.as_secs_f64(),
            to_both: to_both.as_secs_f64(),
            rib_cpu: rib.cpu_time().as_secs_f64(),
            rib_megabytes: rib.peak_memory() as f64 / 1e6,
        }
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let (mut our_rounds, mut their_rounds) = (Vec::new(), Vec::new());
    for _ in 0..bench.options.bgp_rounds {
        our_rounds.push(ours(bench)?);
        their_rounds.extend(bench.peer(|| theirs(bench).context(zebra::NAME))?);
    }
    let row = |title, unit, figure: fn(&Outcome) -> f64| {
        let [ours, theirs] =
            [&our_rounds, &their_rounds].map(|it| Vec::from_iter(it.iter().map(figure)));
        Row::new(title, unit, &ours).against(zebra::NAME, &theirs)
    };
    Ok(vec![
        row("bgpd to holdfastd", "s", |it| it.to_dataplane),
        row("bgpd to holdfastd and Linux", "s", |it| it.to_both),
        row("RIB CPU time under bgpd", "s", |it| it.rib_cpu),
        row("RIB peak memory under bgpd", "MB", |it| it.rib_megabytes),
    ])
}

fn ours(bench: &Bench) -> Result<Outcome> {
    let site = Site::new();
    let rib = HoldfastRib::builder(&site.router);
    let rib = rib.feeding(&site.dataplane).start();
    let mut frr = Frr::without_zebra(&site.router);
    frr.start_daemon("bgpd", &bgpd_config());
    let mut speaker = site.connect();
    let (started, loaded) = site.load(bench, &mut speaker)?;
    wait_for_linux(&mut Client::connect(rib.run_dir())?)?;
    let outcome = Outcome::new(loaded, started.elapsed(), rib.process());
    site.check(bench).map(|()| outcome)
}

fn theirs(bench: &Bench) -> Result<Outcome> {
    let site = Site::new();
    let frr = Frr::builder(&site.router).fpm(FpmMode::Nhg, site.dataplane.fpm_address());
    let frr = frr.daemon("bgpd", &bgpd_config()).start();
    let mut speaker = site.connect();
    let (_, loaded) = site.load(bench, &mut speaker)?;
    let outcome = Outcome::new(loaded, loaded, frr.zebra());
    site.check(bench).map(|()| outcome)
}

fn bgpd_config() -> String {
    BgpSpeaker::config_for([SPEAKER.into()])
}

fn gateways(group: usize) -> [IpAddr; 2] {
    FAMILIES.map(|family| network::gateway(family, network::members(group)[0]))
}

/// The router with its dataplane, and the peer's namespace.
struct Site {
    router: Netns,
    peer: Netns,
    dataplane: Holdfastd,
}

impl Site {
    fn new() -> Self {
        let (router, peer) = (daemon::idle_router(), Netns::new("peer"));
        Veth::new(&router, INGRESS, &peer, "eth0").create();
        network::configure_ingress(&router, INGRESS);
        peer.ip(&format!("address add {SPEAKER}/24 dev eth0"));
        // Spares Linux from spelling out each route's paths in notifications.
        router.sysctl("net.ipv4.nexthop_compat_mode", "0");
        let dataplane = Holdfastd::builder().netns(&router).start();
        Self {
            router,
            peer,
            dataplane,
        }
    }

    fn connect(&self) -> BgpSpeaker {
        // Zebra connects only after a few seconds, which must not count against it.
        wait_until("the RIB feeds holdfastd", || {
            let replies = self.dataplane.client().collect(&Request::FpmStats);
            matches!(replies.as_deref(), Ok([Reply::FpmStats(stats)]) if stats.frames > 0)
        });
        // The count of routes must not start before these are in.
        wait_until("holdfastd has the connected routes", || {
            let routes = self.dataplane.cli("route show") + &self.dataplane.cli("-6 route show");
            let subnets = [
                "192.0.2.0/24",
                "198.51.100.0/24",
                "2001:db8::/64",
                "2001:db8:1::/64",
            ];
            subnets.iter().all(|subnet| routes.contains(subnet))
        });
        BgpSpeaker::connect_from(&self.peer, SPEAKER, ROUTER.into(), gateways(0))
    }

    /// When the first update was written, and how long `holdfastd` then took to have every route.
    fn load(&self, bench: &Bench, speaker: &mut BgpSpeaker) -> Result<(Instant, Duration)> {
        let mut by_group = vec![Vec::new(); GROUPS];
        for (prefix, group) in bench.table.routes() {
            by_group[group].push(RouteKey::main(prefix));
        }
        let count = || {
            let routes = self.dataplane.status().routes;
            (routes.ipv4 + routes.ipv6) as usize
        };
        let (before, started) = (count(), Instant::now());
        for (group, routes) in by_group.into_iter().enumerate() {
            speaker.set_gateways(gateways(group));
            speaker.announce(routes);
        }
        let (mut arrived, mut progressed, due) = (0, Instant::now(), bench.table.size());
        while arrived < due {
            ensure!(
                progressed.elapsed() < DEADLINE,
                "stuck at {arrived} of {due} routes"
            );
            std::thread::sleep(POLL);
            let now = count().saturating_sub(before);
            if now > arrived {
                (arrived, progressed) = (now, Instant::now());
            }
        }
        Ok((started, started.elapsed()))
    }

    /// Compares a sample of the workers' lookups with the naive router's.
    fn check(&self, bench: &Bench) -> Result<()> {
        for flow in FAMILIES
            .iter()
            .flat_map(|&it| &bench.flows(it)[..CHECKED_LOOKUPS])
        {
            let destination = flow.destination;
            let (prefix, group) = bench.naive().route(destination).context("no route")?;
            let found = self.dataplane.lookup(record!(FlowQuery {
                destination: Some(destination)
            }));
            let gateway = found.path.as_ref().and_then(|path| path.gateway);
            ensure!(
                gateway.is_some_and(|it| gateways(group).contains(&it)),
                "{destination} matches {prefix}, of group {group}, but holdfastd gives {found:?}"
            );
        }
        Ok(())
    }
}

impl Drop for Site {
    /// Linux would otherwise free the routes in the background, during the next measurement.
    fn drop(&mut self) {
        self.router.exec("ip nexthop flush");
    }
}
