//! `dpdk-testpmd` in `mac` mode: it rewrites the MACs and routes nothing, so it shows what the
//! drivers alone allow.

use anyhow::Result;
use holdfast_tests::{Netns, command};

use super::dpdk::{self, Forwarder};
use crate::devices::EAL_MEMORY;
use crate::machine::Cores;
use crate::workload::network::{gateway_mac, mac_text};

pub const NAME: &str = "testpmd";

pub fn start(netns: &Netns, cores: Cores, devices: [&str; 2], burst: usize) -> Result<Forwarder> {
    // Its main thread only sleeps. Line buffering lets us see when it has started.
    let lcores = format!("0@{},1@{}", cores.other, cores.forwarder);
    let mut command = command(&format!(
        "stdbuf -oL dpdk-testpmd --lcores {lcores} {}",
        EAL_MEMORY
    ));
    for device in devices {
        command.args(["--vdev", device]);
    }
    // Without a statistics period it would end at once, for want of standard input. Flushing the
    // receive queues first would be endless work with a replayed capture.
    command.args([
        "--",
        "--forward-mode=mac",
        "--stats-period=3600",
        "--no-flush-rx",
    ]);
    command.arg(format!("--burst={burst}"));
    command.arg(format!("--total-num-mbufs={}", dpdk::BUFFERS));
    command.arg(format!("--eth-peer=1,{}", mac_text(gateway_mac(0))));
    Forwarder::start(NAME, netns, &mut command, "packet forwarding - ports=2")
}
