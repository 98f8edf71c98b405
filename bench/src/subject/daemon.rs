//! The shipped `holdfastd`, from beside this program, and a RIB's connection to it.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use holdfast_api::{FlowQuery, LinkInfo, Reply, Request, record};
use holdfast_fpm::IfIndex;
use holdfast_tests::{DEADLINE, Holdfastd, HoldfastdBuilder, Netns, Veth, wait_until};

use crate::bench::Bench;
use crate::machine::field;
use crate::workload::network::{self, Encoded, GATEWAYS};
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
        let builder = ports.args(["--workers", &core, "--simd", &simd]);
        let daemon = Self::start(router, builder)?;
        let running = daemon.holdfastd.status().simd;
        ensure!(running == simd, "holdfastd runs {running} and not {simd}");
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
        wait_until("holdfastd knows the gateways", || {
            let neighbours = self.holdfastd.neighbours();
            let permanent = neighbours.iter().filter(|it| it.state == "PERMANENT");
            permanent.count() >= FAMILIES.len() * GATEWAYS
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

    pub fn stop(self) {
        self.holdfastd.stop();
    }
}
