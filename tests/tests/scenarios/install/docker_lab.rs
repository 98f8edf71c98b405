//! The compose lab's own files, with namespaces in place of containers.

use std::fs;
use std::process::Command;

use holdfast_tests::{Holdfastd, Netns, Process, Veth, command, scratch_dir, wait_for};

use super::in_checkout;

fn start_frr(netns: &Netns, config: &str, flags: &[&str]) -> Process {
    let lab = in_checkout("docker/lab");
    let mut start = Command::new(lab.join("start-frr"));
    netns.spawn("FRR", start.arg(lab.join(config)).args(flags))
}

/// A host on the servers' bridge, which is in `switch`.
fn join(switch: &Netns, netns: &Netns, interface: &str, host: u8) {
    Veth::new(switch, &format!("to{host}"), netns, interface).create();
    switch.ip(&format!("link set to{host} master servers"));
    netns.ip(&format!("address add 198.18.1.{host}/24 dev {interface}"));
}

#[test]
fn the_client_reaches_the_anycast_servers_and_prometheus_scrapes() {
    let [router, client, switch] = ["router", "client", "switch"].map(Netns::new);
    Veth::new(&router, "eth0", &client, "eth0").create();
    router.ip("address add 198.18.0.2/24 dev eth0");
    client.ip("address add 198.18.0.128/24 dev eth0");
    switch.ip("link add servers up type bridge");
    join(&switch, &router, "eth1", 2);

    let config = fs::read_to_string(in_checkout("docker/lab/holdfastd.toml")).unwrap();
    let daemon = Holdfastd::builder()
        .netns(&router)
        .config(&config)
        .args(["--fpm-listen=127.0.0.1:2620"])
        .args(["--metrics-listen=127.0.0.1:9620"])
        .start();
    let data = scratch_dir();
    let mut prometheus = command("prometheus --config.file");
    prometheus.arg(in_checkout("docker/lab/prometheus.yml"));
    prometheus.arg("--storage.tsdb.path").arg(data.path());
    let _prometheus = router.spawn("prometheus", &mut prometheus);
    let mut speakers = vec![
        start_frr(&router, "router.conf", &["-M", "dplane_fpm_nl"]),
        start_frr(&client, "client.conf", &[]),
    ];
    for host in [128, 129] {
        let server = Netns::new("server");
        join(&switch, &server, "eth0", host);
        speakers.push(start_frr(&server, "server.conf", &[]));
    }

    wait_for("both servers and the client are routed", || {
        speakers.iter().for_each(Process::assert_running);
        let routes = daemon.cli("route show 203.0.113.1") + &client.ip("route show");
        let is_whole = routes.matches(" via ").count() == 3;
        is_whole.then_some(()).ok_or(routes)
    });
    client.exec("ping -n -c 1 -w 60 203.0.113.1").success();
    wait_for("Prometheus has scraped", || {
        let up = router.exec("promtool query instant http://127.0.0.1:9090 up");
        up.stdout.contains("=> 1").then_some(()).ok_or(up.stdout)
    });
    // The script passes the signal on to its daemons.
    for speaker in speakers {
        speaker.terminate();
    }
    daemon.stop();
}
