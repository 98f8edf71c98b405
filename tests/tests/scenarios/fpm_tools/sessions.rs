//! What one daemon records, replayed to another, gives the same tables.

use std::fs;

use holdfast_api::{FpmSync, RouteFilter};
use nix::sys::signal::Signal;

use super::*;
use crate::messages::{by_id, key};

fn start(netns: &Netns) -> Holdfastd {
    Holdfastd::builder().netns(netns).start()
}

fn record(daemon: &Holdfastd, words: &str) -> (Process, String) {
    let file = daemon.run_dir().join("session.fpm").display().to_string();
    let mut command = daemon.cli_command(&format!("fpm record {file} {words}"));
    let recorder = Process::spawn("recorder", &mut command);
    wait_for_line(&recorder, "recording to");
    (recorder, file)
}

fn interrupt(recorder: &Process) {
    recorder.signal(Signal::SIGINT);
    assert!(recorder.wait().success(), "{}", recorder.log());
}

fn assert_replays_to(original: &Holdfastd, netns: &Netns, file: &str) {
    let copy = start(netns);
    let mut replay = copy.cli_command(&format!("fpm replay {file}"));
    netns.run(&mut replay, "").success();
    wait_until("the sweeps end", || {
        let stale = [original, &copy].map(|it| it.fpm_stats().stale_routes);
        stale == [0, 0]
    });
    let routes = |daemon: &Holdfastd| daemon.routes(RouteFilter::default());
    assert!(routes(original) == routes(&copy));
    for words in ["route show held", "nexthop show"] {
        assert_eq!(original.cli(words), copy.cli(words));
    }
    copy.stop();
}

#[test]
fn a_recording_that_begins_in_mid_session_replays_to_the_same_tables() {
    let netns = Netns::new("router");
    for capture in [
        "10.3-nhg/resilient.1",
        "10.3-inline/tables",
        "10.3-inline/weighted",
    ] {
        let daemon = start(&netns);
        let mut fpm = daemon.fpm();
        fpm.send_bytes(&fs::read(in_tests(&format!("captures/{capture}.fpm"))).unwrap());
        fpm.send(&blackholes(5000));
        fpm.send(&[route("203.0.113.77/32", by_id(7777))]);
        let (recorder, file) = record(&daemon, "");
        fpm.send(&[Message::DeleteRoute(key("198.18.0.9/32"))]);
        wait_for_line(&recorder, "the snapshot is saved");
        fpm.send(&[route("198.18.0.10/32", Target::Discard(Discard::Prohibit))]);
        interrupt(&recorder);
        assert_replays_to(&daemon, &netns, &file);

        let displacing = netns.run(&mut daemon.cli_command(&format!("fpm replay {file}")), "");
        assert!(displacing.stderr.contains("would displace the RIB"));
        assert_eq!(daemon.fpm_stats().connections, 1);
        daemon.stop();
    }
}

#[test]
fn a_reconnection_is_replayed_as_one() {
    let netns = Netns::new("router");
    let daemon = start(&netns);
    let (recorder, file) = record(&daemon, "");
    wait_for_line(&recorder, "the snapshot is saved");
    daemon.fpm().send(&blackholes(9));
    let mut second = daemon.fpm();
    second.send(&[blackholes(4), vec![Message::EndOfCopy]].concat());
    wait_until("it sweeps", || daemon.fpm_stats().sync == FpmSync::Synced);
    interrupt(&recorder);
    assert_replays_to(&daemon, &netns, &file);

    let (recorder, file) = record(&daemon, "changes raw");
    let changes = stream(&blackholes(2000));
    changes.chunks(9999).for_each(|it| second.send_bytes(it));
    interrupt(&recorder);
    assert!(fs::read(file).unwrap() == changes);
    daemon.stop();
}

#[test]
fn a_stalled_recorder_holds_nothing_up_and_mends_its_gap() {
    let netns = Netns::new("router");
    let daemon = start(&netns);
    let mut fpm = daemon.fpm();
    fpm.send(&blackholes(9));
    let (recorder, file) = record(&daemon, "");
    wait_for_line(&recorder, "the snapshot is saved");
    recorder.signal(Signal::SIGSTOP);
    // Netlink's no-op, as long as a frame can be, costs the least to apply.
    let mut filler = [&[1, 1, 0xff, 0xfc][..], &0xfff8_u32.to_ne_bytes()].concat();
    filler.extend(1_u16.to_ne_bytes());
    filler.resize(0xfffc, 0);
    fpm.send_bytes(&filler.repeat(1100));
    fpm.send(&[
        Message::DeleteRoute(key("198.18.0.3/32")),
        Message::EndOfCopy,
    ]);
    recorder.signal(Signal::SIGCONT);
    wait_for_line(&recorder, "fell behind");
    wait_until("a second snapshot is saved", || {
        recorder.log().matches("the snapshot is saved").count() == 2
    });
    interrupt(&recorder);
    assert_replays_to(&daemon, &netns, &file);
    daemon.stop();
}
