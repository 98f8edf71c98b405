//! The XDP program: unicast transit frames, IP or MPLS, go to AF_XDP, and everything else to Linux.

use std::mem::offset_of;
use std::net::IpAddr;
use std::os::fd::{AsFd, RawFd};

use ipnet::IpNet;

use super::assembler::Test::{Above, AtLeast, AtMost, Equal, NotEqual};
use super::assembler::Width::{U8, U16, U32};
use super::assembler::{Assembler, Label, Register};
use crate::Attachment;
use crate::sys::bpf::{Instruction, Map};

// Registers 0 to 5 do not survive a call.
const R0: Register = Register(0);
const R1: Register = Register(1);
const R2: Register = Register(2);
const R3: Register = Register(3);
const CONTEXT: Register = Register(6);
/// Past a tag it is moved on by the tag's length, so that the offsets below still hold.
const FRAME: Register = Register(7);
const FRAME_END: Register = Register(8);
const ATTACHMENT: Register = Register(9);
const STACK: Register = Register(10);

const XDP_PASS: i32 = 2;
const MAP_LOOKUP_ELEM: i32 = 1;
const REDIRECT_MAP: i32 = 51;

// Offsets in `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const RX_QUEUE_INDEX: i16 = 16;

// Offsets in the frame.
const ETHERTYPE: i16 = 12;
const IP: i16 = 14;

/// Where the program builds its keys on the stack, the largest being a [`PrefixKey`].
const KEY: i16 = -(size_of::<PrefixKey>() as i16);

/// A key of the trie of local prefixes. The domain and family count as 64 bits of the prefix.
#[repr(C)]
pub(super) struct PrefixKey {
    len: u32,
    domain: u32,
    family: u32,
    address: [u8; 16],
}

impl From<&(u32, IpNet)> for PrefixKey {
    fn from(&(domain, prefix): &(u32, IpNet)) -> Self {
        let (family, address) = match prefix.addr() {
            IpAddr::V4(address) => (4, u128::from(address.to_bits()) << 96),
            IpAddr::V6(address) => (6, address.to_bits()),
        };
        Self {
            len: 64 + u32::from(prefix.prefix_len()),
            domain,
            family,
            address: address.to_be_bytes(),
        }
    }
}

#[repr(C)]
#[derive(Default)]
pub(super) struct AttachmentValue {
    mac: [u8; 6],
    in_use: u16,
    domain: u32,
}

impl From<&Attachment> for AttachmentValue {
    fn from(attachment: &Attachment) -> Self {
        Self {
            mac: attachment.mac,
            in_use: 1,
            domain: attachment.domain,
        }
    }
}

pub(super) type PrefixMap = Map<PrefixKey, u8>;
/// By VLAN id.
pub(super) type AttachmentMap = Map<u32, AttachmentValue>;
/// By queue number.
pub(super) type SocketMap = Map<u32, RawFd>;

pub(super) fn assemble(
    attachments: &AttachmentMap,
    local: &PrefixMap,
    sockets: &SocketMap,
    max_frame: usize,
) -> Vec<Instruction> {
    let mut code = Assembler::default();
    let [ipv4, ipv6, look_up, redirect, to_linux] = [(); 5].map(|()| code.label());
    code.set(CONTEXT, R1);
    code.load(U32, FRAME, CONTEXT, DATA);
    code.load(U32, FRAME_END, CONTEXT, DATA_END);
    require_len(&mut code, IP + 20, to_linux);
    // AF_XDP would drop a frame that is longer than its buffers; Linux may yet forward it.
    code.set(R1, FRAME);
    code.add(R1, max_frame as i32 + 1);
    code.jump_if(R1, AtMost, FRAME_END, to_linux);

    find_attachment(&mut code, attachments, to_linux);
    code.load(U16, R1, FRAME, ETHERTYPE);
    code.jump_if(R1, Equal, on_wire(0x86dd), ipv6);
    code.jump_if(R1, Equal, on_wire(0x0800), ipv4);
    code.jump_if(R1, NotEqual, on_wire(0x8847), to_linux);
    screen_label(&mut code, ipv6, redirect);
    code.place(ipv4);
    screen_ipv4(&mut code, to_linux);
    code.jump(look_up);
    code.place(ipv6);
    screen_ipv6(&mut code, to_linux);

    code.place(look_up);
    look_up_key(&mut code, local);
    code.jump_if(R0, NotEqual, 0, to_linux);

    code.place(redirect);
    code.map(R1, sockets);
    code.load(U32, R2, CONTEXT, RX_QUEUE_INDEX);
    // The verdict for a queue that has no socket.
    code.set(R3, XDP_PASS);
    code.call(REDIRECT_MAP);
    code.exit();

    code.place(to_linux);
    code.set(R0, XDP_PASS);
    code.exit();
    code.finish()
}

/// Sets [`ATTACHMENT`] to the one that the frame is addressed to, and steps over its tag.
fn find_attachment(code: &mut Assembler, attachments: &AttachmentMap, to_linux: Label) {
    let (look_up, done) = (code.label(), code.label());
    code.set(R2, 0);
    code.load(U16, R1, FRAME, ETHERTYPE);
    code.jump_if(R1, NotEqual, on_wire(0x8100), look_up);
    code.load(U16, R2, FRAME, ETHERTYPE + 2);
    code.swap_from_wire_u16(R2);
    code.and(R2, 0xfff);
    // A tag with only a priority belongs to no VLAN.
    code.jump_if(R2, Equal, 0, to_linux);

    code.place(look_up);
    code.store_u32(STACK, KEY, R2);
    look_up_key(code, attachments);
    code.jump_if(R0, Equal, 0, to_linux);
    code.set(ATTACHMENT, R0);
    code.load(
        U16,
        R1,
        ATTACHMENT,
        offset_of!(AttachmentValue, in_use) as i16,
    );
    code.jump_if(R1, Equal, 0, to_linux);
    for (width, offset) in [(U32, 0), (U16, 4)] {
        code.load(width, R1, FRAME, offset);
        code.load(width, R2, ATTACHMENT, offset);
        code.jump_if(R1, NotEqual, R2, to_linux);
    }

    code.load(U16, R1, FRAME, ETHERTYPE);
    code.jump_if(R1, NotEqual, on_wire(0x8100), done);
    code.add(FRAME, 4);
    require_len(code, IP + 20, to_linux);
    code.place(done);
}

fn look_up_key(code: &mut Assembler, map: impl AsFd) {
    code.map(R1, map);
    code.set(R2, STACK);
    code.add(R2, KEY.into());
    code.call(MAP_LOOKUP_ELEM);
}

/// A lone explicit null is stepped over, since what lies beneath is often for the router itself.
/// The program goes on with IPv4, or else at `ipv6`. Any other stack is for the workers.
fn screen_label(code: &mut Assembler, ipv6: Label, redirect: Label) {
    const BOTTOM: i32 = 1;
    const IPV6_NULL: i32 = 2 << 4;
    require_len(code, IP + 4 + 20, redirect);
    code.load(U16, R1, FRAME, IP);
    code.jump_if(R1, NotEqual, 0, redirect);
    // The label's last four bits and the bottom flag, without the traffic class between them.
    code.load(U8, R2, FRAME, IP + 2);
    code.and(R2, 0xf1);
    code.add(FRAME, 4);
    code.jump_if(R2, Equal, IPV6_NULL | BOTTOM, ipv6);
    code.jump_if(R2, NotEqual, BOTTOM, redirect);
}

fn screen_ipv4(code: &mut Assembler, to_linux: Label) {
    let destination = IP + 16;
    // 255.255/16 for the limited broadcast, and multicast. The rest of 240/4 is routed.
    code.load(U16, R1, FRAME, destination);
    code.jump_if(R1, Equal, 0xffff, to_linux);
    code.load(U8, R1, FRAME, destination);
    code.and(R1, 0xf0);
    code.jump_if(R1, Equal, 224, to_linux);
    build_key(code, 4, destination, 1);
}

fn screen_ipv6(code: &mut Assembler, to_linux: Label) {
    const ICMPV6: i32 = 58;
    const ROUTER_SOLICITATION: i32 = 133;
    const REDIRECT: i32 = 137;
    let (next_header, destination, payload) = (IP + 6, IP + 24, IP + 40);
    require_len(code, payload, to_linux);
    code.load(U8, R1, FRAME, destination);
    code.jump_if(R1, Equal, 0xff, to_linux);
    code.load(U16, R1, FRAME, destination);
    code.and(R1, on_wire(0xffc0));
    code.jump_if(R1, Equal, on_wire(0xfe80), to_linux);

    // Neighbour discovery can be for an address that is not ours, when Linux is a proxy for it.
    let not_discovery = code.label();
    code.load(U8, R1, FRAME, next_header);
    code.jump_if(R1, NotEqual, ICMPV6, not_discovery);
    require_len(code, payload + 1, to_linux);
    code.load(U8, R1, FRAME, payload);
    code.jump_if(R1, Above, REDIRECT, not_discovery);
    code.jump_if(R1, AtLeast, ROUTER_SOLICITATION, to_linux);
    code.place(not_discovery);
    build_key(code, 6, destination, 4);
}

/// Makes a [`PrefixKey`] of the address of `words` 32-bit words at offset `address` in the frame.
fn build_key(code: &mut Assembler, family: i32, address: i16, words: i16) {
    code.store_u32(STACK, KEY, 64 + 32 * i32::from(words));
    code.load(
        U32,
        R1,
        ATTACHMENT,
        offset_of!(AttachmentValue, domain) as i16,
    );
    code.store_u32(STACK, KEY + 4, R1);
    code.store_u32(STACK, KEY + 8, family);
    for word in 0..4 {
        if word < words {
            code.load(U32, R1, FRAME, address + 4 * word);
        }
        // Bits beyond the length are ignored, but the verifier wants them written.
        code.store_u32(STACK, KEY + 12 + 4 * word, R1);
    }
}

fn require_len(code: &mut Assembler, len: i16, otherwise: Label) {
    code.set(R1, FRAME);
    code.add(R1, len.into());
    code.jump_if(R1, Above, FRAME_END, otherwise);
}

/// What a 16-bit load gives for `value` in network byte order.
fn on_wire(value: u16) -> i32 {
    value.to_be().into()
}
