//! A state file, a recording and both configuration files. Each `.txt` is what the release showed.

use std::fs;
use std::path::{Path, PathBuf};

use holdfast_tests::{HoldfastRib, Holdfastd, Netns, wait_for, wait_until};

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("fixtures/2b2bd5c")
        .join(name)
}

fn text(name: &str) -> String {
    fs::read_to_string(path(name)).unwrap()
}

fn router() -> Netns {
    let netns = Netns::new("router");
    netns.ip_batch(
        "link add eth0 index 20 type veth peer name eth1 index 21
         link set eth0 up
         link set eth1 up",
    );
    wait_until("the links are up", || {
        netns.ip("link show").matches("state UP").count() == 2
    });
    netns
}

fn holdfastd(netns: &Netns) -> Holdfastd {
    let config = text("holdfastd.toml");
    Holdfastd::builder().netns(netns).config(&config).start()
}

/// Runs each command of a transcript, and requires the output that follows it there.
fn assert_shows(transcript: &str, run: impl Fn(&str) -> String) {
    let transcript = text(transcript);
    let commands = Vec::from_iter(transcript.split("$ holdfast ").skip(1));
    assert!(!commands.is_empty());
    for (words, expected) in commands.iter().map(|it| it.split_once('\n').unwrap()) {
        wait_for(words, || match run(words).replace(" stale", "") {
            shown if shown == expected => Ok(()),
            shown => Err(format!("expected\n{expected}\nbut got\n{shown}")),
        });
    }
}

#[test]
fn the_state_file_opens_whole_and_moves_no_flow() {
    let netns = router();
    let first = holdfastd(&netns);
    let again = first.kill();
    let name = "holdfastd.state";
    fs::copy(path(name), first.run_dir().join(name)).unwrap();
    let daemon = again.start();
    assert_shows("routes.txt", |words| daemon.cli(words));
    assert_shows("flows.txt", |words| daemon.cli(words));
}

#[test]
fn the_recording_replays_to_the_same_routes() {
    let netns = router();
    let daemon = holdfastd(&netns);
    let mut replay = daemon.cli_command("fpm replay");
    replay.arg(path("recording.fpm"));
    replay.args(["to", &daemon.fpm_address().to_string()]);
    netns.run(&mut replay, "").success();
    assert_shows("routes.txt", |words| daemon.cli(words));
}

#[test]
fn the_ribs_configuration_gives_the_same_routes() {
    let netns = router();
    let daemon = holdfastd(&netns);
    let rib = HoldfastRib::builder(&netns).config(&text("rib.conf"));
    let _rib = rib.feeding(&daemon).start();
    assert_shows("rib.txt", |words| without_ids(&daemon.cli(words)));
}

/// The RIB is free to number its next hops as it likes.
fn without_ids(shown: &str) -> String {
    let mut parts = shown.split(" nhid ");
    let first = parts.next().unwrap_or_default();
    let rest = parts.map(|part| part.trim_start_matches(|it: char| it.is_ascii_digit()));
    std::iter::once(first).chain(rest).collect()
}
