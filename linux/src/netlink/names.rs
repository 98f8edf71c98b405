//! Linux lets a name be any bytes, and the netlink crates refuse a message unless it is UTF-8.

use netlink_packet_core::NetlinkBuffer;

use super::{HEADER_LEN, append_attribute, attributes};

const NFT_NEWCHAIN: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_NEWCHAIN) as u16;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;

/// A message about a link, an address or a chain, with its names as text and without the names
/// that nothing here reads.
pub(super) fn as_text(message: &[u8]) -> Option<Vec<u8>> {
    let (own_header_len, names, unread): (_, &[_], &[_]) =
        match NetlinkBuffer::new_checked(message).ok()?.message_type() {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                let others = &[libc::IFLA_IFALIAS, libc::IFLA_PROP_LIST];
                (16, &[libc::IFLA_IFNAME], others)
            }
            libc::RTM_NEWADDR | libc::RTM_DELADDR => (8, &[], &[libc::IFA_LABEL]),
            NFT_NEWCHAIN => (4, &[NFTA_CHAIN_TABLE, NFTA_CHAIN_NAME], &[]),
            _ => return None,
        };
    let (headers, list) = message.split_at_checked(HEADER_LEN + own_header_len)?;
    let mut mended = headers.to_vec();
    for (kind, value) in attributes(list).filter(|(kind, _)| !unread.contains(kind)) {
        match names.contains(&kind) {
            true => append_attribute(&mut mended, 0, kind, escape(value).as_bytes()),
            false => append_attribute(&mut mended, 0, kind, value),
        }
    }
    Some(mended)
}

/// Writes each byte that is not UTF-8 as `\xNN`, so that names which differ still do.
fn escape(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks
        .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_bytes_that_are_not_utf8_are_escaped() {
        assert_eq!(super::escape(b"\xc3\xa9\xff0"), r"é\xff0");
    }
}
