//! Flows, without a device that takes them. These tests need no root.

#[cfg(feature = "dpdk")]
mod arrays;
mod in_step;

use holdfast_ports::PortId;
use holdfast_ports::rte_flow::Redirect;

const INPUT: PortId = PortId(1);
const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

fn redirect(neighbour: u8) -> Redirect {
    Redirect {
        port: PortId(2),
        source: [2, 0, 0, 0, 0, 2],
        destination: [2, 0, 0, 0, 1, neighbour],
    }
}
