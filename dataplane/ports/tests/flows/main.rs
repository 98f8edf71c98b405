//! Flows, without a device that takes them. These tests need no root.

#[cfg(feature = "dpdk")]
mod arrays;
mod in_step;

use holdfast_ports::PortId;
use holdfast_ports::flows::Exit;

const INPUT: PortId = PortId(1);
const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

fn exit(neighbour: u8) -> Exit {
    Exit {
        port: PortId(2),
        source: [2, 0, 0, 0, 0, 2],
        destination: [2, 0, 0, 0, 1, neighbour],
    }
}
