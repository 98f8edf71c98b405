//! The codec against itself, against damage, and against an independent netlink parser.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use holdfast_fpm::*;
use ipnet::{IpNet, Ipv6Net};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

fn address() -> impl Strategy<Value = IpAddr> {
    prop_oneof![
        any::<[u8; 4]>().prop_map(IpAddr::from),
        any::<[u8; 16]>().prop_map(IpAddr::from)
    ]
}

fn key() -> impl Strategy<Value = RouteKey> {
    let table = prop_oneof![0..300_u32, any::<u32>()];
    let source = option::of((any::<u128>(), 1..=128_u8));
    (table, address(), 0..=128_u8, source).prop_map(|(table, address, length, source)| {
        let length = if address.is_ipv4() {
            length % 33
        } else {
            length
        };
        let source = source.map(|(bits, len)| Ipv6Net::new_assert(bits.into(), len).trunc());
        RouteKey {
            source: source.filter(|_| address.is_ipv6()),
            ..RouteKey::new(TableId(table), IpNet::new_assert(address, length))
        }
    })
}

fn encap() -> impl Strategy<Value = Encap> {
    let bytes = || vec(any::<u8>(), 0..20);
    prop_oneof![
        (vec(0..1_u32 << 20, 1..5), any::<Option<u8>>())
            .prop_map(|(labels, ttl)| Encap::Mpls { labels, ttl }),
        (0..4_u32, vec(any::<Ipv6Addr>(), 1..5))
            .prop_map(|(mode, segments)| Encap::Seg6 { mode, segments }),
        (any::<u32>(), vec((2..12_u16, bytes()), 0..3))
            .prop_map(|(action, parameters)| Encap::Seg6Local { action, parameters }),
        any::<u32>().prop_map(|vni| Encap::Vxlan { vni }),
        (8..100_u16, bytes()).prop_map(|(kind, payload)| Encap::Other { kind, payload }),
    ]
}

fn path() -> impl Strategy<Value = Path> {
    let parts = (
        option::of(address()),
        1_u32..,
        any::<bool>(),
        option::of(encap()),
    );
    parts.prop_map(|(gateway, interface, onlink, encap)| {
        let mut path = Path::direct(IfIndex(interface));
        (path.gateway, path.onlink, path.encap) = (gateway, onlink, encap);
        path
    })
}

fn id() -> impl Strategy<Value = NexthopId> {
    (1_u32..).prop_map(NexthopId)
}

fn route() -> impl Strategy<Value = Route> {
    let weighted = (path(), 1..=255_u16).prop_map(|(path, weight)| path.weighted(weight));
    let discards = [Discard::Blackhole, Discard::Unreachable, Discard::Prohibit];
    let target = prop_oneof![
        id().prop_map(Target::Nexthop),
        vec(weighted, 1..6).prop_map(Target::Paths),
        path().prop_map(|path| Target::Paths(vec![path.weighted(1)])),
        (0..3_usize).prop_map(move |kind| Target::Discard(discards[kind])),
    ];
    let numbers = any::<(u8, Option<u32>, Option<u32>)>();
    let offload = option::of(prop_oneof![Just(Offload::Done), Just(Offload::Failed)]);
    let parts = (key(), target, numbers, option::of(address()), offload);
    parts.prop_map(|(key, target, numbers, source, offload)| {
        let mut route = Route::new(key, target);
        (route.protocol.0, route.metric, route.mtu) = numbers;
        (route.preferred_source, route.offload) = (source, offload);
        route
    })
}

fn nexthop() -> impl Strategy<Value = Nexthop> {
    let member = (id(), 1_u16..).prop_map(|(id, weight)| GroupMember { id, weight });
    let timer = || option::of((0..4_000_000_u64).prop_map(Duration::from_secs));
    let resilience = (any::<Option<u16>>(), timer(), timer()).prop_map(
        |(buckets, idle_timer, unbalanced_timer)| Resilience {
            buckets,
            idle_timer,
            unbalanced_timer,
        },
    );
    let kind = prop_oneof![
        path().prop_map(NexthopKind::Path),
        Just(NexthopKind::Blackhole),
        (vec(member, 1..9), option::of(resilience)).prop_map(|(members, resilience)| {
            NexthopKind::Group(Group {
                members,
                resilience,
            })
        }),
    ];
    (id(), kind, any::<(u8, bool)>()).prop_map(|(id, kind, extras)| {
        let mut nexthop = Nexthop::new(id, kind);
        (nexthop.protocol.0, nexthop.fdb) = extras;
        nexthop
    })
}

fn message() -> impl Strategy<Value = Message> {
    prop_oneof![
        route().prop_map(Message::NewRoute),
        key().prop_map(Message::DeleteRoute),
        nexthop().prop_map(Message::NewNexthop),
        id().prop_map(Message::DeleteNexthop),
        Just(Message::EndOfCopy),
    ]
}

fn dialect(inline_weights: InlineWeights, timer_unit: TimerUnit) -> Dialect {
    let mut dialect = Dialect::default();
    (dialect.inline_weights, dialect.timer_unit) = (inline_weights, timer_unit);
    dialect
}

fn encode(messages: &[Message]) -> Vec<u8> {
    let mut stream = Vec::new();
    Encoder::default().frame(messages, &mut stream).unwrap();
    stream
}

fn decode_payload(
    payload: &[u8],
    dialect: Dialect,
) -> Result<(Vec<Message>, Skipped), DecodeError> {
    let (kind, mut messages) = (Frame::NETLINK, Vec::new());
    let skipped = Decoder::new(dialect).frame(Frame { kind, payload }, &mut messages);
    assert!(
        skipped.is_ok() || messages.is_empty(),
        "a damaged frame left {messages:?}"
    );
    skipped.map(|skipped| (messages, skipped))
}

fn decode_pieces<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    dialect: Dialect,
) -> Vec<Vec<Message>> {
    let (mut buffer, mut frames) = (FrameBuffer::default(), Vec::new());
    for piece in pieces {
        buffer.extend(piece);
        while let Some(frame) = buffer.next_frame().unwrap() {
            let (messages, skipped) = decode_payload(frame.payload, dialect).unwrap();
            assert_eq!(skipped, Skipped::default());
            frames.push(messages);
        }
    }
    assert_eq!(buffer.pending(), 0);
    frames
}

proptest! {
    #[test]
    fn frames_survive_a_round_trip_in_pieces(
        frames in vec(vec(message(), 1..4), 1..5),
        piece in 1..200_usize,
        is_frr: bool,
    ) {
        let dialect = match is_frr {
            true => dialect(InlineWeights::Legacy, TimerUnit::Frr),
            false => Dialect::default(),
        };
        let mut stream = Vec::new();
        for frame in &frames {
            Encoder::new(dialect).frame(frame, &mut stream).unwrap();
        }
        prop_assert_eq!(decode_pieces(stream.chunks(piece), dialect), frames);
    }

    /// `decode_payload` holds a damaged frame to leaving no message behind.
    #[test]
    fn damage_never_panics_or_leaves_half_a_frame(
        messages in vec(message(), 1..4),
        damage in vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut payload = encode(&messages).split_off(4);
        prop_assert!(decode_payload(&payload[..payload.len() - 4], Dialect::default()).is_err());
        for (index, byte) in damage {
            *index.get_mut(&mut payload) = byte;
        }
        if let Err(error) = decode_payload(&payload, Dialect::default()) {
            prop_assert!(DecodeError::CAUSES.contains(&error.cause()));
        }
    }

    #[test]
    fn another_parser_reads_our_routes_and_we_read_its_rewriting(mut route in route()) {
        use netlink_packet_core::NetlinkMessage;
        // It rewrites encapsulations in ways of its own.
        if let Target::Paths(paths) = &mut route.target {
            paths.iter_mut().for_each(|each| each.path.encap = None);
        }
        route.preferred_source.take_if(|source| Family::of(*source) != route.key.family());
        let sent = [Message::NewRoute(route)];
        let theirs = NetlinkMessage::<netlink_packet_route::RouteNetlinkMessage>::deserialize(&encode(&sent)[4..]);
        let mut theirs = theirs.unwrap();
        theirs.finalize();
        let mut bytes = vec![0; theirs.buffer_len()];
        theirs.serialize(&mut bytes);
        prop_assert_eq!(decode_payload(&bytes, Dialect::default()).unwrap().0, sent);
    }
}

fn wide_route(paths: u16) -> Message {
    let gateway = |host| Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 1, host).into();
    let paths = (0..paths).map(|host| Path::via(gateway(host), IfIndex(2)).weighted(1));
    let key = RouteKey::main("2001:db8:100::/48".parse().unwrap());
    Message::NewRoute(Route::new(key, Target::Paths(paths.collect())))
}

#[test]
fn a_512_way_route_decodes_when_split_at_any_offset() {
    let sent = vec![wide_route(512)];
    let stream = encode(&sent);
    for offset in 0..stream.len() {
        let (head, tail) = stream.split_at(offset);
        assert_eq!(
            decode_pieces([head, tail], Dialect::default()),
            [sent.as_slice()]
        );
    }
}

#[test]
fn the_longest_frame_decodes_a_byte_at_a_time_and_a_longer_one_is_not_written() {
    let mut sent = vec![wide_route(2337)];
    let mut payload = encode(&sent).split_off(4);
    // An unknown message, with no padding after it, fills the frame to its last byte.
    let filler = (MAX_FRAME_LEN - 4 - payload.len()) as u32;
    payload.extend(filler.to_ne_bytes());
    payload.resize(MAX_FRAME_LEN - 4, 0);
    let mut stream = Vec::new();
    Frame {
        kind: Frame::NETLINK,
        payload: &payload,
    }
    .write(&mut stream)
    .unwrap();
    assert_eq!(stream.len(), 65_535);

    let mut buffer = FrameBuffer::default();
    for byte in stream.chunks(1) {
        assert_eq!(buffer.next_frame(), Ok(None));
        buffer.extend(byte);
    }
    let frame = buffer.next_frame().unwrap().unwrap();
    let (messages, skipped) = decode_payload(frame.payload, Dialect::default()).unwrap();
    assert_eq!((&messages, skipped.messages), (&sent, 1));

    sent.push(wide_route(2));
    let mut stream = Vec::new();
    let refused = Encoder::default().frame(&sent, &mut stream);
    assert!(matches!(refused, Err(EncodeError::TooLong(_))) && stream.is_empty());
}

#[test]
fn an_unknown_attribute_is_skipped_and_counted() {
    let sent = [wide_route(1)];
    let mut payload = encode(&sent).split_off(4);
    payload.extend([8_u16, 999, 0, 0].map(u16::to_ne_bytes).concat());
    let length = payload.len() as u32;
    payload[..4].copy_from_slice(&length.to_ne_bytes());
    let (messages, skipped) = decode_payload(&payload, Dialect::default()).unwrap();
    assert_eq!((messages, skipped.attributes), (sent.into(), 1));
}

#[test]
fn the_dialect_decides_weights_and_timers() {
    let path = Path::via(Ipv4Addr::new(192, 0, 2, 2).into(), IfIndex(2));
    let key = RouteKey::main("203.0.113.0/24".parse().unwrap());
    let frame = |weight, idle_seconds| {
        let resilience = Some(Resilience {
            idle_timer: Some(Duration::from_secs(idle_seconds)),
            ..Resilience::default()
        });
        let members = vec![GroupMember {
            id: NexthopId(1),
            weight: 9,
        }];
        let group = NexthopKind::Group(Group {
            members,
            resilience,
        });
        [
            Message::NewRoute(Route::new(
                key,
                Target::Paths(vec![path.clone().weighted(weight)]),
            )),
            Message::NewNexthop(Nexthop::new(NexthopId(2), group)),
        ]
    };
    let frr = dialect(InlineWeights::Legacy, TimerUnit::Frr);
    assert_eq!(
        decode_pieces([&encode(&frame(8, 100))[..]], frr),
        [frame(7, 10)]
    );
}

#[test]
fn a_stream_without_frame_boundaries_is_named_as_such() {
    for (bytes, expected) in [
        (*b"GET ", FramingError::Version(b'G')),
        ([1, 1, 0, 3], FramingError::Length(3)),
    ] {
        let mut buffer = FrameBuffer::default();
        buffer.extend(&bytes);
        assert_eq!(buffer.next_frame(), Err(expected));
    }
}

#[test]
#[cfg(target_endian = "little")]
fn the_shortest_offload_reply_is_a_route_only_among_replies() {
    let words = [
        0x2400_0000_u32,
        0x1800_0100,
        0,
        0,
        0x0219_0000,
        0xfeba_0001,
        0x0040_0000,
        0x0800_0100,
        0xcb00_7100,
    ];
    let payload: Vec<_> = words.into_iter().flat_map(u32::to_be_bytes).collect();
    let key = RouteKey::main("203.0.113.0/25".parse().unwrap());
    let mut route = Route::new(key, Target::Paths(Vec::new()));
    (route.protocol, route.offload) = (Protocol::BGP, Some(Offload::Done));
    let reply = [Message::NewRoute(route)];

    let mut replies = Dialect::default();
    replies.replies = true;
    assert_eq!(decode_payload(&payload, replies).unwrap().0, reply);
    assert!(decode_payload(&payload, Dialect::default()).is_err());
    let mut stream = Vec::new();
    Encoder::new(replies).frame(&reply, &mut stream).unwrap();
    assert_eq!(stream[4 + 16..], payload[16..]);
}
