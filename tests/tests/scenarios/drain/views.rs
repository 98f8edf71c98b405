//! Pins, previous members and members' states, as each command shows them.

use holdfast_tests::lab::Connections;

use super::*;

const NAMED: &str = "[[policy.member]]\ngateway = '198.18.1.2'\nname = \"web\\n\\\"1\\u001b\"";

fn every_view_agrees_with_the_packets(service: IpAddr) {
    let lab = busy_lab(service, "");
    let (daemon, family) = (&lab.daemon, Family::of(service));
    let [client, server] = [0, 1].map(|at| lab.hosts[at].address(family).to_string());
    let get = |protocol: &str, port: &Value| {
        let flow = format!("{service} from {client} ipproto {protocol} sport {port} dport 9");
        daemon.cli_json(&format!("route get {flow}"))[0].take()
    };
    let before = table_after(daemon, service, FLOWS.len());
    let (flows, busy) = (
        &before["members"][0]["packets"],
        &before["members"][0]["busy_buckets"],
    );
    let buckets = format!("nexthop bucket show route {service}");
    assert!(!daemon.cli(&buckets).contains("handover"));

    daemon.cli(&format!("nexthop drain via {server}"));
    let mut learning = array(daemon.cli_json(&buckets));
    learning.retain(|it| it["handover"]["previous"]["gateway"] == server);
    assert_eq!(json!(learning.len()), *busy);
    assert!(learning.iter().all(|it| it["gateway"] != server));
    let line = format!(" handover learning previous via {server} dev eth1 learning_time ");
    assert_eq!(daemon.cli(&buckets).matches(&line).count(), learning.len());
    // With no pin, only a SYN goes to the owner.
    for (protocol, goes_to) in [("tcp", "owner"), ("udp", "previous")] {
        let mut answers = FLOWS.map(|port| get(protocol, &json!(port)));
        let answer = answers.find(|it| it["handover"].is_object()).unwrap();
        assert_eq!(answer["gateway"], answer["handover"][goes_to]["gateway"]);
        assert_eq!(answer["handover"]["pinned"], false);
    }

    send(&lab, service, FLOWS);
    let after = table_after(daemon, service, 2 * FLOWS.len());
    assert_eq!(after["members"][0]["packets"], 2 * flows.as_u64().unwrap());
    let pins = array(daemon.cli_json(&format!("nexthop pin show route {service} via {server}")));
    assert_eq!(json!(pins.len()), *flows);
    for pin in &pins[..5] {
        let answer = get("udp", &pin["sport"]);
        assert_eq!(
            (&answer["gateway"], &answer["bucket"]),
            (&json!(server), &pin["bucket"])
        );
        assert_eq!(answer["handover"]["pinned"], true);
    }
    let text = daemon.cli("nexthop pin");
    let (flow, rest) = text.split_once(" via ").unwrap();
    assert!(
        rest.starts_with(&format!("{server} dev eth1 prefix {service}/")),
        "{text}"
    );
    assert!(
        daemon
            .cli(&format!("route get {flow}"))
            .contains(" pinned \n    owner via ")
    );
    let other_family = if service.is_ipv4() { "-6" } else { "-4" };
    assert_eq!(daemon.cli(&format!("{other_family} nexthop pin")), "");
    assert_eq!(daemon.cli(&format!("nexthop pin show via {client}")), "");

    wait_until("the pins are counted", || {
        table_after(daemon, service, 2 * FLOWS.len())["members"][0]["pins"] == *flows
    });
    let (status, metrics) = (daemon.cli_json("status"), daemon.metrics());
    assert_eq!(status["handover"]["pins"], *flows);
    assert_eq!(status["bucket_migrations"]["handover"], *busy);
    assert_eq!(after["progress"]["learning_buckets"], *busy);
    let member = &format!("gateway=\"{server}\"");
    for (name, labels, value) in [
        ("pins", &[][..], flows),
        ("learning_buckets", &[], busy),
        ("drains", &[], &json!(1)),
        ("service_member_pins", &[member.as_str()], flows),
        ("service_member_learning_buckets", &[member], busy),
        ("service_member_held_buckets", &[member], &json!(0)),
        ("service_member_wanted_buckets", &[], &json!(512)),
        ("service_member_state", &[member, "\"draining\""], &json!(1)),
        ("service_fingerprint", &[], &after["fingerprint"]),
    ] {
        assert_eq!(
            Some(metric(&metrics, name, labels)),
            value.as_f64(),
            "{name}"
        );
    }
}

cases!(every_view_agrees_with_the_packets {
    ipv4: (SERVICE),
    ipv6: (SERVICE_6),
});

#[test]
fn with_handover_for_tcp_alone_connections_have_pins_and_datagrams_move() {
    let lab = busy_lab(SERVICE, "policy.handover = 'tcp'\npolicy.buckets = 6");
    let mut connections = Connections::new(&lab.hosts[0], &lab.hosts[1..], SERVICE);
    connections.open_up_to(60);
    lab.daemon.cli("nexthop drain via 198.18.1.2");
    send(&lab, SERVICE, FLOWS);
    let damage = connections.probe(&[1]);
    let pins = array(lab.daemon.cli_json("nexthop pin show"));
    assert_eq!((pins.len(), damage.broken), (damage.probed, 0));
    assert!(
        pins.iter()
            .all(|it| it["ipproto"] == "tcp" && it["dport"] == 7000)
    );

    let get = |port| {
        lab.daemon
            .cli_json(&format!("route get {SERVICE} sport {port}"))[0]
            .take()
    };
    let answer = FLOWS
        .map(get)
        .find(|it| it["handover"].is_object())
        .unwrap();
    assert_eq!(answer["gateway"], answer["handover"]["owner"]["gateway"]);
}

#[test]
fn a_withdrawn_member_shows_in_its_table_and_is_no_difference_from_linux() {
    let lab = busy_lab(SERVICE, &format!("policy.drain-timer = 600\n{NAMED}"));
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, SERVICE, 11, &[2, 3]));
    lab.daemon.cli("nexthop drain via 198.18.2.2");
    (lab.router).ip("route add 203.0.113.1 nexthop via 198.18.2.2 nexthop via 198.18.3.2");
    assert!(lab.daemon.cli("check").contains("no differences"));

    let table = lab.daemon.cli("nexthop table show route 203.0.113.1");
    for text in [
        "handover all (default)",
        "drain_timer 600 (global)",
        " pins 0 draining \n",
        r#" withdrawn name web\u000a"1\u001b "#,
    ] {
        assert!(table.contains(text), "{text} in {table}");
    }
    let metrics = lab.daemon.metrics();
    assert_eq!(
        metric(&metrics, "service_member_state", &["withdrawn", "web"]),
        1.0
    );
    holdfast_tests::run(
        &mut holdfast_tests::command("promtool check metrics"),
        &metrics,
    )
    .success();
}

#[test]
fn monitor_tells_of_drains_members_and_handovers() {
    let lab = busy_lab(SERVICE, "");
    let spawn = |words| Process::spawn("monitor", &mut lab.daemon.cli_command(words));
    let (text, numbered) = (spawn("monitor"), spawn("-j monitor"));
    wait_for_line(&numbered, "synced");
    lab.daemon.cli("nexthop drain via 198.18.1.2");
    let json = spawn("-j monitor handover");
    for line in [
        " drain via 198.18.1.2 state draining ",
        " draining \n",
        "/32 phase learning ",
    ] {
        wait_for_line(&text, line);
    }
    wait_for_line(&json, r#""route":"203.0.113.1/32","phase":"learning""#);

    // With no pin, a bucket that goes back to its previous member has nothing left to do.
    lab.daemon.cli("nexthop undrain via 198.18.1.2");
    for line in [" undrain via 198.18.1.2 ", " active \n", "/32 phase done "] {
        wait_for_line(&text, line);
    }
    lab.hosts[2].set_link(false);
    wait_for_line(&json, r#""member_state":"down""#);
    wait_for_line(&numbered, r#""event":"bucket""#);
    assert!(!numbered.log().contains("drain"), "{}", numbered.log());
}
