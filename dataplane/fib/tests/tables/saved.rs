//! Tables that are saved, and restored in a new writer.

use holdfast_fib::saved::{Block, Damage, Header, InterfaceNames, State};
use holdfast_fib::*;
use holdfast_fpm::*;
use ipnet::IpNet;
use rand::prelude::*;

use crate::rig::*;

fn names(first_index: u32) -> InterfaceNames {
    let named = |n| (IfIndex(first_index + n), format!("eth{n}"));
    (0..16).map(named).collect()
}

fn file_of(blocks: &[Block]) -> Vec<u8> {
    let body: Vec<_> = blocks.iter().flat_map(Block::encode).collect();
    let header = Header {
        hash_seed: 7,
        length: (Header::LEN + body.len()) as u64,
    };
    [header.encode(), body].concat()
}

/// Takes a copy, with `meanwhile` after each of its steps.
fn copy(rig: &mut Rig, mut meanwhile: impl FnMut(&mut Rig)) -> Vec<Block> {
    rig.fib.start_journal();
    let (mut blocks, mut next) = (Vec::new(), Some(CopyCursor::START));
    while let Some(from) = next {
        let mut block;
        (block, next) = rig.fib.copy_step(from);
        block.name_interfaces(names(1));
        blocks.push(block);
        meanwhile(rig);
        if blocks.len() % 3 == 0 || next.is_none() {
            blocks.extend(rig.fib.take_changes());
        }
    }
    blocks
}

fn restore_into(mut rig: Rig, blocks: &[Block], names: &InterfaceNames) -> Rig {
    let state = State::decode(file_of(blocks)).unwrap();
    rig.fib.restore(state, names);
    assert_eq!(rig.fib.take_refusals(), []);
    rig
}

/// One route whose table no fresh start would give.
fn with_history(to: IpNet) -> Rig {
    let mut rig = Rig::new();
    rig.send([inline(to, &[1, 2, 3, 4, 5])]);
    rig.flood(to);
    rig.send([inline(to, &[1, 3, 4, 5])]);
    rig
}

const ROUTES: u32 = 10_000;

/// Every route to one of the first 40 hosts is changed often, so that their tables differ.
fn churn(rig: &mut Rig, random: &mut StdRng) {
    for _ in 0..60 {
        let range = if random.random() { 40 } else { ROUTES };
        let to = host(random.random_range(0..range));
        let count = random.random_range(1..=4);
        let members = (1..=6).choose_multiple(random, count);
        let id = random.random_range(100..104);
        match random.random_range(0..8) {
            0 => rig.send([delete(to)]),
            1 => rig.send([inline(to, &members)]),
            2 if id == 100 => rig.send([resilient(id, &members, Some(32))]),
            2 => rig.send([group(id, &members)]),
            3 => rig.wait(seconds(50)),
            4 => drop(rig.packet(to, random.random())),
            5 => drop(rig.flood(to)),
            _ => rig.send([via(to, id)]),
        }
    }
}

fn every_flow(rig: &mut Rig) -> Vec<u32> {
    let flows = |n| hashes(if n < 40 { 512 } else { 4 }).map(move |hash| (host(n), hash));
    let flows = (0..ROUTES).flat_map(flows);
    flows.map(|(to, hash)| rig.peek(to, hash)).collect()
}

/// What a restarted RIB would send, with the groups' ids reversed and new ones for the members.
fn replay(rig: &Rig) -> Vec<Message> {
    let mut messages: Vec<_> = (1..=6).map(|n| object(50 - n, n)).collect();
    for route in (0..ROUTES).filter_map(|n| rig.fib.route(&RouteKey::main(host(n)))) {
        let members = route.spec.members.iter().rev();
        let gateways = members.map(|member| member.next_hop.path().unwrap().interface.0);
        let Some(NexthopId(id)) = route.nhid else {
            messages.push(inline(route.key.destination, &Vec::from_iter(gateways)));
            continue;
        };
        let members: Vec<_> = gateways.map(|gateway| (50 - gateway, 1)).collect();
        let group = weighted_group(203 - id, &members, route.spec.resilience);
        if !messages.iter().rev().take(50).any(|it| *it == group) {
            messages.push(group);
        }
        messages.push(via(route.key.destination, 203 - id));
    }
    messages
}

#[test]
fn every_flow_keeps_its_path_through_a_restore_and_a_replay_under_other_ids() {
    for seed in 0..4 {
        let (mut old, mut random) = (Rig::new(), StdRng::seed_from_u64(seed));
        old.send([resilient(100, &[1, 2, 3], Some(32))]);
        old.send((101..104).map(|id| group(id, &[1, 2, 3, 4])));
        old.send((0..ROUTES).map(|n| via(host(n), 100 + n % 4)));
        churn(&mut old, &mut random);
        let mut blocks = copy(&mut old, |rig| churn(rig, &mut random));
        churn(&mut old, &mut random);
        blocks.extend(old.fib.take_changes());
        let flows = every_flow(&mut old);

        let mut new = restore_into(Rig::new(), &blocks, &names(1));
        let counts = new.fib.route_counts(None);
        assert_eq!(
            [counts.ipv4, counts.stale],
            [old.fib.route_counts(None).ipv4; 2]
        );
        assert!(every_flow(&mut new) == flows, "seed {seed}, once restored");

        new.fib.begin_connection();
        new.send(replay(&old));
        assert_eq!(new.fib.sweep_step(), (0, false));
        new.wait(seconds(100));
        assert!(every_flow(&mut new) == flows, "seed {seed}, once replayed");
    }
}

#[test]
fn a_path_follows_the_name_of_its_interface() {
    let to = host(1);
    let mut old = with_history(to);
    let blocks = copy(&mut old, |_| {});
    let mut new = restore_into(Rig::new(), &blocks, &names(101));
    let shifted: Vec<_> = old.layout(to).iter().map(|index| index + 100).collect();
    assert_eq!(new.layout(to), shifted);

    let mut taken_over = names(1);
    taken_over.insert(IfIndex(3), "another".into());
    let mut new = restore_into(Rig::new(), &blocks, &taken_over);
    assert_only_lost(&old.layout(to), &new.layout(to), &[3]);
}

#[test]
fn a_link_has_some_seconds_to_come_back_before_it_loses_its_buckets() {
    let to = host(1);
    let mut old = with_history(to);
    let mut new = Rig::new();
    for index in [3, 4] {
        new.fib.set_interface(IfIndex(index), link(false));
    }
    let mut new = restore_into(new, &copy(&mut old, |_| {}), &names(1));
    new.wait(seconds(5));
    new.fib.set_interface(IfIndex(3), link(true));
    assert_eq!(new.layout(to), old.layout(to));
    new.wait(seconds(6));
    assert_only_lost(&old.layout(to), &new.layout(to), &[4]);
}

#[test]
fn a_new_policy_applies_and_moves_no_flow() {
    let to = host(1);
    let mut old = with_history(to);
    let rule = Overrides {
        buckets: Some(2048),
        idle_timer: Some(seconds(9)),
        ..Overrides::default()
    };
    let policy = Policy {
        prefixes: vec![(to, rule)],
        ..Policy::default()
    };
    let blocks = copy(&mut old, |_| {});
    let mut new = restore_into(Rig::with_policy(&policy), &blocks, &names(1));
    assert_eq!(new.layout(to), old.layout(to));
    let table = new.table(to);
    assert_eq!(
        (table.size(), table.settings.idle_timer.value),
        (2048, seconds(9))
    );
}

#[test]
fn any_damage_is_noticed_and_a_block_that_was_never_finished_is_none() {
    let mut rig = Rig::new();
    rig.send([resilient(20, &[1, 2], Some(4)), via(host(1), 20)]);
    let file = file_of(&copy(&mut rig, |_| {}));
    let damage = |bytes: &[u8]| State::decode(bytes.into()).err();
    for at in 0..file.len() {
        assert_eq!(damage(&file[..at]), Some(Damage::CutShort), "cut at {at}");
        let mut flipped = file.clone();
        flipped[at] ^= 1 << (at % 8);
        assert_ne!(damage(&flipped), None, "flipped at {at}");
    }
    assert_eq!(damage(&[&file[..], b"half a block"].concat()), None);
    assert_eq!(damage(b"HOLDFAST\x02\0\0\0"), Some(Damage::Newer(2)));
}

#[test]
fn the_journal_tells_what_its_next_block_weighs() {
    let mut rig = Rig::new();
    assert!(rig.fib.changes_outweigh(u64::MAX), "it is not running");
    rig.fib.start_journal();
    assert!(!rig.fib.changes_outweigh(0));

    rig.send([resilient(100, &[1, 2, 3], Some(32))]);
    rig.send((0..10).map(|n| via(host(n), 100)));
    let limit = (0..).find(|&limit| !rig.fib.changes_outweigh(limit));
    assert_eq!(limit, rig.fib.take_changes().map(|block| block.weight()));
    assert!(limit > Some(10) && !rig.fib.changes_outweigh(0));

    rig.fib.set_interface_names(names(7));
    assert!(rig.fib.changes_outweigh(0));
}

#[test]
fn a_route_with_no_room_for_a_table_under_its_new_policy_keeps_the_old_one() {
    let mut old = Rig::new();
    for servers in [&[1, 2, 3, 4][..], &[1, 3, 4]] {
        old.send([1, 2, 3].map(|n| inline(host(n), servers)));
        old.flood(host(1));
    }
    let policy = Policy {
        prefixes: vec![(host(1), Overrides::default())],
        ..Policy::default()
    };
    let (mut new, mut limits) = (Rig::with_policy(&policy), Limits::default());
    limits.bucket_memory = 600 * Limits::BYTES_A_BUCKET;
    new.fib.set_limits(limits);
    let state = State::decode(file_of(&copy(&mut old, |_| ()))).unwrap();
    new.fib.restore(state, &names(1));
    assert_eq!(new.fib.take_refusals(), [Refusal::BUCKET_MEMORY_LIMIT]);
    (1..=3).for_each(|n| assert_eq!(new.layout(host(n)), old.layout(host(n))));
}

#[test]
fn hosts_and_networks_that_an_older_file_has_on_one_table_stay_there_with_handover() {
    let (mut old, network) = (Rig::new(), prefix("198.18.0.0/24"));
    old.send([host(1), network].map(|to| inline(to, &[1, 2])));
    // As that release wrote it: one table for both routes, and no word of hosts.
    let leaves = [host(1), network].map(|to| old.fib.route(&RouteKey::main(to)).unwrap().leaf.0);
    let mut body = Vec::new();
    for block in copy(&mut old, |_| ()) {
        let bytes = block.encode();
        let json_len = u32::from_le_bytes(bytes[8..12].try_into().unwrap()) as usize;
        let (json, routes) = bytes[12..].split_at(json_len);
        let mut json: serde_json::Value = serde_json::from_slice(json).unwrap();
        let tables = json["tables"].as_array_mut().unwrap();
        tables.retain(|it| it[1]["sets"] != serde_json::json!([leaves[1]]));
        for table in tables.iter_mut().filter_map(|it| it[1].as_object_mut()) {
            table.remove("has_hosts");
            table["sets"] = serde_json::json!(leaves);
        }
        let json = json.to_string().into_bytes();
        let rest = [&(json.len() as u32).to_le_bytes()[..], &json, routes].concat();
        body.extend(
            [rest.len() as u32, crc32fast::hash(&rest)]
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        body.extend(rest);
    }
    let header = Header {
        hash_seed: 7,
        length: (Header::LEN + body.len()) as u64,
    };
    let mut new = Rig::new();
    (new.fib).restore(
        State::decode([header.encode(), body].concat()).unwrap(),
        &names(1),
    );
    new.send((1..=2).map(|n| object(n, n)));
    new.send([group(20, &[1, 2]), via(network, 20), via(host(1), 20)]);
    assert_eq!(new.fib.totals().bucket_tables, 1);
    assert_eq!(new.table(host(1)).settings.handover.value, Handover::All);
    new.send([inline(network, &[1, 2, 3])]);
    assert_eq!(
        (new.held(network), new.held(host(1))),
        (vec![256, 256, 0], vec![256, 256])
    );
}
