//! Which of Linux's routes are our own.

use holdfast_fpm::Protocol;
use holdfast_linux::routing::{PORT, PROTOCOL, TYPE};
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;

const BABEL: u8 = 42;
const FIRST_OF_FRR: u8 = 186;
const LAST_OF_FRR: u8 = 198;

/// The protocols whose routes zebra takes for its own.
pub const OWN_PROTOCOLS: [std::ops::RangeInclusive<u8>; 3] = [
    Protocol::ZEBRA.0..=Protocol::ZEBRA.0,
    BABEL..=BABEL,
    FIRST_OF_FRR..=LAST_OF_FRR,
];

pub fn is_own(protocol: Protocol) -> bool {
    OWN_PROTOCOLS.iter().any(|it| it.contains(&protocol.0))
}

/// Drops the notices of our own route changes, and of our routes going with their next hop or
/// link. A million of those would overrun any buffer, and tell us nothing new.
pub fn filter(own_port: Option<u32>) -> Vec<SockFilter> {
    const DROP: u8 = 11;
    const KEEP: u8 = 12;
    let load =
        |size, offset| SockFilter::new((BPF_LD | size | BPF_ABS) as u16, 0, 0, offset as u32);
    // A jump counts from the next instruction, so each is told where it stands.
    let jump = |at: u8, test, value: u32, yes: u8, no: u8| {
        SockFilter::new((BPF_JMP | test) as u16, yes - at - 1, no - at - 1, value)
    };
    let verdict = |length| SockFilter::new(BPF_RET as u16, 0, 0, length);
    // Loads are big-endian, while netlink is in the host's order.
    vec![
        load(BPF_H, TYPE),
        jump(1, BPF_JEQ, libc::RTM_NEWROUTE.to_be().into(), 3, 2),
        jump(2, BPF_JEQ, libc::RTM_DELROUTE.to_be().into(), 3, KEEP),
        load(BPF_W, PORT),
        jump(4, BPF_JEQ, 0, 6, 5),
        jump(5, BPF_JEQ, own_port.unwrap_or(0).to_be(), DROP, KEEP),
        load(BPF_B, PROTOCOL),
        jump(7, BPF_JEQ, Protocol::ZEBRA.0.into(), DROP, 8),
        jump(8, BPF_JEQ, BABEL.into(), DROP, 9),
        jump(9, BPF_JGE, FIRST_OF_FRR.into(), 10, KEEP),
        jump(10, BPF_JGT, LAST_OF_FRR.into(), KEEP, DROP),
        verdict(0),
        verdict(u32::MAX),
    ]
}
