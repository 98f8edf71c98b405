//! `/metrics` is what Prometheus expects.

use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::{command, run};

use crate::messages::ecmp;

#[test]
fn promtool_accepts_the_metrics_of_a_working_router() {
    let lab = Lab::start(3, Ports::Xdp);
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, "203.0.113.1".parse().unwrap(), 10, &[1, 2]));
    lab.hosts[0]
        .netns
        .exec("ping -n -c 3 -i 0.01 -w 60 198.18.1.2")
        .success();

    let metrics = lab.daemon.metrics();
    run(&mut command("promtool check metrics"), &metrics).success();
    let counts_the_pings = |line: &str| {
        let (series, value) = line.rsplit_once(' ').unwrap_or_default();
        let of_the_port = series.contains("packets_total") && series.contains("\"eth0\"");
        of_the_port && value.parse::<f64>().unwrap() >= 3.0
    };
    assert!(metrics.lines().any(counts_the_pings), "{metrics}");
}
