//! `holdfast rib`, and batches of changes.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use holdfast_tests::{command, run};
use serde_json::Value;

use super::*;

/// Several times what a batch keeps unanswered.
const MANY: u32 = 20_000;
const VIA: &str = "via 2001:db8:1::2";

fn additions(count: u32) -> String {
    for_prefixes(count, |prefix| format!("route add {prefix} {VIA}"))
}

#[track_caller]
fn expect_added(router: &Router, count: u32) {
    holdfast_tests::wait_for(&format!("holdfastd has {count} routes"), || {
        let counted = router.daemon.cli_json(&format!("route summary {VIA}"));
        let exact = counted["ipv6"] == count;
        exact.then_some(()).ok_or(counted.to_string())
    });
}

#[test]
fn words_configure_show_and_undo() {
    let router = Router::start("--no-kernel", "");
    let (rib, line) = (&router.rib, "ip route 203.0.113.0/24 198.18.1.2");
    assert_eq!(rib.cli(&format!("-j rib {line}")), "");
    assert!(rib.cli("rib show ip route").contains("S>* 203.0.113.0/24"));
    let routes = rib.json("show ip route");
    assert_eq!(routes["203.0.113.0/24"][0]["protocol"], "static");
    assert!(rib.cli("route show").contains("203.0.113.0/24"));
    rib.cli(&format!("rib no {line}"));
    assert!(!rib.cli("route show").contains("203.0.113.0/24"));

    let refused = rib.try_cli("rib ip route 203.0.113.0/33 blackhole");
    assert_eq!(refused.status.code(), Some(1));
    assert!(refused.stderr.contains("203.0.113.0/33"), "{refused:?}");
}

#[test]
fn a_mode_lasts_for_one_call_or_batch() {
    let router = Router::start("--no-kernel", "");
    let rib = &router.rib;
    rib.configure("interface eth1\ndescription first");
    assert!(!rib.try_cli("rib description stray").status.success());

    let script = "rib interface eth2\nrib description second\nrib show interface eth2\n";
    let output = run(&mut rib.cli_command("-j --batch -"), script).success();
    let lines = output.lines().map(|it| serde_json::from_str(it).unwrap());
    let lines: Vec<Value> = lines.collect();
    assert_eq!(lines.len(), 3, "{output}");
    assert_eq!(lines[2]["eth2"]["description"], "second");
    let config = rib.cli("rib show running-config");
    assert!(config.contains("eth1\n description first"), "{config}");
}

#[test]
fn a_warning_stays_out_of_the_json() {
    let router = Router::start("--no-kernel", "");
    let script = "rib interface eth1\nrib evpn mh uplink\n";
    let finished = run(&mut router.rib.cli_command("-j --batch -"), script);
    assert!(finished.stderr.contains("is ignored"), "{finished:?}");
    assert_eq!(finished.success(), "[]\n[]\n");
}

#[test]
fn a_long_show_is_whole_and_survives_head() {
    let router = Router::start("--no-kernel", "");
    router.rib.batch(&additions(MANY));
    let listing = router.rib.cli("rib show ipv6 route");
    assert_eq!(listing.matches(VIA).count(), MANY as usize);

    let cli = router.rib.cli_command("rib show ipv6 route");
    let mut pipeline = command("bash -o pipefail -c");
    pipeline.arg(r#""$0" "$@" | head -n 2"#);
    let finished = run(pipeline.arg(cli.get_program()).args(cli.get_args()), "");
    assert_eq!(finished.stderr, "");
    assert_eq!(finished.success().lines().count(), 2);
    router.rib.stop();
}

#[test]
fn a_batch_names_its_failed_line_and_leaves_nothing_of_later_ones() {
    let router = Router::start("--no-kernel", "");
    let (all, good) = (additions(MANY), MANY / 2);
    let mut lines: Vec<_> = all.lines().collect();
    lines.insert(good as usize, lines[0]);
    let (script, complaint) = (lines.join("\n"), "RTNETLINK answers: File exists");

    let stopped = run(&mut router.rib.cli_command("--batch -"), &script);
    let expected = format!("{complaint}\nCommand failed -:{}\n", good + 1);
    assert_eq!((stopped.status.code(), stopped.stderr), (Some(1), expected));
    expect_added(&router, good);

    let forced = run(&mut router.rib.cli_command("-j -force --batch -"), &script);
    let failed: Vec<_> = forced.stdout.lines().map(|it| it != "[]").collect();
    assert!(failed == Vec::from_iter((0..=MANY).map(|index| index <= good)));
    expect_added(&router, MANY);
}

#[test]
fn a_change_is_answered_before_the_input_ends() {
    let router = Router::start("--no-kernel", "");
    // `timeout` turns an answer that is held back into a failure instead of a hang.
    let (cli, mut limited) = (router.rib.cli_command("-j -b -"), command("timeout 60"));
    limited.arg(cli.get_program()).args(cli.get_args());
    limited.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = limited.spawn().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut ask = |line: &str| {
        writeln!(child.stdin.as_ref().unwrap(), "{line}").unwrap();
        answers.next().unwrap().unwrap()
    };
    assert_eq!(ask("route add blackhole 192.0.2.0/24"), "[]");
    assert!(ask("route show 192.0.2.0/24").contains("blackhole"));
    assert!(child.wait().unwrap().success());
}
