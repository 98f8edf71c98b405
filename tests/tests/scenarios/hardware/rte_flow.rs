//! Policy rules on `dpdk` ports: a real driver's refusal, and a stand-in for one that takes flows.

use holdfast_fpm::Family::{Ipv4, Ipv6};
use holdfast_fpm::*;
use holdfast_tests::lab::{Lab, Network, Ports};
use holdfast_tests::packet::{Heard, Packet};
use holdfast_tests::{Tap, command, run, wait_for, wait_until};
use serde_json::json;

const UNSUPPORTED: &str = "Function not implemented";

/// For UDP from host 0 to port `priority`. Its table has that number too.
fn rule(priority: u16, family: Family) -> PolicyRule {
    let mut rule = PolicyRule::new(priority.into(), family, TableId(priority.into()));
    (rule.input, rule.ip_protocol) = (Some("eth0".into()), Some(17));
    rule.destination_ports = Some([priority; 2]);
    rule
}

fn route(table: u32, prefix: &str, paths: &[&Path]) -> Route {
    let paths = paths.iter().map(|&path| path.clone().weighted(1));
    let key = RouteKey::new(TableId(table), prefix.parse().unwrap());
    Route::new(key, Target::Paths(paths.collect()))
}

fn to_host_1(lab: &Lab, family: Family) -> Path {
    Path::via(lab.hosts[1].address(family), lab.router.ifindex("eth1"))
}

/// An empty reason stands for a flow that is installed.
#[track_caller]
fn wait_for_reasons(lab: &Lab, wanted: &[&str]) {
    wait_for(&format!("the reasons are {wanted:#?}"), || {
        let flows = lab.daemon.cli_json("dpdk flows");
        let flows = flows.as_array().unwrap().iter();
        let reasons = Vec::from_iter(flows.map(|it| it["reason"].as_str().unwrap_or_default()));
        (reasons == wanted)
            .then_some(())
            .ok_or(format!("{reasons:#?}"))
    });
}

#[test]
fn a_rule_that_the_device_refuses_runs_in_software_and_says_why() {
    let lab = Lab::start(2, Ports::DpdkAfPacket);
    let mut fpm = lab.daemon.fpm();
    for (family, default) in [(Ipv4, "0.0.0.0/0"), (Ipv6, "::/0")] {
        let route = route(9, default, &[&to_host_1(&lab, family)]);
        fpm.send(&[Message::NewRoute(route), Message::NewRule(rule(9, family))]);
    }
    let (sender, receiver) = [0, 1]
        .map(|it| Tap::open(&lab.hosts[it].netns, "eth0"))
        .into();
    let steer = |serial| {
        for (family, to) in [(Ipv4, "203.0.113.1"), (Ipv6, "2001:db8:ff::1")] {
            let packet = Packet::udp(lab.hosts[0].address(family), to.parse().unwrap(), serial);
            sender.send(&packet.frame(lab.hosts[0].netns.mac("eth0"), lab.router.mac("eth0")));
            receiver.until("the steered packet", |frame| {
                Heard::in_frame(frame).is_some_and(|it| it.destination() == packet.destination)
            });
        }
    };
    // The first packets have the gateways resolved.
    steer(1);
    wait_for_reasons(&lab, &[UNSUPPORTED; 2]);
    steer(2);
    lab.assert_linux_forwarded_nothing();

    let text = lab.daemon.cli("rib show dplane dpdk pbr flows");
    assert_eq!(text, lab.daemon.cli("dpdk flows"));
    assert!(text.starts_with("Rules if eth0\n"), "{text}");
    assert!(text.contains("Action: nh: 198.18.1.2 intf: eth1"), "{text}");
    assert!(
        text.contains(&format!("refused, runs in software: {UNSUPPORTED}")),
        "{text}"
    );
    assert_eq!(lab.daemon.process().log().matches(UNSUPPORTED).count(), 1);
    let totals = lab.daemon.cli_json("rib show dplane dpdk counters");
    let totals = ["rule_adds", "refused", "installed", "flow_creates"].map(|it| &totals[it]);
    assert_eq!(json!(totals), json!([2, 2, 0, 0]));
    let port = &lab.daemon.cli_json("dpdk port detail")[1];
    let port = ["port", "device", "ifname", "ifindex", "flows"].map(|it| &port[it]);
    let ifindex = lab.router.ifindex("eth1").0;
    assert_eq!(
        json!(port),
        json!([1, "net_af_packet1", "eth1", ifindex, 0])
    );
    lab.daemon.stop();
}

#[test]
fn a_rule_that_no_flow_can_carry_out_says_why() {
    let lab = Lab::start(2, Ports::DpdkAfPacket);
    (lab.router).ip("neigh replace 198.18.1.2 dev eth1 lladdr 02:00:00:00:01:02");
    let good = to_host_1(&lab, Ipv4);
    let silent = Path::via("198.18.1.3".parse().unwrap(), good.interface);
    let mut labelled = good.clone();
    labelled.encap = Some(Encap::Mpls {
        labels: vec![100],
        ttl: None,
    });
    let elsewhere = Path::via("198.18.1.2".parse().unwrap(), lab.router.ifindex("lo"));
    let default = |table, paths: &[&Path]| route(table, "0.0.0.0/0", paths);
    let mut narrow = default(6, &[&good]);
    narrow.mtu = Some(1400);
    let mut routes = vec![
        default(1, &[&good, &silent]),
        default(2, &[&labelled]),
        default(3, &[&silent]),
        default(4, &[&elsewhere]),
        default(5, &[&Path::direct(good.interface)]),
        narrow,
        route(7, "203.0.113.0/25", &[&good]),
        route(13, "203.0.113.128/25", &[&silent]),
        route(14, "203.0.113.128/25", &[&silent]),
    ];
    routes.extend([7, 9, 10, 11, 12, 13, 14, 15].map(|table| default(table, &[&good])));
    let mut rules = Vec::from_iter((1..=15).map(|priority| rule(priority, Ipv4)));
    rules[8].destination_ports = Some([100, 200]);
    rules[9].destination_ports = Some([150, 150]);
    rules[10].destination_ports = Some([8, 8]);
    rules[11].ip_protocol = None;
    rules[12].destination = "203.0.113.0/25".parse().ok();
    rules[13].destination = "203.0.113.0/24".parse().ok();
    rules[14].input = Some("lo".into());
    let messages = routes.into_iter().map(Message::NewRoute);
    let messages = messages.chain(rules.into_iter().map(Message::NewRule));
    lab.daemon.fpm().send(&Vec::from_iter(messages));
    let reasons = [
        "its route has several paths",
        "its route has an encapsulation",
        "the neighbour 198.18.1.3 is not resolved",
        "the output lo is not a dpdk port",
        "its route has no gateway",
        "the MTU falls from 1500 to 1400",
        "no one route of its table takes all its packets",
        "its table has no route for it",
        "it matches a range of ports",
        "it overlaps rule 9, which is in software",
        UNSUPPORTED,
        "it matches ports without naming TCP, UDP or SCTP",
        UNSUPPORTED,
        "no one route of its table takes all its packets",
        "the input is not a dpdk port",
    ];
    wait_for_reasons(&lab, &reasons);
    lab.daemon.stop();
}

#[test]
fn a_single_path_that_hands_its_flows_over_stays_in_software() {
    let policy = "[policy]\nbuckets = 1\nidle-timer = 2\ndrain-timer = 600";
    let lab = Network::new(2, Some(Ports::DpdkAfPacket)).start(policy);
    (lab.router).ip("neigh replace 198.18.1.3 dev eth1 lladdr 02:00:00:00:01:03");
    let old = to_host_1(&lab, Ipv4);
    let new = Path::via("198.18.1.3".parse().unwrap(), old.interface);
    let (mut fpm, mut rule, service) = (lab.daemon.fpm(), rule(9, Ipv4), "203.0.113.1/32");
    rule.destination = service.parse().ok();
    fpm.send(&[
        Message::NewRoute(route(9, service, &[&old])),
        Message::NewRule(rule),
    ]);
    let packet = Packet::udp(lab.hosts[0].address(Ipv4), [203, 0, 113, 1].into(), 1);
    let injector = crate::probes::Injector::new(&lab, &lab.hosts[0]);
    let busy_until = |reason: &str| {
        wait_until(reason, || {
            injector.send_all([packet.clone()]);
            lab.daemon.cli("dpdk flows").contains(reason)
        })
    };
    busy_until(UNSUPPORTED);
    fpm.send(&[Message::NewRoute(route(9, service, &[&new]))]);
    busy_until("its route is handing flows over");
    wait_for_reasons(&lab, &[UNSUPPORTED]);
    lab.daemon.stop();
}

fn start_with_willing_driver(dir: &std::path::Path) -> Lab {
    let (library, log) = (dir.join("driver.so"), dir.join("log"));
    std::fs::write(&log, "").unwrap();
    let flags = run(&mut command("pkg-config --cflags libdpdk"), "").success();
    let mut compiler = command(&format!("cc -shared -fPIC {} -x c - -o", flags.trim()));
    run(
        compiler.arg(&library),
        include_str!("rte_flow/willing_driver.c"),
    )
    .success();
    let network = Network::new(2, Some(Ports::DpdkAfPacket));
    let wrapper = format!(
        "env LD_PRELOAD={} FLOW_LOG={}",
        library.display(),
        log.display()
    );
    Lab {
        daemon: network.holdfastd().wrapper(&wrapper).start(),
        router: network.router,
        hosts: network.hosts,
    }
}

#[test]
fn a_flow_follows_its_rule_route_link_and_neighbour() {
    let dir = tempfile::tempdir().unwrap();
    let lab = start_with_willing_driver(dir.path());
    let (router, host) = (&lab.router, &lab.hosts[1]);
    let mut log = String::new();
    let mut expect = |lines: &[String]| {
        log.extend(lines.iter().map(|line| format!("{line}\n")));
        wait_for(&format!("the driver has seen {log}"), || {
            let seen = std::fs::read_to_string(dir.path().join("log")).unwrap();
            (seen == log).then_some(()).ok_or(seen)
        });
    };
    let [added, removed] =
        ['+', '-'].map(|it| move |last: u8| format!("{it} 0>1 02:00:00:00:01:0{last}"));
    let neighbour = |last: u8, mac: u8, state: &str| {
        let entry = format!("198.18.1.{last} dev eth1 lladdr 02:00:00:00:01:0{mac} nud {state}");
        router.ip(&format!("neigh replace {entry}"));
    };
    let via = |last: u8| {
        let path = Path::via([198, 18, 1, last].into(), router.ifindex("eth1"));
        Message::NewRoute(route(9, "0.0.0.0/0", &[&path]))
    };
    host.netns.ip("link set eth0 address 02:00:00:00:01:02");
    router.ip("address add 198.18.1.1/24 dev eth1");
    let mut fpm = lab.daemon.fpm();
    fpm.send(&[via(2), Message::NewRule(rule(9, Ipv4))]);
    wait_for_reasons(&lab, &["the neighbour 198.18.1.2 is not resolved"]);

    // No packet passes through software, and yet Linux is made to confirm the gateway.
    router.sysctl("net.ipv4.neigh.eth1.delay_first_probe_time", "0");
    neighbour(2, 2, "stale");
    expect(&[added(2)]);
    wait_until("the gateway is confirmed", || {
        router.ip("neigh show 198.18.1.2").contains("REACHABLE")
    });

    neighbour(2, 3, "permanent");
    expect(&[removed(2), added(3)]);
    let flow = &lab.daemon.cli_json("dpdk flows")[0];
    let flow = ["state", "lladdr", "packets", "bytes"].map(|it| &flow[it]);
    assert_eq!(
        json!(flow),
        json!(["installed", "02:00:00:00:01:03", 26, 3172])
    );

    neighbour(4, 4, "permanent");
    fpm.send(&[via(4)]);
    expect(&[removed(3), added(4)]);

    let guards = || {
        lab.daemon.cli_json("dpdk port detail")[0]["guards"]
            .as_u64()
            .unwrap()
    };
    let before = guards();
    router.ip("address add 203.0.113.1/32 dev lo");
    wait_until("a new address is guarded both ways", || {
        guards() == before + 2
    });

    host.set_link(false);
    expect(&[removed(4)]);
    wait_for_reasons(&lab, &["the output eth1 is down"]);
    host.set_link(true);
    expect(&[added(4)]);

    fpm.send(&[Message::DeleteRule(rule(9, Ipv4))]);
    expect(&[removed(4)]);
    assert_eq!(guards(), 0);
    fpm.send(&[Message::NewRule(rule(9, Ipv4))]);
    expect(&[added(4)]);
    drop(fpm);
    lab.daemon.stop();
    expect(&[removed(4)]);
}
