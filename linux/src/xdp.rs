//! Two questions about an interface's XDP, which only netlink answers. Neither needs privilege.

use crate::netlink::{HEADER_LEN, Socket, append_attribute, attribute, raw_request};

/// Whether any XDP program is attached.
pub fn has_xdp_program(ifindex: u32) -> Option<bool> {
    const IFLA_XDP_ATTACHED: u16 = 2;
    let mut link = [0; size_of::<libc::ifinfomsg>()];
    link[4..8].copy_from_slice(&ifindex.to_ne_bytes());
    let request = raw_request(libc::RTM_GETLINK, 0, &link);
    let xdp = ask(libc::NETLINK_ROUTE, &request, link.len(), libc::IFLA_XDP)?;
    Some(*attribute(&xdp, IFLA_XDP_ATTACHED)?.first()? != 0)
}

/// Whether the driver runs XDP programs itself. Linux tells from 6.3 on.
pub fn has_native_xdp(ifindex: u32) -> Option<bool> {
    // Each is a command, the attribute that it takes, and the one that we want.
    const FAMILY_ID: (u8, u16, u16) = (3, 2, 1);
    const XDP_FEATURES: (u8, u16, u16) = (1, 1, 3);
    const BASIC: u64 = 1;
    let family = ask_generic(libc::GENL_ID_CTRL as u16, FAMILY_ID, b"netdev\0")?;
    let family = u16::from_ne_bytes(family.try_into().ok()?);
    let features = ask_generic(family, XDP_FEATURES, &ifindex.to_ne_bytes())?;
    Some(u64::from_ne_bytes(features.try_into().ok()?) & BASIC != 0)
}

fn ask_generic(
    family: u16,
    (command, key, wanted): (u8, u16, u16),
    value: &[u8],
) -> Option<Vec<u8>> {
    const VERSION: u8 = 1;
    let header = [command, VERSION, 0, 0];
    let mut request = raw_request(family, 0, &header);
    append_attribute(&mut request, 0, key, value);
    ask(libc::NETLINK_GENERIC, &request, header.len(), wanted)
}

/// One attribute of the reply, whose own header is `header_len` long.
fn ask(protocol: i32, request: &[u8], header_len: usize, wanted: u16) -> Option<Vec<u8>> {
    let mut reply = Vec::new();
    (Socket::open(protocol).ok()?)
        .request(request, |it| reply = it.into())
        .ok()?;
    attribute(reply.get(HEADER_LEN + header_len..)?, wanted).map(Vec::from)
}
