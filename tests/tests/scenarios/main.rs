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

mod anycast;
mod cli_batch;
mod cli_tables;
mod cli_usage;
mod dead_member;
mod first_packet;
mod forwarding;
mod harness;
mod idle;
mod like_ip;
mod messages;
mod metrics;
mod rib;
mod routing_sessions;
mod shutdown;
mod startup;
mod unnumbered;
