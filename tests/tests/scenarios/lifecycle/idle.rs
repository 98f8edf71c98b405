//! A daemon with nothing to do sleeps.

use std::thread;
use std::time::{Duration, Instant};

use holdfast_tests::lab::{Lab, Ports};

/// Several rounds of the slowest timer.
const WINDOW: Duration = Duration::from_secs(5);

on_every_port_kind!(it_uses_under_two_percent_of_a_core);
fn it_uses_under_two_percent_of_a_core(ports: Ports) {
    let lab = Lab::start(2, ports);
    // Workers that have been busy must go back to sleep.
    lab.hosts[0]
        .netns
        .exec("ping -n -c 20 -i 0.01 -w 60 198.18.1.2")
        .success();

    // This is the daemon's own CPU time, which other load on the machine does not add to.
    let process = lab.daemon.process();
    let (start, used_before) = (Instant::now(), process.cpu_time());
    thread::sleep(WINDOW);
    let share = (process.cpu_time() - used_before).div_duration_f64(start.elapsed());
    assert!(share < 0.02, "idle at {:.1}% of a core", 100.0 * share);

    lab.hosts[0]
        .netns
        .exec("ping -n -c 1 -W 60 198.18.1.2")
        .success();
    lab.daemon.stop();
}
