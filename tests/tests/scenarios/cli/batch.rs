//! The command line in scripts: batches and pipes.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::Ipv6Addr;
use std::process::Stdio;

use holdfast_fpm::{Discard, Target};
use holdfast_tests::{Holdfastd, Netns, run, scratch_dir};
use serde_json::Value;

use crate::messages::route;

fn daemon_with_routes(count: u16) -> Holdfastd {
    let daemon = Holdfastd::builder().netns(&Netns::new("router")).start();
    let blackhole = |number| {
        let address = Ipv6Addr::new(0x2001, 0xdb8, number, 0, 0, 0, 0, 0);
        route(
            &format!("{address}/48"),
            Target::Discard(Discard::Blackhole),
        )
    };
    daemon
        .fpm()
        .send(&Vec::from_iter((0..count).map(blackhole)));
    daemon
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

const SCRIPT: &str = "\
# a comment
route summary

-6 route show  # another
nexthop get id 7
route paint
route show 'unclosed
nexthop show
route help
";

#[test]
fn each_command_gives_one_json_line_even_if_it_fails() {
    let daemon = daemon_with_routes(2);
    let forced = run(&mut daemon.cli_command("-j -p -force -batch -"), SCRIPT);
    assert_eq!(forced.status.code(), Some(1));
    let lines = json_lines(&forced.stdout);
    assert_eq!(lines.len(), 7);
    assert_eq!(lines[0]["ipv6"], 2);
    assert_eq!(lines[1][1]["dst"], "2001:db8:1::/48");
    assert_eq!(
        lines[2]["error"],
        "RTNETLINK answers: No such file or directory"
    );
    assert_eq!(
        [&lines[2]["code"], &lines[3]["code"], &lines[4]["code"]],
        [2, 255, 255]
    );
    assert_eq!(lines[5], Value::Array(Vec::new()));
    assert!(lines[6]["help"].is_string());

    let stopped = run(&mut daemon.cli_command("-j --batch -"), SCRIPT);
    assert_eq!(stopped.status.code(), Some(1));
    assert_eq!(json_lines(&stopped.stdout), lines[..3]);
    assert!(
        stopped.stderr.ends_with("Command failed -:5\n"),
        "{stopped:?}"
    );
}

#[test]
fn a_file_from_windows_loads() {
    let (daemon, dir) = (daemon_with_routes(1), scratch_dir());
    let text = "\u{feff}-6 route show\r\n# é\r\n-6 route \\\r\n  show\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        let path = dir.path().join("my commands.txt");
        fs::write(&path, bytes).unwrap();
        let output = run(daemon.cli_command("--batch").arg(path), "").success();
        assert_eq!(output.matches("blackhole 2001:db8::/48 ").count(), 2);
    }
}

#[test]
fn a_batch_answers_before_its_input_ends() {
    let daemon = daemon_with_routes(3);
    // `timeout` turns a batch that holds its answer back into a failure instead of a hang.
    let cli = daemon.cli_command("-j -b -");
    let mut limited = holdfast_tests::command("timeout 60");
    limited.arg(cli.get_program()).args(cli.get_args());
    let mut child = limited
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    for _ in 0..2 {
        child
            .stdin
            .as_ref()
            .unwrap()
            .write_all(b"route summary\n")
            .unwrap();
        assert_eq!(json_lines(&answers.next().unwrap().unwrap())[0]["ipv6"], 3);
    }
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_long_listing_is_whole_and_survives_head() {
    let daemon = daemon_with_routes(50_000);
    assert_eq!(
        daemon.cli_json("-6 route show").as_array().unwrap().len(),
        50_000
    );
    for words in ["-6 route show", "-j -p -6 route show"] {
        let cli = daemon.cli_command(words);
        let mut pipeline = holdfast_tests::command("bash -o pipefail -c");
        pipeline
            .arg(r#""$0" "$@" | head -n 2"#)
            .arg(cli.get_program())
            .args(cli.get_args());
        let finished = run(&mut pipeline, "");
        assert_eq!(finished.stderr, "");
        assert_eq!(finished.success().lines().count(), 2);
    }
    assert_eq!(daemon.cli_json("route summary")["ipv6"], 50_000);
    daemon.stop();
}
