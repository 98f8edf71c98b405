//! Linux lets a name be any bytes, and netlink-packet-route refuses a message unless it is UTF-8.

use netlink_packet_core::{DefaultNla, Emitable, NetlinkBuffer, NlasIterator};

use crate::text;

const HEADER_LEN: usize = 16;

/// A message about a link or an address, with its name as text and without the names that nothing
/// here reads.
pub(super) fn as_text(message: &[u8]) -> Option<Vec<u8>> {
    let (own_header_len, name, unread): (_, _, &[_]) =
        match NetlinkBuffer::new_checked(message).ok()?.message_type() {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                let others = &[libc::IFLA_IFALIAS, libc::IFLA_PROP_LIST];
                (16, Some(libc::IFLA_IFNAME), others)
            }
            libc::RTM_NEWADDR | libc::RTM_DELADDR => (8, None, &[libc::IFA_LABEL]),
            _ => return None,
        };
    let (headers, attributes) = message.split_at_checked(HEADER_LEN + own_header_len)?;
    let mut mended = headers.to_vec();
    for attribute in NlasIterator::new(attributes) {
        let attribute = attribute.ok()?;
        let value = match attribute.kind() {
            kind if unread.contains(&kind) => continue,
            kind if Some(kind) == name => text::from_bytes(attribute.value()).into_bytes(),
            _ => attribute.value().to_vec(),
        };
        let (attribute, start) = (DefaultNla::new(attribute.kind(), value), mended.len());
        mended.resize(start + attribute.buffer_len(), 0);
        attribute.emit(&mut mended[start..]);
    }
    let length = mended.len() as u32;
    NetlinkBuffer::new(&mut mended).set_length(length);
    Some(mended)
}
