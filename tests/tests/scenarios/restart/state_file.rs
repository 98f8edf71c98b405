//! The state file itself: old, damaged, unwritable, and under churn.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;

use super::*;

fn state_path(daemon: &Holdfastd) -> PathBuf {
    daemon.run_dir().join("holdfastd.state")
}

fn fixture(name: &str) -> Vec<u8> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures");
    fs::read(directory.join(name)).unwrap()
}

fn restart_from(daemon: &Holdfastd, file: &[u8]) -> Holdfastd {
    let again = daemon.kill();
    fs::write(state_path(daemon), file).unwrap();
    again.start()
}

/// The expected text is what the process that wrote the file showed. Never write either again.
#[test]
fn a_file_of_format_1_opens_whole() {
    let (netns, daemon) = lone_daemon("");
    netns.ip_batch(
        "link add eth0 index 20 type veth peer name eth1 index 21
         link set eth0 up
         link set eth1 up",
    );
    wait_until("the links are up", || {
        netns.ip("link show").matches("state UP").count() == 2
    });
    let daemon = restart_from(&daemon, &fixture("state-1.state"));
    let expected = String::from_utf8(fixture("state-1.txt")).unwrap();
    let mut commands = expected.split("$ holdfast ").skip(1).peekable();
    assert!(commands.peek().is_some());
    for (words, output) in commands.map(|it| it.split_once('\n').unwrap()) {
        let shown = daemon.cli(words).replace(" stale", "");
        assert_eq!(shown, output, "{words}");
    }
}

#[test]
fn a_damaged_or_newer_file_gives_a_warning_and_a_cold_start() {
    let (_netns, mut daemon) = lone_daemon("");
    let whole = fixture("state-1.state");
    let changed = |at: usize| {
        let mut file = whole.clone();
        file[at] += 1;
        file
    };
    for (file, cause) in [
        (changed(whole.len() / 2), "a checksum is wrong"),
        (changed(9), "its format 257 is newer"),
        (whole[..whole.len() - 1].to_vec(), "it is cut short"),
        (b"[policy]\nbuckets = 1\n".to_vec(), "not a state file"),
    ] {
        daemon = restart_from(&daemon, &file);
        let status = daemon.status();
        assert_eq!((status.restored_routes, status.routes.stale), (0, 0));
        assert_eq!(status.state_file["rejected"], 1);
        wait_until(cause, || daemon.process().log().contains(cause));
        let aside = daemon.run_dir().join("holdfastd.state.rejected");
        assert_eq!(fs::read(aside).unwrap(), file);
    }
    daemon.stop();
}

#[test]
fn churn_leaves_a_small_private_file_that_has_the_last_routes() {
    const ROUTES: u32 = 30_000;
    let (_netns, daemon) = lone_daemon("");
    let mut fpm = daemon.fpm();
    let send_all = |fpm: &mut FpmSender, discard| {
        let route = |number| numbered(number, Target::Discard(discard));
        fpm.send(&Vec::from_iter((0..ROUTES).map(route)));
    };
    for _ in 0..10 {
        send_all(&mut fpm, Discard::Blackhole);
        send_all(&mut fpm, Discard::Prohibit);
    }
    wait_until_saved(&daemon, &mut fpm);
    wait_until("the file is written afresh", || {
        fs::metadata(state_path(&daemon)).unwrap().len() < u64::from(ROUTES) * 60
    });
    let mode = fs::metadata(state_path(&daemon))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);

    let routes = daemon.cli("route show").replace(" stale", "");
    let daemon = daemon.kill().start();
    assert!(daemon.cli("route show").replace(" stale", "") == routes);
    assert_eq!(routes.matches("prohibit").count(), ROUTES as usize);
}

#[test]
fn a_failure_to_save_is_counted_and_stops_nothing_and_saving_resumes() {
    let (_netns, daemon) = lone_daemon("");
    let again = daemon.end_with(Signal::SIGTERM);
    let obstacle = daemon.run_dir().join("holdfastd.state.new");
    fs::create_dir(&obstacle).unwrap();
    let daemon = again.start();
    daemon.fpm().send(&blackholes(0..5));
    wait_until("the failure shows, and the old file is gone", || {
        daemon.status().state_file["save_failed"] > 0
            && daemon.process().log().contains("cannot save the state")
            && !state_path(&daemon).exists()
    });
    fs::remove_dir(obstacle).unwrap();
    wait_until("it is saved", || state_path(&daemon).exists());
    let daemon = daemon.kill().start();
    assert_eq!(daemon.status().restored_routes, 5);

    let daemon = daemon.kill().config("keep-state = false").start();
    assert_eq!(daemon.status().restored_routes, 0);
    assert!(!state_path(&daemon).exists());
}
