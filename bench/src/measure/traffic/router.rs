//! A `holdfastd` that forwards one kind of traffic without end, set up from outside alone.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdfast_fpm::IfIndex;
use holdfast_tests::{Holdfastd, Netns, made_up};
use nix::sys::signal::Signal;

use crate::bench::Bench;
use crate::devices::NULL_DEVICE;
use crate::measure::mpps;
use crate::subject::daemon::{Daemon, EGRESS, INGRESS};
use crate::workload::network::{self, Encoded, GATEWAYS, gateway_mac};
use crate::workload::traffic::{
    self, EGRESS_VLANS, INGRESS_VLANS, Kind, SRV6_SOURCE, Traffic, Transit,
};
use crate::workload::{FAMILIES, frames};

const SETTLING_TIME: Duration = Duration::from_secs(15);

pub struct Router {
    pub daemon: Daemon,
}

impl Router {
    /// Returns once the daemon has `routes`, and all that the traffic needs besides.
    pub fn start(bench: &Bench, traffic: &Traffic<'_>, routes: &Encoded) -> Result<Self> {
        // `net_pcap` has read the file by the time that the daemon answers.
        let capture = bench.scratch("arriving.pcap");
        frames::write_frames(&capture, traffic.packets.iter().map(Transit::arriving))?;
        let netns = Netns::new("router");
        let builder = Holdfastd::builder().config(&configuration(traffic));
        let mut daemon = Daemon::replaying(bench, &netns, builder, &capture, NULL_DEVICE)?;

        // Hosts first: their events overrun the daemon's socket, and it then forgets made-up links.
        add_hosts(&netns, &daemon, traffic);
        if traffic.has(Kind::VlanIn) {
            add_vlans(&netns, INGRESS, INGRESS_VLANS);
        }
        let vlans = match traffic.has(Kind::VlanOut) {
            true => add_gateways_on_vlans(&netns, &daemon, traffic),
            false => Vec::new(),
        };
        let egress = netns.ifindex(EGRESS);
        daemon.send(&network::encode(network::nexthop_messages(egress)))?;
        daemon.send(routes)?;
        daemon.load(&network::encode(traffic.messages(INGRESS, egress, &vlans)))?;

        let router = Self { daemon };
        router.wait_until_steady(traffic.packets.len() as u64)?;
        Ok(router)
    }

    /// Waits for two passes over the capture in which every packet is forwarded.
    fn wait_until_steady(&self, packets: u64) -> Result<()> {
        let read = || {
            let mut verdicts = self.daemon.holdfastd.status().verdicts;
            (verdicts.remove("forwarded").unwrap_or(0), verdicts)
        };
        let (started, mut since) = (Instant::now(), read());
        loop {
            std::thread::sleep(Duration::from_millis(10));
            let now = read();
            if now.1 == since.1 && now.0 > since.0 + 2 * packets {
                return Ok(());
            }
            ensure!(
                started.elapsed() < SETTLING_TIME,
                "holdfastd does not forward every packet: the verdicts went from {since:?} to {now:?}"
            );
            if now.1 != since.1 {
                since = now;
            }
        }
    }

    pub fn pause(&self) {
        self.daemon.holdfastd.process().signal(Signal::SIGSTOP);
    }

    pub fn resume(&self) {
        self.daemon.holdfastd.process().signal(Signal::SIGCONT);
    }

    /// Lets a paused daemon run for `window`, and gives the rate at which it sent.
    pub fn take_turn(&self, window: Duration) -> Result<f64> {
        self.resume();
        let [rate] = mpps(window, || Ok([self.daemon.link(EGRESS)?.tx_packets]))?;
        self.pause();
        Ok(rate)
    }
}

fn configuration(traffic: &Traffic<'_>) -> String {
    // A pause is no stall. Saving state would take time from the rows, and errors would quote the
    // table's addresses to Linux.
    let mut text = format!(
        "stall-limit = 0\nkeep-state = false\nsrv6-source = \"{SRV6_SOURCE}\"\n[icmp]\nrate = 0\n"
    );
    if let Some(prefix) = traffic.own_hash {
        text += &format!("[[policy.prefix]]\nprefix = \"{prefix}\"\n");
        text += "hash-fields = [\"src\", \"dst\"]\n";
    }
    text
}

fn add_hosts(netns: &Netns, daemon: &Daemon, traffic: &Traffic<'_>) {
    let (family, count) = (traffic.family, traffic.hosts());
    if count == 0 {
        return;
    }
    network::add_neighbours_at(
        netns,
        EGRESS,
        (0..count).map(|it| traffic::host(family, it)),
    );
    daemon.wait_for_neighbours(FAMILIES.len() * GATEWAYS + count);
    // After the neighbours, so that no packet waits for one.
    let subnet = traffic::hosts_subnet(family);
    netns.ip(&format!("address add {subnet} dev {EGRESS}"));
}

/// The kernel may lack VLAN devices, so the daemon is only told of them.
fn add_vlans(netns: &Netns, port: &str, first: u16) -> Vec<IfIndex> {
    const AFTER_THE_REAL_LINKS: u32 = 1000;
    let ids = first..first + GATEWAYS as u16;
    let index = |id| IfIndex(AFTER_THE_REAL_LINKS + u32::from(id));
    let link = |id| made_up::vlan(netns, index(id), port, id);
    made_up::announce(netns, ids.clone().map(link));
    ids.map(index).collect()
}

fn add_gateways_on_vlans(netns: &Netns, daemon: &Daemon, traffic: &Traffic<'_>) -> Vec<IfIndex> {
    let vlans = add_vlans(netns, EGRESS, EGRESS_VLANS);
    let gateways = vlans.iter().enumerate().map(|(number, &vlan)| {
        let address = network::gateway(traffic.family, number);
        made_up::neighbour(vlan, address, gateway_mac(number))
    });
    made_up::announce(netns, gateways);
    daemon.wait_for_neighbours((FAMILIES.len() + 1) * GATEWAYS + traffic.hosts());
    vlans
}
