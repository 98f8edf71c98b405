//! A state file: decoding, restoring, saving again, and the rest of the tables' life.
//!
//! Chance gets no damage past a checksum, so most inputs are only the contents of blocks, around
//! which the lengths and checksums are written here.

use std::time::Duration;

use holdfast_fib::saved::{Header, InterfaceNames, State};
use holdfast_fib::{CopyCursor, Fib, Overrides, Policy, Time};
use holdfast_fpm::{
    Discard, Encap, Group, GroupMember, IfIndex, Message, Nexthop, NexthopId, NexthopKind, Path,
    Resilience, Route, RouteKey, TableId, Target as Via,
};

use crate::{Target, tables};

pub const TARGET: Target = Target {
    name: "state",
    check,
    seeds,
};

const WHOLE_FILE: u8 = b'w';
/// Each block is its JSON, a NUL, its routes and [`END_OF_BLOCK`].
const BLOCKS: u8 = b'b';
const END_OF_BLOCK: u8 = b'\x1e';

fn check(input: &[u8]) -> bool {
    let file = match input {
        [WHOLE_FILE, file @ ..] => file.to_vec(),
        [BLOCKS, blocks @ ..] => file_of(blocks.split(|&byte| byte == END_OF_BLOCK).map(seal)),
        _ => return false,
    };
    let Ok(state) = State::decode(file) else {
        return false;
    };
    let mut fib = restored(state);
    tables::check_lookups(&mut fib, Time::default());

    let again = State::decode(file_of(copy(&fib))).expect("what was restored can be saved");
    assert_eq!(tables::routes(&restored(again)), tables::routes(&fib));

    for message in messages().concat() {
        fib.apply(&[message]);
    }
    tables::check_remaining_life(&mut fib, Time::default());
    true
}

fn seal(contents: &[u8]) -> Vec<u8> {
    let mut parts = contents.splitn(2, |&byte| byte == 0);
    let [json, routes] = [(); 2].map(|()| parts.next().unwrap_or_default());
    let body = [&(json.len() as u32).to_le_bytes(), json, routes].concat();
    let prefix = [body.len() as u32, crc32fast::hash(&body)].map(u32::to_le_bytes);
    [prefix.as_flattened(), &body].concat()
}

fn unseal(block: &[u8]) -> Vec<u8> {
    let (&json_len, body) = block[8..].split_first_chunk().unwrap();
    let (json, routes) = body.split_at(u32::from_le_bytes(json_len) as usize);
    [json, &[0], routes].concat()
}

fn file_of(blocks: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let blocks: Vec<u8> = blocks.into_iter().flatten().collect();
    let header = Header {
        hash_seed: 7,
        length: (Header::LEN + blocks.len()) as u64,
    };
    [header.encode(), blocks].concat()
}

fn names() -> InterfaceNames {
    (1..=4).map(|n| (IfIndex(n), format!("eth{n}"))).collect()
}

/// With few buckets, so that a table is a few bytes of a file.
fn new_tables() -> Fib {
    let buckets = |count| Overrides {
        buckets: Some(count),
        ..Overrides::default()
    };
    let policy = Policy {
        global: buckets(4),
        prefixes: vec![("203.0.113.0/24".parse().unwrap(), buckets(6))],
        ..Policy::default()
    };
    let mut fib = Fib::new(&policy).unwrap();
    tables::add_links(&mut fib);
    fib
}

fn restored(state: State) -> Fib {
    let mut fib = new_tables();
    fib.restore(state, &names());
    fib
}

fn copy(fib: &Fib) -> Vec<Vec<u8>> {
    let (mut blocks, mut next) = (Vec::new(), Some(CopyCursor::START));
    while let Some(cursor) = next {
        let block;
        (block, next) = fib.copy_step(cursor);
        blocks.push(block.encode());
    }
    blocks
}

/// Small tables of each kind. They make the seeds, and are the RIB's replay after a restore.
fn messages() -> [Vec<Message>; 4] {
    let path = |n: u8| Path::via([192, 0, 2, n].into(), IfIndex(n.into()));
    let inline = |paths: &[u8]| Via::Paths(paths.iter().map(|&n| path(n).weighted(1)).collect());
    let object = |id, kind| Message::NewNexthop(Nexthop::new(NexthopId(id), kind));
    let group = |id, members: &[u32], resilience| {
        let members = members.iter().map(|&id| GroupMember {
            id: NexthopId(id),
            weight: 2,
        });
        let members = members.collect();
        object(
            id,
            NexthopKind::Group(Group {
                members,
                resilience,
            }),
        )
    };
    let key = |to: &str| RouteKey::main(to.parse().unwrap());
    let route = |key, via| Message::NewRoute(Route::new(key, via));
    let members = [1, 2, 3].map(|n| object(n.into(), NexthopKind::Path(path(n))));
    let resilience = Resilience {
        buckets: Some(8),
        idle_timer: Some(Duration::from_secs(5)),
        unbalanced_timer: Some(Duration::from_secs(50)),
    };
    let by_source = RouteKey {
        source: Some("2001:db8:c::/48".parse().unwrap()),
        ..key("2001:db8::/32")
    };
    let mut detailed = Route::new(key("2001:db8:1::/64"), inline(&[1]));
    (detailed.mtu, detailed.metric) = (Some(1400), Some(20));
    let mut labelled = path(4);
    labelled.encap = Some(Encap::Mpls {
        labels: vec![100],
        ttl: None,
    });
    let in_a_vrf = RouteKey::new(TableId(10), "198.18.3.0/24".parse().unwrap());

    let plain = [
        group(10, &[1, 2], None),
        route(key("203.0.113.0/24"), Via::Nexthop(NexthopId(10))),
        route(key("198.18.4.0/24"), Via::Nexthop(NexthopId(10))),
        group(10, &[1, 2, 3], None),
    ];
    let resilient = [
        group(11, &[1, 2], Some(resilience)),
        route(key("198.18.5.0/24"), Via::Nexthop(NexthopId(11))),
        group(11, &[2, 3], Some(resilience)),
    ];
    [
        [&members[..], &plain].concat(),
        [&members[..], &resilient].concat(),
        vec![
            route(key("198.18.1.0/24"), inline(&[1, 2])),
            route(key("198.18.2.1/32"), Via::Discard(Discard::Prohibit)),
            route(in_a_vrf, Via::Paths(vec![labelled.weighted(1)])),
            route(key("198.18.1.0/24"), inline(&[1, 2, 3])),
        ],
        vec![
            route(by_source, inline(&[2, 3])),
            Message::NewRoute(detailed),
            Message::DeleteRoute(key("2001:db8:1::/64")),
        ],
    ]
}

/// For each kind of table: a copy, and then a block with its last change.
fn seeds() -> Vec<Vec<u8>> {
    let forms = |messages: Vec<Message>| {
        let (mut fib, (last, earlier)) = (new_tables(), messages.split_last().unwrap());
        earlier.chunks(1).for_each(|frame| fib.apply(frame));
        let mut blocks = copy(&fib);
        fib.start_journal();
        fib.apply(std::slice::from_ref(last));
        let mut changes = fib.take_changes().unwrap();
        changes.name_interfaces(names());
        blocks.push(changes.encode());
        let contents: Vec<_> = blocks.iter().map(|block| unseal(block)).collect();
        [
            [vec![BLOCKS], contents.join(&END_OF_BLOCK)].concat(),
            [vec![WHOLE_FILE], file_of(blocks)].concat(),
        ]
    };
    messages().into_iter().flat_map(forms).collect()
}
