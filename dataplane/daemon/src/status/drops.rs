//! Every reason for which a packet can be lost, in words.

use holdfast_api::{Counters, DropInfo, LinkInfo, record};
use holdfast_forward::Verdict;

use crate::workers::Workers;

const OF_THE_SLOW_PATH: [(&str, &str); 3] = [
    ("unresolved", "the next hop did not answer ARP or ND"),
    (
        "hold_full",
        "no room was left to wait for the next hop's MAC",
    ),
    (
        "send_failed",
        "Linux's driver refused a packet from the slow path",
    ),
];

pub fn list(workers: &Workers, outcomes: &Counters, ports: &[LinkInfo]) -> Vec<DropInfo> {
    let of_pipeline = Verdict::ALL.iter().filter_map(|&verdict| {
        let packets = workers.packets(verdict);
        Some((
            "pipeline",
            verdict.name(),
            packets,
            verdict.cause_of_drop()?,
        ))
    });
    let of_slow_path = OF_THE_SLOW_PATH.map(|(name, why)| ("slow_path", name, outcomes[name], why));
    let total = |count: fn(&LinkInfo) -> u64| ports.iter().map(count).sum();
    let of_ports = [
        (
            "port",
            "rx_dropped",
            total(|port| port.rx_dropped),
            "a receive ring overflowed; `holdfast -s link` names the port",
        ),
        (
            "port",
            "tx_dropped",
            total(|port| port.tx_dropped),
            "the output port was full or down; `holdfast -s link` names it",
        ),
    ];
    let all = of_pipeline.chain(of_slow_path).chain(of_ports);
    let describe = |(stage, reason, packets, explanation): (&str, &str, u64, &str)| {
        record!(DropInfo {
            reason: reason.into(),
            stage: stage.into(),
            packets,
            explanation: explanation.into(),
        })
    };
    all.map(describe).collect()
}
