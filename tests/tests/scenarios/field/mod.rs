//! Faults known from other dataplanes, and the two tools that look for more: `check` and the soak.

mod check;
mod full_table;
mod group_of_one;
mod link_flap;
mod soak;
mod start_order;
mod stock_frr;
mod under_load;
mod wide_frames;

use holdfast_tests::{Holdfastd, wait_for};

/// What `holdfast check` lists, as lines such as `missing 203.0.113.0/24 table 10`.
#[track_caller]
fn differences(daemon: &Holdfastd, words: &str) -> Vec<String> {
    let finished = daemon.try_cli(words);
    let lines = finished.stdout.lines().filter(|it| !it.starts_with(' '));
    let mut lines: Vec<String> = lines.map(|line| line.trim_end().into()).collect();
    let summary = lines.pop().unwrap_or_default();
    assert!(summary.contains("routes compared"), "{finished:?}");
    assert_eq!(finished.status.code(), Some((!lines.is_empty()).into()));
    lines
}

#[track_caller]
fn wait_for_equal_tables(daemon: &Holdfastd) {
    wait_for("the tables are equal", || {
        let found = differences(daemon, "check kernel");
        let sample = || {
            format!(
                "{} such as {:?}",
                found.len(),
                &found[..found.len().min(10)]
            )
        };
        found.is_empty().then_some(()).ok_or_else(sample)
    });
}

/// Ends zebra's connection, as FRR 10 does to a server that stalls.
fn disconnect(frr: &holdfast_tests::Frr, daemon: &Holdfastd) {
    frr.configure("no fpm address");
    wait_for("zebra has gone", || match daemon.fpm_stats().peer {
        None => Ok(()),
        Some(peer) => Err(peer.to_string()),
    });
}

fn reconnect(frr: &holdfast_tests::Frr, daemon: &Holdfastd) {
    let server = daemon.fpm_address();
    frr.configure(&format!(
        "fpm address {} port {}",
        server.ip(),
        server.port()
    ));
}
