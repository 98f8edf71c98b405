//! The RIB's `/metrics` is what Prometheus expects.

use holdfast_tests::{command, run};

use super::*;

#[test]
fn promtool_accepts_the_metrics_and_they_count_routes() {
    let router = Router::start("", "");
    let add = |prefix: &str| format!("route add {prefix} via 2001:db8:1::2");
    router.rib.batch(&for_prefixes(700, add));
    let metrics = router.rib.metrics();
    run(&mut command("promtool check metrics"), &metrics).success();
    let counts_them = |line: &str| {
        let (series, value) = line.rsplit_once(' ').unwrap_or_default();
        let of_the_family = !line.starts_with('#') && series.contains("\"ipv6\"");
        of_the_family && (700.0..720.0).contains(&value.parse::<f64>().unwrap())
    };
    assert!(metrics.lines().any(counts_them), "{metrics}");
}
