//! The end-to-end scenarios, as one program so that they link once.

/// Runs `scenario(ports)` as a test for each way of attaching to an interface.
macro_rules! on_every_port_kind {
    ($scenario:ident) => {
        cases!($scenario {
            xdp: (holdfast_tests::lab::Ports::Xdp),
            xdp_multi_queue: (holdfast_tests::lab::Ports::XdpMultiQueue),
            dpdk_af_packet: (holdfast_tests::lab::Ports::DpdkAfPacket),
            dpdk_af_xdp: (holdfast_tests::lab::Ports::DpdkAfXdp),
        });
    };
}

/// Runs `scenario(ports)` once on `xdp` and once on `dpdk`, where the driver matters little.
macro_rules! on_both_port_kinds {
    ($scenario:ident) => {
        cases!($scenario {
            xdp: (holdfast_tests::lab::Ports::Xdp),
            dpdk: (holdfast_tests::lab::Ports::DpdkAfPacket),
        });
    };
}

/// Makes a test `scenario::case` of each list of arguments.
macro_rules! cases {
    ($scenario:ident { $($case:ident: $arguments:tt,)* }) => {
        mod $scenario {
            use super::*;
            $(
                #[test]
                fn $case() {
                    $scenario $arguments;
                }
            )*
        }
    };
}

mod cli;
mod drain;
mod encapsulation;
mod field;
mod forwarding;
mod fpm_tools;
mod handover;
mod hardware;
mod icmp;
mod install;
mod interfaces;
mod lifecycle;
mod like_ip;
mod like_linux;
mod multipath;
mod neighbours;
mod reload;
mod restart;
mod rib;
mod safety;
mod support;
mod watch;
mod zapi;

use support::{messages, probes};
