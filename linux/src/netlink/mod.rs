//! Netlink's sockets, and the framing of its messages (netlink(7)).

mod monitor;
mod names;
mod socket;

use netlink_packet_core::{
    DecodeError, DefaultNla, Emitable, NLM_F_REQUEST, NetlinkBuffer, NetlinkDeserializable,
    NetlinkMessage, NetlinkSerializable, NlasIterator,
};

pub use monitor::{Event, Kind, Monitor, Requester};
pub use socket::{Refusal, Socket};

pub const HEADER_LEN: usize = 16;

/// A request as Linux takes it.
pub fn serialize(request: impl NetlinkSerializable, flags: u16) -> Vec<u8> {
    let mut payload = vec![0; request.buffer_len()];
    request.serialize(&mut payload);
    raw_request(request.message_type(), flags, &payload)
}

/// For a request that no crate has a type for.
pub fn raw_request(kind: u16, flags: u16, payload: &[u8]) -> Vec<u8> {
    let mut request = [&[0; HEADER_LEN], payload].concat();
    set_length(&mut request);
    let mut header = NetlinkBuffer::new(&mut request);
    header.set_message_type(kind);
    header.set_flags(NLM_F_REQUEST | flags);
    request
}

/// Adds an attribute to the message that `out` has from `start` to its end.
pub fn append_attribute(out: &mut Vec<u8>, start: usize, kind: u16, value: &[u8]) {
    let (attribute, end) = (DefaultNla::new(kind, value.into()), out.len());
    out.resize(end + attribute.buffer_len(), 0);
    attribute.emit(&mut out[end..]);
    set_length(&mut out[start..]);
}

fn set_length(message: &mut [u8]) {
    let length = message.len() as u32;
    NetlinkBuffer::new(message).set_length(length);
}

/// The kind and the value of each attribute in a list.
pub fn attributes(list: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(list).map_while(|attribute| {
        let attribute = attribute.ok()?;
        let (kind, length) = (attribute.kind(), attribute.length().into());
        Some((kind, attribute.into_inner().get(4..length)?))
    })
}

pub(crate) fn attribute(list: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(list).find(|it| it.0 == kind).map(|it| it.1)
}

/// The messages in a datagram, each with its header.
fn messages(mut rest: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let length = NetlinkBuffer::new_checked(rest).ok()?.length() as usize;
        let message = NetlinkBuffer::new(&rest[..length]);
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// Parses a message, even if a name in it is not UTF-8.
pub(crate) fn parse<T: NetlinkDeserializable>(
    message: &[u8],
) -> Result<NetlinkMessage<T>, DecodeError> {
    let parse = NetlinkMessage::deserialize;
    parse(message).or_else(|error| parse(&names::as_text(message).ok_or(error)?))
}
