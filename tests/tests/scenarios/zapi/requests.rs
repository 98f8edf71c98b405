//! What the stock daemons of the other tests do not ask for, or cannot show exactly.

use holdfast_fpm::{Label, NexthopId};
use holdfast_tests::lab::{Network, Ports};
use holdfast_tests::{HoldfastRib, Veth, wait_until};
use holdfast_zapi::{RouteType::*, *};
use nix::sys::signal::Signal;

use super::client::{Client, add, redistribute, route, track, via};
use super::{lone_router, metric, start, wait_for_text};

const PREFIX: &str = "203.0.113.0/24";

#[test]
fn a_next_hop_update_carries_512_ipv6_paths_or_as_many_as_the_daemons_hold() {
    let router = lone_router();
    for (flags, paths) in [("--zapi-max-paths 512", 512), ("", 256)] {
        let rib = HoldfastRib::builder(&router).flags(flags).start();
        let mut client = Client::hello(&router, Sharp);
        client.send([track("2001:db8:ffff::1/128")]);
        assert_eq!(client.update().nexthops, []);
        let gateways: Vec<_> = (2..514)
            .map(|it| via(&format!("2001:db8::{it:x}")))
            .collect();
        let wide = route(Sharp, "2001:db8:ffff::/48", gateways);
        client.send([Request::RouteAdd(wide.clone())]);
        let update = client.update();
        assert_eq!(
            (update.nexthops.len(), update.resolved),
            (paths, wide.prefix)
        );
        assert_eq!(metric(&rib, "cut_paths_total"), 512 - paths as u64);
        client.send([Request::RouteDelete(wide)]);
        assert_eq!(client.update().nexthops, []);
        rib.stop();
    }
}

#[test]
fn notices_wait_for_the_dataplane_and_groups_and_labels_reach_it() {
    let lab = Network::new(1, Some(Ports::Xdp)).start("[fpm]\noffload-replies = true\n");
    let (rib, _) = start(&lab, "mpls lsp 20 198.18.0.2 implicit-null", &[]);
    wait_for_text("offloaded", || rib.cli("rib show ip route 198.18.0.0/24"));
    let mut client = Client::hello(&lab.router, Bgp);
    lab.daemon.process().signal(Signal::SIGSTOP);
    client.send([Request::RouteNotices(true), add(Bgp, PREFIX, "198.18.0.2")]);
    assert!(
        !client
            .settle()
            .iter()
            .any(|it| matches!(it, Event::RouteNotice(_)))
    );
    lab.daemon.process().signal(Signal::SIGCONT);
    assert_eq!(client.notice(), RouteOutcome::Installed);
    rib.configure(&format!("ip route {PREFIX} blackhole"));
    assert_eq!(client.notice(), RouteOutcome::BetterRouteWon);
    rib.configure(&format!("no ip route {PREFIX} blackhole"));
    assert_eq!(client.notice(), RouteOutcome::Installed);
    client.send([add(Bgp, PREFIX, "192.0.2.2")]);
    assert_eq!(client.notice(), RouteOutcome::InstallFailed);
    client.send([Request::RouteDelete(route(Bgp, PREFIX, []))]);
    assert_eq!(client.notice(), RouteOutcome::Removed);

    let id = NexthopId(181_818_168);
    let weighted = |gateway, weight| Nexthop {
        weight: Some(weight),
        ..via(gateway)
    };
    let group = Group {
        route_type: Bgp,
        id,
        resilience: Some(Resilience {
            buckets: 32,
            idle_seconds: 7,
            unbalanced_seconds: 0,
        }),
        nexthops: vec![weighted("198.18.0.2", 1000), weighted("198.18.0.3", 3000)],
        backups: Vec::new(),
    };
    let grouped = Route {
        group: Some(id),
        nexthops: None,
        ..route(Bgp, PREFIX, [])
    };
    client.send([Request::GroupAdd(group), Request::RouteAdd(grouped)]);
    assert_eq!(client.notice(), RouteOutcome::Installed);
    // A change of the configuration leaves a daemon's group alone.
    rib.configure("nexthop-group OTHER \n nexthop 198.18.0.4");
    let objects = lab.daemon.cli("nexthop show");
    for part in [",85/", ",255 ", "resilient buckets 32 idle_timer 7"] {
        assert!(objects.contains(part), "{objects}");
    }

    let (owner, keep, size, base) = (Bgp.into(), false, 8, Label(0));
    let ask = Request::GetLabelChunk(LabelChunkRequest {
        owner,
        keep,
        size,
        base,
    });
    client.send([ask.clone(), ask]);
    let chunks = client.settle().into_iter().filter_map(|event| match event {
        Event::LabelChunk { chunk, .. } => Some(chunk?.labels.first),
        _ => None,
    });
    assert_eq!(
        chunks.collect::<Vec<_>>(),
        [21, 29],
        "clear of the configured label"
    );
    let labelled = |label| Nexthop {
        labels: vec![Label(label)],
        ..via("198.18.0.2")
    };
    let swap = LabelPaths {
        label_type: 3,
        label: Label(21),
        fec: None,
        nexthops: vec![labelled(777)],
        backups: None,
    };
    let push = route(Bgp, "198.51.100.0/24", [labelled(888)]);
    client.send([Request::LabelsAdd(swap), Request::RouteAdd(push)]);
    let labels = || lab.daemon.cli("-M route show");
    wait_for_text("777", labels);
    wait_for_text("888", || lab.daemon.cli("route show 198.51.100.0/24"));
    let (label, afi, label_type) = (Label(22), Afi::Ipv4, 3);
    client.send([Request::VrfLabel(VrfLabel {
        label,
        afi,
        label_type,
    })]);
    wait_for_text("22 dev lo", labels);

    drop(client);
    wait_until("its label and its group go", || {
        !labels().contains("777") && !lab.daemon.cli("nexthop show").contains("resilient")
    });
    super::finish(lab, rib);
}

#[test]
fn redistribution_follows_instances_tags_and_the_default_route() {
    let router = lone_router();
    let rib = HoldfastRib::builder(&router).start();
    let (mut ospf, mut bgp) = (Client::hello(&router, Ospf), Client::hello(&router, Bgp));
    let source = Owner {
        route_type: Ospf,
        instance: 2,
    };
    let tagged = |metric| Route {
        owner: source,
        tag: Some(7),
        metric: Some(metric),
        ..route(Ospf, PREFIX, [via("192.0.2.2")])
    };
    let mut heard = |requests: &[Request]| {
        bgp.send(requests.to_vec());
        let routes = bgp.settle().into_iter().filter_map(|event| match event {
            Event::RouteAdd(it) => Some(format!("{} {:?} {:?}", it.prefix, it.metric, it.tag)),
            Event::RouteDelete(it) => Some(format!("no {}", it.prefix)),
            _ => None,
        });
        routes.collect::<Vec<_>>().join(", ")
    };
    let mut tell = |request| {
        ospf.send([request]);
        ospf.settle();
    };
    tell(Request::RouteAdd(tagged(10)));
    assert_eq!(heard(&[redistribute(Ospf)]), "");
    let instance = Request::RedistributeAdd(Redistribution {
        afi: Afi::Ipv4,
        source,
    });
    assert_eq!(heard(&[instance]), "203.0.113.0/24 Some(10) Some(7)");
    tell(Request::RouteAdd(tagged(11)));
    assert_eq!(heard(&[]), "203.0.113.0/24 Some(11) Some(7)");
    rib.configure(&format!(
        "ip route {PREFIX} blackhole \n ip route 0.0.0.0/0 192.0.2.2"
    ));
    assert_eq!(heard(&[]), "no 203.0.113.0/24");
    assert_eq!(
        heard(&[Request::RedistributeDefaultAdd(Afi::Ipv4)]),
        "0.0.0.0/0 Some(0) None"
    );
    rib.configure("no ip route 0.0.0.0/0");
    assert_eq!(heard(&[]), "no 0.0.0.0/0");
    rib.stop();
}

#[test]
fn a_client_hears_only_of_the_vrfs_that_it_has_registered() {
    let router = lone_router();
    Veth::new(&router, "red0", &router, "far1").create();
    let config = "vrf red \n table 7 \n exit-vrf \n interface red0 vrf red";
    let rib = HoldfastRib::builder(&router).config(config).start();
    let mut client = Client::hello(&router, Bgp);
    let red = client
        .next(|id, event| matches!(event, Event::VrfAdd(it) if it.name == "red").then_some(id));
    let heard = |client: &mut Client| {
        // The RIB reads what Linux has said before it answers a command.
        rib.cli("rib show vrf");
        format!("{:?}", client.settle())
    };
    client.send([
        Request::InterfacesSubscribe,
        Request::RouterIdSubscribe(Afi::Ipv4),
    ]);
    let events = heard(&mut client);
    assert!(
        events.contains("\"eth0\"") && events.contains("RouterId(192.0.2.1/32)"),
        "{events}"
    );
    assert!(!events.contains("red0"), "{events}");

    client.send_in(red, [track("198.51.100.2/32")]);
    assert!(heard(&mut client).contains("red0"));
    router.ip("address add 198.51.100.1/24 dev red0");
    let events = heard(&mut client);
    assert!(
        events.contains("198.51.100.1/24") && events.contains("resolved: 198.51.100.0/24"),
        "{events}"
    );

    router.ip("address add 192.0.2.9/32 dev lo");
    assert!(heard(&mut client).contains("RouterId(192.0.2.9/32)"));
    router.ip("link delete eth0");
    assert!(heard(&mut client).contains("InterfaceDelete"));

    // Only FRR 8.4 can unregister.
    let mut older = Client::connect(&router).speaking(Dialect::Frr8);
    older.send([Request::Hello(Hello::new(Ospf))]);
    older.send_in(red, [Request::InterfacesSubscribe]);
    assert!(heard(&mut older).contains("red0"));
    older.send_in(red, [Request::VrfUnregister]);
    older.settle();
    router.ip("address add 203.0.113.1/24 dev red0");
    assert!(heard(&mut client).contains("203.0.113.1/24"));
    assert_eq!(heard(&mut older), "[]");
    rib.stop();
}
