//! IPv4 fragmentation (RFC 791), for the slow path.

use crate::options::keep_copied;
use crate::parse::{MORE_FRAGMENTS, ipv4_header_len, seal_ipv4};

/// Whether an IPv4 fragment ends beyond what an offset can name. The offsets of its pieces would
/// wrap around, and one would pass for the start of the datagram.
pub(crate) fn overruns_offsets(packet: &[u8]) -> bool {
    let offset = u16::from_be_bytes([packet[6], packet[7]]) & (MORE_FRAGMENTS - 1);
    usize::from(offset) * 8 + packet.len() - ipv4_header_len(packet) > 1 << 16
}

/// Cuts a packet that the pipeline has accepted into packets of at most `mtu` bytes, or 68.
pub fn fragments(packet: &[u8], mtu: u16) -> Vec<Vec<u8>> {
    if packet.len() <= mtu.into() {
        return vec![packet.to_vec()];
    }
    let (header, payload) = packet.split_at(ipv4_header_len(packet));
    let room = (usize::from(mtu).saturating_sub(header.len()) & !7).max(8);
    let field = u16::from_be_bytes([header[6], header[7]]);
    let pieces = (0..).step_by(room).zip(payload.chunks(room));
    let fragment = |(offset, piece): (usize, &[u8])| {
        let mut fragment = [header, piece].concat();
        // A later fragment has been through this already.
        if offset > 0 && field & (MORE_FRAGMENTS - 1) == 0 {
            keep_copied(&mut fragment[..header.len()]);
        }
        let is_last = offset + piece.len() == payload.len();
        let more = if is_last {
            field & MORE_FRAGMENTS
        } else {
            MORE_FRAGMENTS
        };
        let position = field.wrapping_add((offset / 8) as u16) & (MORE_FRAGMENTS - 1);
        let length = fragment.len() as u16;
        fragment[2..4].copy_from_slice(&length.to_be_bytes());
        fragment[6..8].copy_from_slice(&(more | position).to_be_bytes());
        seal_ipv4(&mut fragment);
        fragment
    };
    pieces.map(fragment).collect()
}
