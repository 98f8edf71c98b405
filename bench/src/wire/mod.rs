//! A source, a router and a sink in namespaces, joined by veth.
//!
//! By default a veth runs the receiver's work on the sender's core. Here the router's end has a
//! NAPI thread on the forwarder's core, so that core pays for all of the forwarding. The sink
//! counts each frame and drops it at once, since the gateways' MACs are not its own.

mod socket;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use holdfast_tests::{Holdfastd, HoldfastdBuilder, Netns, Veth};

use crate::bench::Bench;
use crate::machine::pin;
use crate::subject::daemon::{self, Daemon, EGRESS};
use crate::workload::network::{self, EGRESS_MAC, INGRESS_MAC, SINK_RANGE, mac_text};
use crate::workload::routes;
pub use socket::{Receiver, Sender};

const HOST_LINK: &str = "eth0";

pub struct Wire {
    source: Netns,
    pub router: Netns,
    sink: Netns,
    /// Unique on the machine, because a NAPI thread can be found only by its link's name.
    pub ingress: String,
}

impl Wire {
    pub fn new() -> Result<Self> {
        let [source, router, sink] = ["source", "router", "sink"].map(Netns::new);
        let ingress = format!("hf{:06x}", rand::random::<u32>() >> 8);
        Veth::new(&source, HOST_LINK, &router, &ingress).create();
        Veth::new(&router, EGRESS, &sink, HOST_LINK).create();
        for (link, mac) in [(&*ingress, INGRESS_MAC), (EGRESS, EGRESS_MAC)] {
            router.ip(&format!("link set dev {link} address {}", mac_text(mac)));
        }
        network::configure_ingress(&router, &ingress);
        network::configure_egress(&router, EGRESS);
        sink.ip(&format!("route add local {SINK_RANGE} dev lo"));
        // A veth uses NAPI only if the receiver has GRO and the sender lacks TSO.
        source
            .exec(&format!("ethtool -K {HOST_LINK} tso off"))
            .success();
        router
            .exec(&format!("ethtool -K {ingress} gro on"))
            .success();
        let wire = Self {
            source,
            router,
            sink,
            ingress,
        };
        wire.set_ingress("threaded", 1)?;
        Ok(wire)
    }

    /// Writes one of the link's files in `/sys`.
    pub fn set_ingress(&self, setting: &str, value: u32) -> Result<()> {
        let path = format!("/sys/class/net/{}/{setting}", self.ingress);
        Ok(self.router.enter(|| fs::write(path, value.to_string()))?)
    }

    /// To be called once the forwarder has started, as attaching XDP can replace the thread.
    pub fn pin_receive_thread(&self, cpu: usize) -> Result<()> {
        let (name, mut pinned) = (format!("napi/{}-", self.ingress), 0);
        for entry in fs::read_dir("/proc")?.flatten() {
            if let Ok(thread) = entry.file_name().to_string_lossy().parse()
                && fs::read_to_string(entry.path().join("comm"))
                    .is_ok_and(|it| it.starts_with(&name))
            {
                pin(thread, cpu)?;
                pinned += 1;
            }
        }
        ensure!(pinned > 0, "{} has no NAPI thread", self.ingress);
        Ok(())
    }

    /// Holdfast on `xdp` ports, with the full table and the sink's routes. Linux forwards nothing.
    pub fn start_holdfast(&self, bench: &Bench, busy_poll: bool) -> Result<Daemon> {
        let ports: HoldfastdBuilder = Holdfastd::builder().port(&self.ingress).port(EGRESS);
        let mut daemon = Daemon::with_ports(
            bench,
            &self.router,
            ports.args(busy_poll.then_some("--busy-poll")),
        )?;
        daemon.wait_for_gateways();
        daemon.load(&daemon::full_table(bench, self.router.ifindex(EGRESS)))?;
        daemon.load(&network::encode(
            routes(&network::sink_prefixes()).map(network::route_message),
        ))?;
        Ok(daemon)
    }

    pub fn sender(&self) -> Result<Sender> {
        Sender::open(&self.source, HOST_LINK)
    }

    /// While it is open, it costs the forwarder a copy of every frame.
    pub fn receiver(&self) -> Result<Receiver> {
        Receiver::open(&self.sink, HOST_LINK)
    }

    pub fn counters(&self) -> Result<Counters> {
        let open = |netns: &Netns, name| {
            netns.enter(|| File::open(format!("/sys/class/net/{HOST_LINK}/statistics/{name}")))
        };
        Ok(Counters([
            open(&self.source, "tx_packets")?,
            open(&self.source, "tx_dropped")?,
            open(&self.sink, "rx_packets")?,
        ]))
    }
}

/// Linux's counts at the two ends, which no contestant keeps.
pub struct Counters([File; 3]);

impl Counters {
    /// The frames that the source has offered, and those that have reached the sink.
    pub fn read(&self) -> Result<[u64; 2]> {
        let [sent, refused, arrived] = self.0.each_ref().map(|file| -> Result<u64> {
            let mut digits = [0; 32];
            let length = file.read_at(&mut digits, 0)?;
            Ok(str::from_utf8(&digits[..length])?.trim().parse()?)
        });
        Ok([sent? + refused?, arrived?])
    }
}
