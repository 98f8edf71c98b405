//! Two questions about an interface's XDP, which only netlink answers. Neither needs privilege.

use std::fs::File;
use std::io::{Read, Write};

const HEADER_LEN: usize = 16;
const GENERIC_HEADER_LEN: usize = 4;

/// Whether any XDP program is attached.
pub(crate) fn has_xdp_program(ifindex: u32) -> Option<bool> {
    const XDP_ATTACHED: u16 = 2;
    let mut link = [0; size_of::<libc::ifinfomsg>()];
    link[4..8].copy_from_slice(&ifindex.to_ne_bytes());
    let reply = ask(libc::NETLINK_ROUTE, libc::RTM_GETLINK, &link)?;
    let xdp = attribute(reply.get(link.len()..)?, libc::IFLA_XDP)?;
    Some(*attribute(xdp, XDP_ATTACHED)?.first()? != 0)
}

/// Whether the driver runs XDP programs itself. Linux tells from 6.3 on.
pub(crate) fn has_native_xdp(ifindex: u32) -> Option<bool> {
    // Each is a command, the attribute that it takes, and the one that we want.
    const FAMILY_ID: (u8, u16, u16) = (3, 2, 1);
    const XDP_FEATURES: (u8, u16, u16) = (1, 1, 3);
    const BASIC: u64 = 1;
    let family = ask_generic(libc::GENL_ID_CTRL as u16, FAMILY_ID, b"netdev\0\0")?;
    let family = u16::from_ne_bytes(family.try_into().ok()?);
    let features = ask_generic(family, XDP_FEATURES, &ifindex.to_ne_bytes())?;
    Some(u64::from_ne_bytes(features.try_into().ok()?) & BASIC != 0)
}

/// The length of `value` is a multiple of 4.
fn ask_generic(
    family: u16,
    (command, key, wanted): (u8, u16, u16),
    value: &[u8],
) -> Option<Vec<u8>> {
    let len = (4 + value.len() as u16).to_ne_bytes();
    let request = [&[command, 1, 0, 0][..], &len, &key.to_ne_bytes(), value].concat();
    let reply = ask(libc::NETLINK_GENERIC, family, &request)?;
    attribute(reply.get(GENERIC_HEADER_LEN..)?, wanted).map(Vec::from)
}

/// The payload of the reply, unless that is an error.
fn ask(protocol: i32, kind: u16, payload: &[u8]) -> Option<Vec<u8>> {
    let socket = super::socket_for(libc::AF_NETLINK, libc::SOCK_RAW, protocol);
    let mut socket = File::from(socket.ok()?);
    let len = ((HEADER_LEN + payload.len()) as u32).to_ne_bytes();
    let flags = (libc::NLM_F_REQUEST as u16).to_ne_bytes();
    let request = [&len[..], &kind.to_ne_bytes(), &flags, &[0; 8], payload].concat();
    socket.write_all(&request).ok()?;
    let mut reply = vec![0; 1 << 16];
    let len = socket.read(&mut reply).ok()?;
    let payload = reply.get(HEADER_LEN..len)?;
    (reply[4..6] != (libc::NLMSG_ERROR as u16).to_ne_bytes()).then(|| payload.to_vec())
}

fn attribute(mut list: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let &[len0, len1, kind0, kind1] = list.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([len0, len1]));
        let value = list.get(4..len)?;
        if u16::from_ne_bytes([kind0, kind1]) & libc::NLA_TYPE_MASK as u16 == wanted {
            return Some(value);
        }
        list = list.get(len.next_multiple_of(4)..)?;
    }
}
