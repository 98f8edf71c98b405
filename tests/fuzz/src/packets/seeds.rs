//! A frame for each kind of route and header.

use super::router::{address, client_for, edited, ip, udp, udp_with};
use super::{SET_CHECKSUM, SET_LENGTH, VLAN};

const IPV4_OPTIONS: [&[u8]; 5] = [
    &[7, 7, 4, 0, 0, 0, 0, 0],
    &[68, 12, 5, 1, 0, 0, 0, 0, 0, 0, 0, 0],
    &[68, 12, 5, 3, 198, 18, 4, 1, 0, 0, 0, 0],
    &[131, 7, 4, 192, 0, 2, 1, 1],
    &[148, 4, 0, 0],
];

/// Hop-by-hop, routing, fragment, authentication and destination options.
const IPV6_EXTENSIONS: [u8; 5] = [0, 43, 44, 51, 60];

pub fn all() -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for route in 0..=10 {
        for to in [format!("198.18.{route}.2"), format!("2001:db8:{route}::2")] {
            frames.push(udp(&to));
        }
    }
    for to in ["198.18.1.2", "198.18.2.2", "2001:db8:1::2", "2001:db8:2::2"].map(address) {
        let from = client_for(to);
        for (ttl, payload) in [(1, 18), (64, 1400)] {
            frames.push(udp_with((from, 4000), (to, 53), ttl, payload));
        }
        let (mut segment, mut error) = (Vec::new(), Vec::new());
        ip(from, to, 64)
            .tcp(4000, 80, 1, 512)
            .write(&mut segment, &[])
            .unwrap();
        let quoted = &segment[14..];
        match to.is_ipv4() {
            true => ip(from, to, 64)
                .icmpv4_raw(3, 4, [0; 4])
                .write(&mut error, quoted),
            false => ip(from, to, 64)
                .icmpv6_raw(2, 0, [0; 4])
                .write(&mut error, quoted),
        }
        .unwrap();
        let tag = [[0x81, 0], VLAN.to_be_bytes()];
        frames.extend([inserted(&segment, 12, tag.as_flattened()), segment, error]);
    }
    // The route's small MTU cuts these up.
    let to = address("198.18.10.2");
    let may_fragment = edited(udp_with((client_for(to), 9), (to, 9), 64, 200), 20, &[0]);
    for options in IPV4_OPTIONS {
        let mut frame = inserted(&may_fragment, 34, options);
        frame[14] += options.len() as u8 / 4;
        frames.push(frame);
    }
    for kind in IPV6_EXTENSIONS {
        let mut frame = inserted(&udp("2001:db8:1::2"), 54, &[17, 0, 1, 4, 0, 0, 0, 0]);
        frame[20] = kind;
        frames.push(frame);
    }
    let input =
        |(frame, place): (Vec<u8>, u8)| [vec![SET_CHECKSUM | SET_LENGTH | place], frame].concat();
    frames.into_iter().zip((0..16).cycle()).map(input).collect()
}

fn inserted(frame: &[u8], at: usize, bytes: &[u8]) -> Vec<u8> {
    [&frame[..at], bytes, &frame[at..]].concat()
}
