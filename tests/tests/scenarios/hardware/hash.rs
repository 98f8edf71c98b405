//! The flow hash, written from docs/hardware.md and sharing no code with the dataplane.

use std::net::IpAddr;

const A: u32 = 0x9e37_79b1;
const B: u32 = 0x85eb_ca6b;
const C: u32 = 0xc2b2_ae35;

#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ports: [u16; 2],
    pub label: u32,
}

fn absorb(state: u32, word: u32) -> u32 {
    let product = (state ^ word).wrapping_mul(A);
    product ^ product >> 15
}

fn finish(state: u32) -> u32 {
    let product = state.wrapping_mul(B);
    (product ^ product >> 13).wrapping_mul(C)
}

pub fn hash(flow: &Flow, fields: &[String], seed: u32) -> u32 {
    let only = |name: &str, word: u32| {
        if fields.iter().any(|it| it == name) {
            word
        } else {
            0
        }
    };
    let chain = |start, name, address| {
        let bytes = match address {
            IpAddr::V4(it) => it.octets().to_vec(),
            IpAddr::V6(it) => it.octets().to_vec(),
        };
        let words = bytes.as_chunks().0.iter().map(|&it| u32::from_le_bytes(it));
        words.fold(start, |state, word| absorb(state, only(name, word)))
    };
    let [from, to] = flow.ports.map(|port| u32::from(port.swap_bytes()));
    let ports = only("sport", from) | only("dport", to << 16);
    let (key, protocol) = (finish(absorb(B, seed)), flow.protocol.into());
    let source = chain(key, "src", flow.source);
    if flow.source.is_ipv4() {
        let state = chain(source, "dst", flow.destination);
        return finish(absorb(state, ports) ^ only("ipproto", protocol));
    }
    let state = source.wrapping_add(chain(!key, "dst", flow.destination));
    let protocol = only("ipproto", protocol) | only("nexthdr", protocol);
    finish(absorb(state, ports) ^ (only("flowlabel", flow.label << 8) | protocol))
}
