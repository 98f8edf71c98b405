//! A switch that is fed only by the stream forwards as `holdfastd` does.

use std::collections::BTreeMap;
use std::fmt::Debug;

use holdfast_api::{FlowQuery, Reply, Request};
use holdfast_fpm::{Encap, Family, Label, LabelRoute, PolicyRule, Resilience, Route, TableId};
use holdfast_tests::lab::{FAMILIES, Lab, Network, Ports};
use holdfast_tests::packet::{Heard, Packet};
use holdfast_tests::{Tap, wait_for};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::hash::Flow;
use super::*;
use crate::messages::{by_id, group, nexthop};
use crate::probes::{Injector, mac_of};

const POLICY: &str = "[policy]\nbuckets = 32\nhash-seed = 7\n[[policy.prefix]]\nprefix = \"2001:db8:f0::/46\"\nhash-fields = \"l3\"\n";
const PREFIXES: [&str; 8] = [
    "203.0.113.0/24",
    "203.0.113.0/25",
    "203.0.113.64/26",
    "203.0.113.128/26",
    "2001:db8:f0::/44",
    "2001:db8:f0::/46",
    "2001:db8:f1::/48",
    "2001:db8:f4::/46",
];
const STEERED: TableId = TableId(100);
const LABEL: Label = Label(100);

fn path(lab: &Lab, host: usize, family: Family) -> Path {
    let host = &lab.hosts[host];
    Path::via(host.address(family), lab.router.ifindex(&host.port()))
}

/// The next hops 1 to 6, of which two push labels.
fn next_hops(lab: &Lab) -> Vec<Message> {
    let of_host = |id: u32| {
        let mut path = path(lab, 1 + id as usize % 3, FAMILIES[usize::from(id > 3)]);
        let (labels, ttl) = (vec![16 + id, 1000], None);
        path.encap = (id > 4).then_some(Encap::Mpls { labels, ttl });
        nexthop(id, holdfast_fpm::NexthopKind::Path(path))
    };
    (1..=6).map(of_host).collect()
}

fn any_change(lab: &Lab, random: &mut StdRng) -> Message {
    let mut key = key(PREFIXES[random.random_range(0..PREFIXES.len())]);
    key.table = [TableId::MAIN, STEERED][usize::from(random.random_bool(0.2))];
    if key.family() == Family::Ipv6 && random.random_bool(0.2) {
        key.source = Some("2001:db8::/122".parse().unwrap());
    }
    let (id, first) = (random.random_range(10..14), random.random_range(1..=4));
    let members =
        (first..=random.random_range(first..=6)).map(|id| (id, random.random_range(1..4)));
    let members: Vec<_> = members.collect();
    let inline = |family| {
        let paths = members.iter().filter(|it| it.0 < 4 || it.0 == first);
        paths
            .map(|&(id, weight)| path(lab, 1 + id as usize % 3, family).weighted(weight))
            .collect()
    };
    let resilience = Resilience {
        buckets: Some(16),
        ..Resilience::default()
    };
    let mut rule = PolicyRule::new(5, Family::Ipv4, STEERED);
    rule.source = Some("198.18.0.64/26".parse().unwrap());
    let target = match random.random_range(0..20) {
        0..=4 => return nexthop(id, group(&members, (id == 13).then_some(resilience))),
        5 => return Message::DeleteNexthop(holdfast_fpm::NexthopId(id)),
        6 | 7 => return Message::DeleteRoute(key),
        8 => return Message::NewRule(rule),
        9 if id == 10 => return Message::DeleteRule(rule),
        9 | 10 => return Message::NewLabelRoute(LabelRoute::new(LABEL, inline(Family::Ipv4))),
        11 => BLACKHOLE,
        12..=14 => Target::Paths(inline(key.family())),
        _ => by_id(id),
    };
    let mut route = Route::new(key, target);
    route.mtu = random.random_bool(0.2).then_some(1400);
    Message::NewRoute(route)
}

fn any_flow(lab: &Lab, random: &mut StdRng) -> Flow {
    let family = FAMILIES[random.random_range(0..2)];
    let destination = match family {
        _ if random.random_bool(0.1) => lab.hosts[2].address(family),
        Family::Ipv4 => Ipv4Addr::new(203, 0, 113, random.random()).into(),
        Family::Ipv6 => format!("2001:db8:f{}::1", random.random_range(0..9))
            .parse()
            .unwrap(),
    };
    Flow {
        source: lab.hosts[0].address_on_link(family, random.random_range(2..128)),
        destination,
        protocol: 17,
        ports: random.random(),
        label: random.random_range(0..1 << 20),
    }
}

fn same<T: PartialEq + Debug>(model: T, daemon: T) -> Result<(), String> {
    let differs = || format!("the model has {model:x?}, and the daemon {daemon:x?}");
    (model == daemon).then_some(()).ok_or_else(differs)
}

/// Against the workers' own lookup.
fn compare_lookups(lab: &Lab, switch: &Switch, flows: &[Flow]) -> Result<(), String> {
    let mut client = lab.daemon.client();
    let local = Flow {
        destination: lab.hosts[1].gateway(Family::of(flows[0].source)),
        ..flows[0]
    };
    assert_eq!(
        switch.route(&local).unwrap().adjacency.action,
        Action::Local
    );
    for flow in flows {
        let query = record!(FlowQuery {
            source: Some(flow.source),
            destination: Some(flow.destination),
            ip_protocol: flow.protocol,
            source_port: flow.ports[0],
            destination_port: flow.ports[1],
            flow_label: flow.label,
        });
        let ours = switch.look_up(TableId::MAIN, flow);
        match (client.collect(&Request::Lookup(query)).as_deref(), ours) {
            (Ok([Reply::Lookup(theirs)]), Some(ours)) => {
                let (route, path) = (&theirs.route, theirs.path.as_ref().unwrap());
                assert_eq!(ours.route.to, Destination::Prefix(route.key.unwrap()));
                assert_eq!(ours.route.mtu.map(u32::from), route.mtu);
                assert_eq!(ours.hash, theirs.hash);
                same(
                    (ours.bucket, ours.adjacency.ifindex, ours.adjacency.gateway),
                    (theirs.bucket.unwrap_or(0), Some(path.ifindex), path.gateway),
                )?;
            }
            (Err(_), None) => {}
            (Err(_), Some(ours)) => assert_eq!(ours.adjacency.action, Action::Blackhole),
            differing => panic!("{flow:?}: {differing:?}"),
        }
    }
    Ok(())
}

/// Against the frames that come out of the ports. Returns how many there were.
fn compare_frames(lab: &Lab, switch: &Switch, flows: &[Flow]) -> Result<usize, String> {
    let injector = Injector::new(lab, &lab.hosts[0]);
    let tap = |it: &holdfast_tests::lab::Host| {
        (lab.router.ifindex(&it.port()), Tap::open(&it.netns, "eth0"))
    };
    let taps: Vec<_> = lab.hosts[1..].iter().map(tap).collect();
    let (mut due, mut seen) = (BTreeMap::new(), BTreeMap::new());
    for (flow, serial) in flows.iter().zip(0..) {
        let mut frame =
            Packet::udp(flow.source, flow.destination, serial).frame(injector.from, injector.to);
        let word = |at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
        let (udp, label) = (
            14 + Heard(&frame[14..]).header_len(),
            u32::from(word(14) & 15) << 16 | u32::from(word(16)),
        );
        let flow = Flow {
            ports: [word(udp), word(udp + 2)],
            label,
            ..*flow
        };
        let labelled = switch
            .routes
            .get(&Destination::Label(LABEL))
            .filter(|_| serial % 8 == 0);
        if labelled.is_some() {
            let entry = (LABEL.0 << 12 | 0x140).to_be_bytes();
            frame.splice(12..14, [&[0x88, 0x47], &entry[..]].concat());
        }
        let choice = labelled
            .map(|it| switch.choose(it, &flow))
            .or_else(|| switch.route(&flow));
        due.extend(
            choice
                .and_then(|it| switch.header(it.adjacency, flow.destination))
                .map(|it| (serial, it)),
        );
        injector.tap.send(&frame);
    }
    wait_for("the frames that the model forwards have come", || {
        for (ifindex, tap) in &taps {
            for mut frame in tap.arrived() {
                let (mut end, mut is_label) = (14, frame[12..14] == [0x88, 0x47]);
                while is_label {
                    (is_label, frame[end + 3]) = (frame[end + 2] & 1 == 0, 0);
                    end += 4;
                }
                let packet = Heard(&frame[end..]);
                if frame[12..14] != [8, 6] && flows.iter().any(|it| it.source == packet.source()) {
                    seen.insert(packet.serial(), (*ifindex, frame[..end].to_vec()));
                }
            }
        }
        same(Vec::from_iter(due.keys()), Vec::from_iter(seen.keys()))
    });
    same(&due, &seen).map(|()| due.len())
}

#[test]
fn a_model_switch_forwards_every_flow_alike_through_churn_and_reconnects() {
    let lab = Network::new(4, Some(Ports::Xdp)).start(POLICY);
    let mut agent = Agent::connect(&lab.daemon, Subscription::default());
    let resolve = |agent: &mut Agent, host: usize, mac: [u8; 6]| {
        let (host, text) = (
            &lab.hosts[host],
            mac.map(|it| format!("{it:02x}")).join(":"),
        );
        for address in FAMILIES.map(|it| host.address(it)) {
            lab.router.ip(&format!(
                "neigh replace {address} dev {} lladdr {text}",
                host.port()
            ));
            let key = (lab.router.ifindex(&host.port()), address);
            while agent.switch.hosts.get(&key) != Some(&mac) {
                agent.next();
            }
        }
    };
    (1..4).for_each(|host| resolve(&mut agent, host, mac_of(&lab.hosts[host].netns, "eth0")));
    let (mut fpm, mut random, mut frames) = (lab.daemon.fpm(), StdRng::seed_from_u64(9), 0);
    fpm.send(&next_hops(&lab));
    for round in 0..24 {
        match round {
            5 | 15 => agent = Agent::connect(&lab.daemon, Subscription::default()),
            8 => resolve(&mut agent, 2, [2, 0, 0, 0, 0, 0x22]),
            10 => {
                fpm = lab.daemon.fpm();
                fpm.send(&next_hops(&lab));
            }
            12 => fpm.send(&[Message::EndOfCopy]),
            17 => assert!(
                lab.daemon
                    .reload(&POLICY.replace("32\nhash-seed = 7", "64\nhash-seed = 8"))
            ),
            19 => drop(lab.daemon.cli("nexthop rebalance")),
            21 => {
                let ifindex = lab.router.ifindex("eth3");
                lab.router.ip("link set eth3 down");
                while agent.switch.interfaces[&ifindex].up {
                    agent.next();
                }
            }
            _ => {}
        }
        let changes: Vec<_> = (0..16).map(|_| any_change(&lab, &mut random)).collect();
        fpm.send(&changes[..12]);
        fpm.send_frame(&changes[12..]);
        agent.catch_up(&mut fpm);
        let flows: Vec<_> = (0..64).map(|_| any_flow(&lab, &mut random)).collect();
        frames += loop {
            let compared = compare_lookups(&lab, &agent.switch, &flows)
                .and_then(|()| compare_frames(&lab, &agent.switch, &flows));
            match compared {
                Ok(frames) => break frames,
                // Upkeep runs on a timer, so buckets may have moved since the model last read.
                Err(difference) => {
                    let is_move = |it: &Event| {
                        matches!(it, Event::Bucket(_) | Event::Table(_) | Event::Group(_))
                    };
                    assert!(agent.catch_up(&mut fpm).iter().any(is_move), "{difference}");
                }
            }
        };
    }
    assert!(frames > 500, "only {frames} frames were compared");
}

#[test]
fn encapsulations_come_decoded_and_an_interface_goes_after_its_users() {
    let (netns, daemon) = lone_daemon("srv6-source = \"2001:db8::1\"");
    let (mut agent, mut fpm) = (
        Agent::connect(&daemon, Subscription::default()),
        daemon.fpm(),
    );
    let (link, segments) = (netns.ifindex("v0"), vec!["2001:db8:5::1".parse().unwrap()]);
    let parameters = vec![(3, 100_u32.to_ne_bytes().into())];
    let cases = [
        (
            Some(Encap::Seg6 {
                mode: 3,
                segments: segments.clone(),
            }),
            Action::Lookup,
            Some(Treatment::Encapsulate {
                segments,
                reduced: true,
            }),
        ),
        (
            Some(Encap::Seg6Local {
                action: 7,
                parameters,
            }),
            Action::Lookup,
            Some(Treatment::Decapsulate {
                ipv4: false,
                ipv6: true,
            }),
        ),
        (Some(Encap::Vxlan { vni: 5 }), Action::Unsupported, None),
        (None, Action::Trap, None),
    ];
    let mut events = Vec::new();
    for (encap, action, treatment) in cases {
        let mut path = Path::direct(link);
        path.encap = encap;
        fpm.send(&[route(PREFIXES[4], Target::Paths(vec![path.weighted(1)]))]);
        events.extend(agent.catch_up(&mut fpm));
        let switch = &agent.switch;
        let adjacency =
            &switch.adjacencies[&switch.tables[&switch.table_of(prefix(PREFIXES[4]))][0]];
        assert_eq!(
            (adjacency.action, &adjacency.treatment),
            (action, &treatment)
        );
    }
    assert!(events.contains(&Event::TunnelSource {
        address: "2001:db8::1".parse().ok()
    }));
    netns.ip("link del v0");
    while agent.switch.interfaces.contains_key(&link) {
        agent.next();
    }
    assert!(
        agent
            .switch
            .adjacencies
            .values()
            .any(|it| it.action == Action::LinkDown)
    );
}
