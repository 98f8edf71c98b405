//! `--check` and SIGHUP.

mod check;
mod ports;
mod settings;

use holdfast_tests::{Holdfastd, wait_until};

#[track_caller]
fn assert_logged(daemon: &Holdfastd, words: &str) {
    wait_until(&format!("the log says {words}"), || {
        daemon.process().log().contains(words)
    });
}

#[track_caller]
fn assert_refused(daemon: &Holdfastd, toml: &str, cause: &str) {
    let in_force = || {
        let status = daemon.status();
        (status.ports, status.hash_seed, status.limits)
    };
    let before = in_force();
    assert!(!daemon.reload(toml), "{toml}");
    assert_logged(daemon, cause);
    assert_eq!(in_force(), before);
}
