//! `fpm stats` and `fpm clear`.

use serde_json::json;

use super::*;
use crate::messages::by_id;

#[test]
fn clear_resets_the_view_and_leaves_prometheus_alone() {
    let netns = Netns::new("router");
    let daemon = Holdfastd::builder().netns(&netns);
    let daemon = daemon.config("[fpm]\nsweep-quiet = 60").start();
    let state = || {
        let stats = daemon.cli_json("fpm stats");
        json!([stats["state"], stats["sync"], stats["uptime"].is_number()])
    };
    assert_eq!(state(), json!(["listening", "no_peer", false]));
    daemon.fpm().send(&blackholes(3));
    let mut fpm = daemon.fpm();
    fpm.send_frame(&[route("203.0.113.0/24", by_id(7))]);
    fpm.send_bytes(&[1, 9, 0, 4]);
    assert_eq!(state(), json!(["connected", "copying", true]));

    let stats = daemon.try_cli("fpm stats -j").json();
    let counts = |stats: &serde_json::Value| {
        let keys = ["frames", "reconnects", "held_routes", "stale_routes"];
        keys.map(|key| stats[key].as_u64().unwrap())
    };
    assert_eq!(counts(&stats), [5, 1, 1, 3]);
    assert_eq!(stats["damaged_frames"]["frame_type"], 1);
    assert_eq!(stats["queue_peak"], 3);
    assert!(stats["apply_latency"]["max"].as_f64().unwrap() > 0.0);

    assert_eq!(daemon.cli("fpm clear"), "");
    let stats = daemon.cli_json("fpm stats");
    for view in [&stats, &stats["last_10s"]] {
        assert_eq!(counts(view), [0, 0, 1, 3]);
        assert_eq!(view["messages"]["new_route"], 0);
        assert_eq!(view["queue_peak"], 0);
        assert_eq!(view["apply_latency"]["max"], 0.0);
    }
    assert!(daemon.metrics().contains("holdfast_fpm_frames_total 5\n"));
    assert!(daemon.cli("fpm stats").contains("since the clear"));

    fpm.send(&[Message::EndOfCopy]);
    assert_eq!(daemon.cli_json("fpm stats")["last_10s"]["frames"], 1);
    wait_until("it is in sync", || state()[1] == "synced");
    assert_eq!(daemon.cli_json("fpm stats")["swept_routes"], 3);

    holdfast_tests::wait_for("the frame leaves the last 10 s", || {
        let stats = daemon.cli_json("fpm stats");
        let recent = &stats["last_10s"];
        if counts(recent) != [0, 0, 1, 0] || recent["queue_peak"] != 0 {
            std::thread::sleep(std::time::Duration::from_millis(500));
            return Err(stats.to_string());
        }
        assert!(stats["period"].as_f64().unwrap() >= 10.0 && stats["frames"] == 1);
        Ok(())
    });
    daemon.stop();
}
