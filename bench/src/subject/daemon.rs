//! The shipped `holdfastd`, from beside this program, and a RIB's connection to it.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use holdfast_api::{FlowQuery, LinkInfo, Reply, Request, record};
use holdfast_fpm::IfIndex;
use holdfast_tests::{DEADLINE, Holdfastd, HoldfastdBuilder, Netns, Veth, wait_until};

use crate::bench::Bench;
use crate::devices::{EAL_MEMORY, replay_device};
use crate::machine::field;
use crate::workload::network::{self, Encoded, GATEWAYS, INGRESS_MAC};
use crate::workload::{FAMILIES, Flow};

pub const INGRESS: &str = "ingress";
pub const EGRESS: &str = "egress";

/// A namespace that has the gateways' link and carries no traffic.
pub fn idle_router() -> Netns {
    let router = Netns::new("router");
    Veth::new(&router, EGRESS, &router, "gateways").create();
    network::configure_egress(&router, EGRESS);
    router
}

/// The FPM stream of the whole workload.
pub fn full_table(bench: &Bench, egress: IfIndex) -> Encoded {
    let routes = bench.table.routes().map(network::route_message);
    network::encode(network::nexthop_messages(egress).chain(routes))
}

/// Compares the workers' own lookup with the naive router's.
pub fn check_lookups(holdfastd: &Holdfastd, bench: &Bench, flows: &[Flow]) -> Result<()> {
    for flow in flows {
        let query = record!(FlowQuery {
            destination: Some(flow.destination)
        });
        let found = holdfastd.lookup(query);
        let (prefix, group) = bench.naive().route(flow.destination).context("no route")?;
        let family = holdfast_fpm::Family::of(flow.destination);
        let gateways = network::members(group).map(|it| Some(network::gateway(family, it)));
        ensure!(
            found
                .path
                .as_ref()
                .is_some_and(|path| gateways.contains(&path.gateway)),
            "{flow:?} matches {prefix}, of group {group}, but holdfastd gives {found:?}"
        );
    }
    Ok(())
}

pub struct Daemon {
    pub holdfastd: Holdfastd,
    fpm: TcpStream,
    frames_sent: u64,
}

impl Daemon {
    pub fn without_ports(router: &Netns) -> Result<Self> {
        Self::start(router, Holdfastd::builder())
    }

    /// With one worker, on the forwarder's core.
    pub fn with_ports(bench: &Bench, router: &Netns, ports: HoldfastdBuilder) -> Result<Self> {
        let (core, simd) = (
            bench.cores.forwarder.to_string(),
            bench.options.simd.to_string(),
        );
        let mut builder = ports.args(["--workers", &core, "--simd", &simd]);
        if let Some(program) = &bench.options.holdfastd {
            builder = builder.program(program);
        }
        let daemon = Self::start(router, builder)?;
        let running = daemon.holdfastd.status().simd;
        ensure!(running == simd, "holdfastd runs {running} and not {simd}");
        Ok(daemon)
    }

    /// With `dpdk` ports from an endless replay of `capture` to the device `output`. It knows the
    /// gateways, so that no packet will wait for one, and has no routes yet.
    pub fn replaying(
        bench: &Bench,
        router: &Netns,
        builder: HoldfastdBuilder,
        capture: &Path,
        output: &str,
    ) -> Result<Self> {
        let ports = builder
            .port(&format!("dpdk:{INGRESS}={}", replay_device(capture)))
            .port(&format!("dpdk:{EGRESS}={output}"))
            .args([format!("--eal={EAL_MEMORY}"), "--busy-poll".into()]);
        let daemon = Self::with_ports(bench, router, ports)?;
        ensure!(
            daemon.link(INGRESS)?.mac == INGRESS_MAC,
            "net_pcap has an unexpected MAC"
        );
        network::configure_ingress(router, INGRESS);
        network::configure_egress(router, EGRESS);
        daemon.wait_for_gateways();
        Ok(daemon)
    }

    fn start(router: &Netns, builder: HoldfastdBuilder) -> Result<Self> {
        let holdfastd = builder.netns(router).start();
        let address = holdfastd.fpm_address();
        let fpm = router.enter(|| TcpStream::connect(address))?;
        fpm.set_nodelay(true)?;
        fpm.set_write_timeout(Some(DEADLINE))?;
        Ok(Self {
            holdfastd,
            fpm,
            frames_sent: 0,
        })
    }

    /// Writes without waiting for the effect.
    pub fn send(&mut self, stream: &Encoded) -> Result<()> {
        self.frames_sent += stream.frames;
        self.fpm.write_all(&stream.bytes).context("writing to FPM")
    }

    /// The time from the first byte until the daemon reports the last frame committed.
    pub fn load(&mut self, stream: &Encoded) -> Result<Duration> {
        // The harness's waits back off to 100 ms, which would be the error of this figure.
        const POLL: Duration = Duration::from_micros(500);
        let mut client = self.holdfastd.client();
        let started = Instant::now();
        self.send(stream)?;
        loop {
            let replies = client.collect(&Request::FpmStats)?;
            let [Reply::FpmStats(stats)] = &replies[..] else {
                bail!("holdfastd answered {replies:?}");
            };
            let elapsed = started.elapsed();
            if stats.frames >= self.frames_sent {
                let rejected: u64 = stats
                    .refused
                    .values()
                    .chain(stats.damaged_frames.values())
                    .sum();
                let unused =
                    rejected + stats.held_routes + stats.held_groups + stats.skipped_messages;
                ensure!(
                    unused == 0,
                    "holdfastd did not take all that was sent: {stats:?}"
                );
                return Ok(elapsed);
            }
            ensure!(elapsed < 2 * DEADLINE, "holdfastd is stuck at {stats:?}");
            std::thread::sleep(POLL);
        }
    }

    pub fn wait_for_gateways(&self) {
        self.wait_for_neighbours(FAMILIES.len() * GATEWAYS);
    }

    pub fn wait_for_neighbours(&self, count: usize) {
        wait_until(&format!("holdfastd knows {count} neighbours"), || {
            let neighbours = self.holdfastd.neighbours();
            let permanent = neighbours.iter().filter(|it| it.state == "PERMANENT");
            permanent.count() >= count
        });
    }

    pub fn check_lookups(&self, bench: &Bench, flows: &[Flow]) -> Result<()> {
        check_lookups(&self.holdfastd, bench, flows)
    }

    pub fn link(&self, name: &str) -> Result<LinkInfo> {
        let found = self
            .holdfastd
            .links()
            .into_iter()
            .find(|link| link.name == name);
        found.with_context(|| format!("holdfastd has no port {name}"))
    }

    /// The most memory that has been resident, in millions of bytes.
    pub fn peak_megabytes(&self) -> Result<f64> {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.holdfastd.process().pid()))?;
        let peak = field(&status, "VmHWM").context("Linux reports no VmHWM")?;
        Ok(peak.trim_end_matches(" kB").parse::<f64>()? * 1024.0 / 1e6)
    }

    /// Fails if a worker ever gave a frame to Linux, or dropped one that had a route.
    pub fn stop_having_only_routed(self) -> Result<()> {
        let verdicts = self.holdfastd.status().verdicts;
        self.stop();
        let is_routing = |name: &str| name == "forwarded" || name == "no_route";
        ensure!(
            (verdicts.iter()).all(|(name, &count)| count == 0 || is_routing(name)),
            "holdfastd did other things with transit frames than route them: {verdicts:?}"
        );
        Ok(())
    }

    pub fn stop(self) {
        self.holdfastd.stop();
    }
}
