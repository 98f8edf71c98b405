//! Too little room for pins or for bucket tables is logged and counted.

use super::*;

#[test]
fn a_stalled_handover_is_shown_and_then_cut_short() {
    let config = |timer| format!("limits.pins = 8\npolicy.unbalanced-timer = {timer}");
    let lab = busy_lab(SERVICE, &config(0));
    let daemon = &lab.daemon;
    daemon.cli("nexthop drain via 198.18.1.2");
    send(&lab, SERVICE, FLOWS);
    wait_for_line(daemon.process(), "has stalled");
    assert!(daemon.cli("nexthop table").contains(" phase stalled "));
    assert!(
        daemon
            .cli("nexthop bucket")
            .contains(" handover stalled previous via 198.18.1.2 ")
    );
    let metrics = daemon.metrics();
    assert_eq!(metric(&metrics, "limit", &["\"pins\""]), 8.0);
    for name in [
        "pins",
        "pins_refused_total",
        "stalled_buckets",
        "handover_stalls_total",
    ] {
        assert!(metric(&metrics, name, &[]) > 0.0, "{name}");
    }
    assert_eq!(metric(&metrics, "handovers_cut_short_total", &[]), 0.0);

    assert!(daemon.reload(&config(1).replace('8', "9")));
    wait_for_line(daemon.process(), "restart to apply limits.pins");
    wait_for_line(daemon.process(), "the unbalanced timer has cut");
    assert!(metric(&daemon.metrics(), "handovers_cut_short_total", &[]) > 0.0);
    assert_eq!(daemon.status().limits["pins"], 8);
}

#[test]
fn an_update_that_awaits_room_is_counted_until_it_has_some() {
    let config = |memory| format!("limits.bucket-memory = {memory}\npolicy.buckets = 60000");
    let lab = Network::new(4, Some(Ports::Xdp)).start(&config(1));
    let mut messages = ecmp(&lab, SERVICE, 10, &[1, 2]);
    messages.extend(ecmp(&lab, "203.0.113.2".parse().unwrap(), 11, &[2, 3]));
    lab.daemon.fpm().send(&messages);
    assert_eq!(
        metric(&lab.daemon.metrics(), "updates_awaiting_room", &[]),
        1.0
    );
    assert!(lab.daemon.reload(&config(2)));
    wait_until("nothing awaits room", || {
        lab.daemon.status().awaiting_room == 0
    });
    lab.wait_for_route("203.0.113.2/32", &[2, 3]);
}
