//! Each rule of handover, by itself.

use etherparse::{Icmpv4Type, icmpv4::DestUnreachableHeader};

use super::*;

const VIP: &str = VIPS[0];

fn count(servers: &[u8], server: u8) -> usize {
    servers.iter().filter(|&&it| it == server).count()
}

/// Servers 1 and 2, with 300 connections.
fn busy(policy: Policy, room: u32) -> (Balancer, Vec<Connection>, Vec<u8>) {
    let (mut balancer, old) = (Balancer::new(Simd::best(), policy, room), tcp(VIP, 0..300));
    balancer.route(VIP, &[1, 2]);
    let servers = balancer.open(&old);
    (balancer, old, servers)
}

#[test]
fn a_new_server_has_its_share_at_once_and_the_pins_go_with_their_flows() {
    for (simd, vip) in Simd::available()
        .into_iter()
        .flat_map(|it| VIPS.map(|vip| (it, vip)))
    {
        let mut balancer = Balancer::new(simd, policy(|_| ()), 10_000);
        let old = [tcp(vip, 0..300), datagrams(vip, 0..300)].concat();
        balancer.route(vip, &[1, 2]);
        let old_servers = balancer.open(&old);
        assert_eq!(balancer.totals().pins, 0);

        balancer.route(vip, &[1, 2, 3]);
        let new = tcp(vip, 1000..1900);
        let new_servers = balancer.open(&new);
        assert!((250..350).contains(&count(&new_servers, 3)));
        // Only the buckets that moved make pins, and nothing proves a datagram's flow new.
        assert_eq!(balancer.totals().pins as usize, count(&new_servers, 3));
        assert_eq!(count(&balancer.send(&datagrams(vip, 1000..1300), 0), 3), 0);
        let (all, servers) = (
            [&old[..], &new].concat(),
            [&old_servers[..], &new_servers].concat(),
        );
        balancer.keep_alive(IDLE_TIMER - 1, &all, &servers);
        assert_eq!(balancer.totals().learning_buckets, 8);

        balancer.keep_alive(2 * IDLE_TIMER, &all, &servers);
        let pins = balancer.pins();
        assert!((150..250).contains(&pins.len()), "{}", pins.len());
        assert!(
            pins.iter()
                .all(|it| it.next_hop != NextHop::Path(gateway(3)))
        );
        assert!(count(&balancer.send(&datagrams(vip, 2000..2300), 0), 3) > 70);

        balancer.keep_alive(IDLE_TIMER + 3, &new, &new_servers);
        assert_eq!(
            (balancer.totals().pins, balancer.totals().learning_buckets),
            (0, 0)
        );
        assert!(
            balancer
                .table(vip)
                .for_hardware()
                .all(|(_, has_pins)| !has_pins)
        );
        assert_eq!(balancer.router.fib.totals().migrations.unbalanced_timer, 0);
    }
}

#[test]
fn a_network_route_has_no_handover_unless_a_policy_asks() {
    for (handover, share) in [(None, 0..1), (Some(Handover::All), 250..350)] {
        let mut balancer = Balancer::new(Simd::best(), policy(|it| it.handover = handover), 1000);
        balancer
            .router
            .add("203.0.113.0/24", through(&[(1, 1), (2, 1)]));
        let (old, paths) = (tcp(VIP, 0..300), through(&[(1, 1), (2, 1), (3, 1)]));
        let servers = balancer.open(&old);
        balancer.router.add("203.0.113.0/24", paths);
        assert!(share.contains(&count(&balancer.open(&tcp(VIP, 1000..1900)), 3)));
        balancer.keep_alive(2 * IDLE_TIMER, &old, &servers);
    }
}

#[test]
fn a_resilient_group_is_as_in_linux_until_a_reload_turns_handover_on() {
    let mut balancer = Balancer::new(Simd::best(), policy(|_| ()), 1000);
    let define = |balancer: &mut Balancer, id: u8, kind| {
        (balancer.router).send(Message::NewNexthop(Nexthop::new(
            NexthopId(id.into()),
            kind,
        )));
    };
    let group = |ids: &[u32]| {
        let members = ids.iter().map(|&id| GroupMember {
            id: NexthopId(id),
            weight: 1,
        });
        let resilience = Resilience {
            buckets: Some(12),
            ..Resilience::default()
        };
        NexthopKind::Group(Group {
            members: members.collect(),
            resilience: Some(resilience),
        })
    };
    (1..=3).for_each(|n| define(&mut balancer, n, NexthopKind::Path(gateway(n))));
    define(&mut balancer, 10, group(&[1, 2]));
    balancer
        .router
        .add("203.0.113.1/32", Target::Nexthop(NexthopId(10)));
    let old = tcp(VIP, 0..300);
    let servers = balancer.open(&old);
    define(&mut balancer, 10, group(&[1, 2, 3]));
    assert_eq!(count(&balancer.open(&tcp(VIP, 1000..1300)), 3), 0);

    let with_handover = policy(|it| it.handover = Some(Handover::All));
    balancer.router.fib.set_policy(&with_handover).unwrap();
    assert!(count(&balancer.open(&tcp(VIP, 2000..2300)), 3) > 70);
    balancer.keep_alive(3, &old, &servers);
    let own = balancer.router.fib.tables_of(NexthopId(10)).next().unwrap();
    assert_eq!((own.routes(), own.members()[2].held), (0, 0));
}

#[test]
fn handover_for_tcp_alone_moves_the_rest_at_once() {
    let (mut balancer, old, servers) = busy(policy(|it| it.handover = Some(Handover::Tcp)), 1000);
    let queries = datagrams(VIP, 0..300);
    balancer.send(&queries, 0);
    balancer.route(VIP, &[1, 2, 3]);
    assert!(count(&balancer.send(&queries, 0), 3) > 70);
    assert_eq!(balancer.totals().pins, 0);
    balancer.keep_alive(2 * IDLE_TIMER, &old, &servers);
}

#[test]
fn without_ports_in_the_hash_a_syn_proves_nothing() {
    let by_source = policy(|it| it.hash_fields = Some(HashFields::SOURCE));
    let mut balancer = Balancer::new(Simd::best(), by_source, 1000);
    let from_each_client = |port, flags| {
        let frame = tcp(VIP, port..port + 1)[0].frame(flags);
        Vec::from_iter((0..200).map(|client| edited(frame.clone(), 29, &[client])))
    };
    balancer.route(VIP, &[1, 2]);
    let servers = balancer.deliver(from_each_client(1, SYN));
    balancer.route(VIP, &[1, 2, 3]);
    assert_eq!(balancer.deliver(from_each_client(2, SYN)), servers);
    let pins = balancer.totals().pins;
    assert_eq!(balancer.deliver(from_each_client(1, ACK)), servers);
    assert!(pins > 40 && balancer.totals().pins == pins);
}

#[test]
fn an_icmp_error_follows_the_pin_of_the_flow_that_it_quotes_and_makes_none() {
    let (mut balancer, old, servers) = busy(policy(|_| ()), 1000);
    let errors = |connections: &[Connection]| {
        let error = |it: &Connection| {
            let (mut reply, mut error) = (Vec::new(), Vec::new());
            let segment = ip(it.vip, client_for(it.vip), 64).tcp(443, it.port, 1, 1000);
            segment.write(&mut reply, &[]).unwrap();
            let too_big = DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: 1300 };
            (ip(address("198.18.9.9"), it.vip, 64)
                .icmpv4(Icmpv4Type::DestinationUnreachable(too_big)))
            .write(&mut error, &reply[14..42])
            .unwrap();
            error
        };
        Vec::from_iter(connections.iter().map(error))
    };
    balancer.route(VIP, &[1, 2, 3]);
    assert_eq!(balancer.deliver(errors(&old)), servers);
    assert_eq!(balancer.totals().pins, 0);
    let new = tcp(VIP, 1000..1300);
    let new_servers = balancer.open(&new);
    assert_eq!(balancer.deliver(errors(&new)), new_servers);
    balancer.keep_alive(2 * IDLE_TIMER, &old, &servers);
    assert_eq!(balancer.deliver(errors(&old)), servers);
}

#[test]
fn a_flood_of_syns_delays_the_balance_until_the_unbalanced_timer_and_breaks_nothing() {
    let patient = policy(|it| it.unbalanced_timer = Some(seconds(3 * IDLE_TIMER)));
    let (mut balancer, mut connections, mut servers) = busy(patient, 1000);
    balancer.route(VIP, &[1, 2, 3]);
    for second in 0..3 * IDLE_TIMER as u16 - 1 {
        balancer.send(&tcp(VIP, 2000 + 1000 * second..3000 + 1000 * second), SYN);
        connections.extend(tcp(VIP, 300 + 10 * second..310 + 10 * second));
        servers.extend(balancer.open(&connections[servers.len()..]));
        balancer.keep_alive(1, &connections, &servers);
        let pins = balancer.pins();
        assert!(
            pins.iter()
                .filter(|it| it.state == PinState::HalfOpen)
                .count()
                <= 500
        );
    }
    let totals = balancer.totals();
    assert_eq!(
        (totals.stalled_buckets, totals.stalls, totals.cut_short),
        (8, 8, 0)
    );
    assert!(totals.pins_refused > 10_000);
    balancer.keep_alive(3, &connections, &servers);
    assert_eq!(
        (
            balancer.totals().learning_buckets,
            balancer.totals().cut_short
        ),
        (0, 8)
    );
}

#[test]
fn a_syn_that_nothing_follows_loses_its_pin_early() {
    let (mut balancer, ..) = busy(policy(|_| ()), 1000);
    balancer.route(VIP, &[1, 2, 3]);
    let spoofed = tcp(VIP, 1000..1300);
    let pinned = count(&balancer.send(&spoofed, SYN), 3) as u64;
    // The owner of a forged address answers the server with a reset.
    balancer.send(&spoofed, RST);
    balancer.wait(seconds(9));
    assert!(pinned > 70 && balancer.totals().pins == pinned);
    balancer.wait(seconds(4));
    assert_eq!(balancer.totals().pins, 0);
}

#[test]
fn a_drained_server_gets_no_new_connection_even_on_an_old_port_and_is_seen_to_empty() {
    let (mut balancer, old, servers) = busy(policy(|_| ()), 1000);
    let drain = drain_of(2, None);
    balancer.router.fib.drain(drain.clone()).unwrap();
    assert_eq!(count(&balancer.open(&tcp(VIP, 1000..1300)), 2), 0);
    balancer.keep_alive(2 * IDLE_TIMER, &old, &servers);
    // A SYN that comes late, or is forged, must not take an open connection away.
    assert_eq!(balancer.send(&old, SYN), servers);
    let progress = balancer.router.fib.drain_progress(&drain);
    assert_eq!(
        (progress.pins as usize, progress.is_empty),
        (count(&servers, 2), false)
    );
    assert_eq!(
        balancer.table(VIP).members()[1].state,
        MemberState::Draining
    );

    assert_eq!(balancer.send(&old, FIN), servers);
    assert_eq!(balancer.send(&old, ACK), servers);
    assert_eq!(count(&balancer.open(&old), 2), 0);
    balancer.wait(seconds(2));
    assert!(balancer.router.fib.drain_progress(&drain).is_empty);
    assert_eq!(balancer.table(VIP).members()[1].state, MemberState::Drained);
}

#[test]
fn the_last_live_member_keeps_its_traffic_though_it_is_drained() {
    let (mut balancer, ..) = busy(policy(|_| ()), 1000);
    for server in [2, 1] {
        balancer.router.fib.drain(drain_of(server, None)).unwrap();
    }
    assert_eq!(balancer.open(&tcp(VIP, 1000..1100)), [1; 100]);
    assert_eq!(
        balancer
            .router
            .fib
            .drain_progress(&drain_of(1, None))
            .last_member_in,
        1
    );
    balancer.set_up(1, false);
    assert_eq!(balancer.open(&tcp(VIP, 2000..2100)), [2; 100]);
}

#[test]
fn a_drain_in_one_route_leaves_another_that_shared_its_table() {
    let (mut balancer, old, servers) = busy(policy(|_| ()), 1000);
    balancer.route(VIPS[1], &[1, 2]);
    assert_eq!(
        balancer.table(VIP).serial(),
        balancer.table(VIPS[1]).serial()
    );
    balancer
        .router
        .fib
        .drain(drain_of(2, Some(address(VIP))))
        .unwrap();
    balancer.restart(&[]);
    assert_eq!(count(&balancer.open(&tcp(VIP, 1000..1300)), 2), 0);
    assert!(count(&balancer.open(&tcp(VIPS[1], 1000..1300)), 2) > 100);
    assert_eq!(balancer.router.fib.undrain(&drain_of(2, None)).len(), 1);
    assert!(count(&balancer.open(&tcp(VIP, 2000..2300)), 2) > 100);
    balancer.keep_alive(2 * IDLE_TIMER, &old, &servers);
}

#[test]
fn a_withdrawn_server_keeps_its_flows_for_the_drain_timer() {
    let lenient = policy(|it| it.drain_timer = Some(seconds(3 * IDLE_TIMER)));
    let (mut balancer, old, servers) = busy(lenient, 1000);
    balancer.route(VIP, &[1]);
    assert_eq!(balancer.open(&tcp(VIP, 1000..1100)), [1; 100]);
    balancer.keep_alive(3 * IDLE_TIMER - 1, &old, &servers);
    assert_eq!(
        balancer.table(VIP).members()[1].state,
        MemberState::Withdrawn
    );
    balancer.wait(seconds(2));
    assert_eq!(balancer.send(&old, ACK), [1; 300]);
    assert_eq!(balancer.table(VIP).members().len(), 1);
}

#[test]
fn a_server_that_is_down_for_a_moment_gets_its_connections_back_and_takes_no_others() {
    let (mut balancer, old, servers) = busy(policy(|_| ()), 1000);
    balancer.set_up(2, false);
    let meanwhile = [tcp(VIP, 1000..1100), datagrams(VIP, 1000..1100)].concat();
    assert_eq!(balancer.open(&meanwhile), [1; 200]);
    assert_eq!(balancer.send(&old, ACK), [1; 300]);
    assert!((0..24).all(|it| balancer.table(VIP).bucket(it).unwrap().previous.is_none()));
    balancer.wait(Duration::from_millis(200));
    balancer.set_up(2, true);
    let (all, servers) = ([old, meanwhile].concat(), [servers, vec![1; 200]].concat());
    balancer.keep_alive(3 * IDLE_TIMER, &all, &servers);
}

#[test]
fn all_flows_go_home_when_every_server_fails_and_returns_in_any_order() {
    for by_the_rib in [false, true] {
        let mut balancer = Balancer::new(Simd::best(), policy(|it| it.buckets = None), 1000);
        // A history that no fresh table has.
        let (old, mut present) = (tcp(VIP, 0..3000), vec![5, 1, 4, 2, 3]);
        (1..=5).for_each(|count| balancer.route(VIP, &present[..count]));
        let servers = balancer.open(&old);
        for (server, is_up) in [3, 1, 5, 2, 4, 2, 5, 4, 1, 3]
            .into_iter()
            .zip(0..)
            .map(|(it, at)| (it, at > 4))
        {
            present.retain(|&it| it != server);
            present.extend(is_up.then_some(server));
            match by_the_rib {
                true => balancer.route(VIP, &present),
                false => balancer.set_up(server, is_up),
            }
            if !present.is_empty() {
                balancer.send(&old, ACK);
            }
            balancer.wait(seconds(1));
        }
        balancer.keep_alive(2, &old, &servers);
    }
}

#[test]
fn handover_allocates_nothing() {
    let (mut balancer, old, _) = busy(policy(|_| ()), 200);
    balancer.route(VIP, &[1, 2, 3]);
    let new = tcp(VIP, 1000..2000);
    let frames = [
        (&old, ACK),
        (&new, SYN),
        (&new, ACK),
        (&old, FIN),
        (&old, SYN),
    ];
    let frames = frames
        .into_iter()
        .flat_map(|(all, flags)| all.iter().map(move |it| it.frame(flags)));
    let mut buffers = Vec::from_iter(frames);
    let mut lent = Vec::from_iter(buffers.iter_mut().map(|it| Frame::new(it, 0)));
    let (mut egress, router) = (vec![0; lent.len()], &mut balancer.router);
    let allocated = allocation_counter::measure(|| {
        (router.pipeline).process(0, &mut lent, &mut egress, Tick(1), &mut router.punts);
    });
    assert_eq!(allocated.count_total, 0);
    assert!(balancer.totals().pins == 200 && balancer.totals().pins_refused > 0);
}

#[test]
fn a_damaged_pin_file_is_refused_and_a_smaller_room_loses_no_pin() {
    let (mut balancer, old, servers) = busy(policy(|_| ()), 1000);
    balancer.route(VIP, &[1, 2, 3]);
    balancer.keep_alive(2 * IDLE_TIMER, &old, &servers);
    balancer.room = 2;
    balancer.restart(&[]);
    balancer.keep_alive(2 * IDLE_TIMER, &old, &servers);

    std::os::unix::fs::FileExt::write_all_at(&balancer.pin_file, b"junk", 0).unwrap();
    let error = Pins::new(1000, Some(&balancer.pin_file)).err().unwrap();
    assert!(error.to_string().contains("damaged"), "{error}");
}

#[test]
fn pins_are_found_and_removed_in_an_index_whose_room_is_full() {
    for simd in Simd::available() {
        let (mut balancer, mut old) = (Balancer::new(simd, policy(|_| ()), 6000), Vec::new());
        for vip in VIPS {
            balancer.route(vip, &[1, 2]);
            old.extend(datagrams(vip, 0..3000));
        }
        // Both families in each vector.
        old.sort_by_key(|it| it.port);
        let servers = balancer.open(&old);
        VIPS.iter().for_each(|vip| balancer.route(vip, &[1, 2, 3]));
        (1..=2).for_each(|server| balancer.router.fib.drain(drain_of(server, None)).unwrap());
        balancer.keep_alive(IDLE_TIMER + 3, &old, &servers);
        let totals = balancer.totals();
        assert_eq!(
            (totals.pins, totals.pins_refused, totals.learning_buckets),
            (6000, 0, 0)
        );
        balancer.keep_alive(IDLE_TIMER + 3, &old[..3000], &servers[..3000]);
        assert_eq!(balancer.totals().pins, 3000);
        assert_eq!(balancer.send(&old[3000..], 0), [3; 3000]);
    }
}
