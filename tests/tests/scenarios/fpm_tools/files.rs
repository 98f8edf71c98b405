//! Decoding and replaying with no daemon.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;

use holdfast_tests::{DEADLINE, Finished, binary, run, tool, wait_for};

use super::*;

fn decode(words: &str, bytes: &[u8]) -> Finished {
    let mut command = Command::new(binary("holdfast"));
    run(
        command
            .args(["fpm", "decode", "-"])
            .args(words.split_whitespace()),
        bytes,
    )
}

#[test]
fn a_recording_of_version_1_still_decodes() {
    let recording = fs::read(in_tests("fixtures/recording-1.fpm")).unwrap();
    let expected = fs::read_to_string(in_tests("fixtures/recording-1.txt")).unwrap();
    let decoded = decode("", &recording).success();
    assert!(
        decoded.lines().map(str::trim_end).eq(expected.lines()),
        "{decoded}"
    );
}

#[test]
fn zebras_streams_decode_in_both_formats() {
    for mode in ["10.3-inline", "10.7.0-protobuf"] {
        let capture = fs::read(in_tests(&format!("captures/{mode}/static-basic.fpm"))).unwrap();
        let text = decode("", &capture).success();
        let line = " new_route 203.0.113.0/25 via 192.0.2.2 ifindex 11 proto ";
        assert!(text.contains(line), "{text}");
        let items = decode("-j", &capture).json();
        let mut items = items.as_array().unwrap().iter();
        let rejected = items.find(|it| it["dst"] == "198.18.2.0/24").unwrap();
        assert_eq!(rejected["type"], "unreachable");
    }
}

#[test]
fn a_bad_file_gives_what_it_can_and_says_where_it_is_bad() {
    let good = stream(&blackholes(3));
    assert_eq!(good.len(), 3 * 40);
    let with = |bytes: &[u8], at: usize, byte| [&bytes[..at], &[byte], &bytes[at + 1..]].concat();
    let recording = fs::read(in_tests("fixtures/recording-1.fpm")).unwrap();
    for (bytes, routes, complaint) in [
        (
            good[..90].into(),
            2,
            "cut off at byte 90, in the frame that begins at byte 80",
        ),
        (with(&good, 40, 7), 1, "damaged at byte 40: FPM version 7"),
        (
            with(&good, 61, 33),
            2,
            "1 damaged frame, the first at byte 40",
        ),
        (
            b"hostname router\n".into(),
            0,
            "neither an FPM stream nor a recording",
        ),
        (with(&recording, 8, 2), 0, "a recording of version 2"),
        (with(&recording, 12, 99), 0, "damaged at byte 12"),
        (
            recording[..30].into(),
            0,
            "in the event that begins at byte 12",
        ),
    ] {
        let result = decode("", &bytes);
        assert!(result.stderr.contains(complaint), "{result:?}");
        assert_eq!(result.stdout.matches("new_route").count(), routes);
        assert_eq!(result.status.code(), Some(1));
    }

    let mut shell = Command::new(tool("bash"));
    shell.args(["-o", "pipefail", "-c", "\"$0\" fpm decode \"$1\" | head -1"]);
    let dir = scratch_dir();
    let file = dir.path().join("long.fpm");
    fs::write(&file, stream(&blackholes(20_000))).unwrap();
    let result = run(shell.arg(binary("holdfast")).arg(file), "");
    assert_eq!(result.stderr, "");
    assert_eq!(result.success().lines().count(), 1);
}

#[test]
fn a_replay_shows_progress_and_reads_the_replies_of_a_slow_server() {
    let (netns, dir) = (Netns::new("server"), scratch_dir());
    let (file, bytes) = (
        dir.path().join("long.fpm"),
        stream(&blackholes(1000)).repeat(400),
    );
    fs::write(&file, &bytes).unwrap();
    let listener = netns.enter(|| TcpListener::bind("127.0.0.1:0")).unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let mut command = Command::new(binary("holdfast"));
    command
        .args(["fpm", "replay"])
        .arg(file)
        .args(["to", &address]);
    let accept = || {
        wait_for("a replay", || {
            listener.accept().map_err(|it| it.to_string())
        })
        .0
    };

    let replay = netns.spawn("replay", &mut command);
    let mut server = accept();
    server.set_read_timeout(Some(DEADLINE)).unwrap();
    server.set_write_timeout(Some(DEADLINE)).unwrap();
    wait_for_line(&replay, "%, ");
    // More than the sockets hold, before anything is read.
    server.write_all(&bytes).unwrap();
    let mut received = Vec::new();
    server.read_to_end(&mut received).unwrap();
    drop(server);
    assert!(received == bytes && replay.wait().success());
    assert!(replay.log().contains("replies: 400000"), "{}", replay.log());

    let refused = netns.spawn("replay", &mut command);
    drop(accept());
    assert_eq!(refused.wait().code(), Some(2));
    assert!(refused.log().contains("closed the connection"));
}
