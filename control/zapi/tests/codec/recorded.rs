//! Each line of a recording is a connection's number, `>` (request) or `<` (event), and a message.
//!
//! FRR's are excerpts of what passed between zebra and its daemons on a little-endian host; the
//! client that calls itself sharp is this crate. In GoBGP's, the requests are gobgpd's and the
//! events are this crate's, which gobgpd accepted.

use std::collections::HashSet;

use holdfast_zapi::*;

use crate::frame;

pub struct Recorded {
    pub dialect: Dialect,
    connection: &'static str,
    request: bool,
    pub bytes: Vec<u8>,
}

pub fn recordings() -> Vec<Recorded> {
    let files = [
        (Dialect::Frr8, include_str!("recordings/frr-8.4.4.txt")),
        (Dialect::Frr10, include_str!("recordings/frr-10.3.txt")),
        (Dialect::Quagga, include_str!("recordings/gobgp-3.10.txt")),
    ];
    let parse = |dialect, line: &'static str| {
        let words: Vec<_> = line.split(' ').collect();
        let byte = |at| u8::from_str_radix(&words[2][at..at + 2], 16).unwrap();
        let bytes = (0..words[2].len()).step_by(2).map(byte).collect();
        Recorded {
            dialect,
            connection: words[0],
            request: words[1] == ">",
            bytes,
        }
    };
    files
        .into_iter()
        .flat_map(|(dialect, text)| text.lines().map(move |line| parse(dialect, line)))
        .collect()
}

#[test]
fn every_message_is_known_and_encodes_to_the_same_bytes() {
    for message in recordings() {
        let (codec, frame, mut again) = (
            Codec::new(message.dialect),
            frame(&message.bytes),
            Vec::new(),
        );
        if message.request {
            let request = codec.decode_request(&frame).unwrap();
            assert!(!matches!(request, Request::Unknown { .. }), "{request:?}");
            codec
                .encode_request(frame.vrf, &request, &mut again)
                .unwrap();
        } else {
            let event = codec.decode_event(&frame).unwrap();
            assert!(!matches!(event, Event::Unknown { .. }), "{event:?}");
            codec.encode_event(frame.vrf, &event, &mut again).unwrap();
        }
        assert_eq!(again, message.bytes);
    }
}

#[test]
fn each_connections_first_message_tells_its_dialect() {
    let mut seen = HashSet::new();
    for message in recordings() {
        if seen.insert((message.dialect, message.connection)) {
            assert_eq!(
                Dialect::detect(&frame(&message.bytes)),
                Some(message.dialect)
            );
        }
    }
    assert!(seen.len() > 16);
}

#[test]
fn one_bgp_route_means_the_same_in_every_dialect() {
    for dialect in Dialect::ALL {
        let messages = recordings()
            .into_iter()
            .filter(|each| each.dialect == dialect && each.request);
        let mut routes = messages.filter_map(|each| {
            match Codec::new(dialect).decode_request(&frame(&each.bytes)) {
                Ok(Request::RouteAdd(route)) => Some(route),
                _ => None,
            }
        });
        let route = routes
            .find(|route| route.prefix == "198.51.100.0/24".parse().unwrap())
            .unwrap();
        assert_eq!(
            (route.owner.route_type, route.metric),
            (RouteType::Bgp, Some(5)),
            "{dialect}"
        );
        assert_eq!(route.paths()[0].via.gateway(), "192.0.2.2".parse().ok());
    }
}

#[test]
fn frames_survive_any_split_of_the_stream() {
    let messages = recordings();
    let stream: Vec<u8> = messages
        .iter()
        .flat_map(|each| each.bytes.clone())
        .collect();
    for size in [1, 7, 4096] {
        let (mut buffer, mut expected) = (FrameBuffer::default(), messages.iter());
        for piece in stream.chunks(size) {
            buffer.extend(piece);
            while let Some(found) = buffer.next_frame().unwrap() {
                assert_eq!(found, frame(&expected.next().unwrap().bytes));
            }
        }
        assert_eq!((expected.len(), buffer.pending()), (0, 0));
    }
}
