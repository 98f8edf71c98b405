//! The ports, with the state of their interfaces and their counters.

use holdfast_api::{LinkInfo, record};
use holdfast_fpm::IfIndex;

use crate::kernel::Mirror;
use crate::ports::{Port, PortSet};

pub fn list(ports: &PortSet, mirror: &Mirror) -> Vec<LinkInfo> {
    let links = ports.in_use().into_iter().map(
        |Port {
             info: port,
             ifindex,
         }| {
            let ifindex = ifindex.unwrap_or(IfIndex(0));
            let counters = ports.counters(port.id);
            let link = mirror.linux.links.get(ifindex);
            let name = link.map_or(&port.name, |link| &link.name).clone();
            let link = link.cloned().unwrap_or_default();
            record!(LinkInfo {
                ifindex,
                name,
                kind: port.kind.to_string(),
                mode: port.mode.clone(),
                queues: port.queues as u32,
                flags: link.flags.bits(),
                operstate: link.operstate,
                mtu: link.mtu,
                mac: link.mac,
                rx_packets: counters.rx_packets,
                rx_bytes: counters.rx_bytes,
                rx_dropped: counters.rx_dropped + counters.to_kernel_dropped,
                tx_packets: counters.tx_packets,
                tx_bytes: counters.tx_bytes,
                tx_dropped: counters.tx_dropped,
            })
        },
    );
    links.collect()
}
