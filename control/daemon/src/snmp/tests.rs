//! What snmpd never sends: GetBulk, which it turns into GetNexts, odd OIDs and damaged PDUs.

use holdfast_fpm::{Discard, RouteKey};
use holdfast_rib_core::{Announcement, Hop, Options, Rib, Source, Via};

use super::pdu::{Header, Oid, Range, Value, error, kind};
use super::session::answer;
use super::{Master, mib};

fn rib() -> Rib {
    let mut rib = Rib::new(Options::default());
    let prefixes = "0.0.0.0/0 192.0.2.0/24 192.0.2.0/25 192.0.2.255/32 198.18.0.0/15 \
                    ::/0 2001:db8::/32 2001:db8::/48 2001:db8::ff/128";
    for prefix in prefixes.split(' ') {
        let hop = Hop {
            discard: Some(Discard::Blackhole),
            ..Hop::default()
        };
        let key = RouteKey::main(prefix.parse().unwrap());
        rib.announce(Announcement::new(key, Source::Static, Via::Hops(vec![hop])));
    }
    rib.process();
    rib.index_selected(true);
    rib
}

fn from(start: &[u32], includes_start: bool) -> Range {
    Range {
        start: start.into(),
        includes_start,
        end: Vec::new(),
    }
}

#[test]
fn a_search_from_any_oid_agrees_with_a_scan_of_the_walk() {
    let rib = rib();
    let mut walk = mib::get_bulk(&rib, vec![from(&[], false)], 0, u16::MAX);
    assert_eq!(walk.pop().unwrap().1, Value::EndOfMibView);
    assert_eq!(walk.len(), 2 + 5 * 16 + 9 * 11);
    assert!(walk.is_sorted_by(|one, other| one.0 < other.0));

    let mut starts = Vec::<Oid>::new();
    for (oid, _) in &walk {
        starts.push([&oid[..], &[0]].concat());
        for (place, &part) in oid.iter().enumerate().skip(7) {
            for other in [0, part.saturating_sub(1), part, part + 1, 256, u32::MAX] {
                starts.push([&oid[..place], &[other]].concat());
                starts.push([&oid[..place], &[other], &oid[place + 1..]].concat());
            }
        }
    }
    starts.sort();
    starts.dedup();
    for start in starts {
        for inclusive in [false, true] {
            let place = walk.partition_point(|it| it.0 < start || !inclusive && it.0 == start);
            let end = (start.clone(), Value::EndOfMibView);
            let found = mib::get_next(&rib, &from(&start, inclusive));
            assert_eq!(&found, walk.get(place).unwrap_or(&end), "from {start:?}");
        }
    }
}

#[test]
fn a_little_endian_bulk_interleaves_its_ranges_and_a_cut_one_is_refused() {
    let mut payload = vec![1, 0, 2, 0];
    for parts in [
        &[1, 4, 24, 6][..],
        &[1, 4, 24, 7, 1, 8],
        &[1, 4, 24, 7, 1, 9],
    ] {
        payload.extend([parts.len() as u8, 2, 0, 0]);
        payload.extend(parts.iter().flat_map(|part: &u32| part.to_le_bytes()));
        payload.extend([0; 4]);
    }
    let (rib, header) = (rib(), Header::new(kind::GET_BULK, 1, 1));
    let answers = answer(&rib, header, &payload).unwrap();
    let values: Vec<_> = answers.iter().map(|it| it.1).collect();
    let [blackhole, netmgmt] = [5, 3].map(Value::Integer);
    assert_eq!(
        values,
        [Value::Gauge(9), blackhole, netmgmt, blackhole, netmgmt]
    );
    assert!(answers[1].0 < answers[3].0);
    payload.pop();
    assert_eq!(answer(&rib, header, &payload), Err(error::PARSE));
}

#[test]
fn the_socket_is_spelt_as_snmpd_spells_it() {
    let shown = |text: &str| text.parse::<Master>().map(|it| it.to_string()).ok();
    assert_eq!(shown("unix:/run/master").unwrap(), "/run/master");
    assert_eq!(shown("tcp:localhost:705").unwrap(), "tcp:127.0.0.1:705");
    assert_eq!(shown("tcp6:[::1]:705").unwrap(), "tcp:[::1]:705");
    assert_eq!(shown("udp:127.0.0.1:705"), None);
}
