//! The real Prometheus scrapes both daemons, and the rules and the dashboard find their data.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use holdfast_tests::lab::{Network, Ports};
use holdfast_tests::{DEADLINE, HoldfastRib, Netns, command, run, scratch_dir, wait_for};
use serde_json::Value;

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");
const PROMETHEUS: &str = "127.0.0.1:9090";
const RIB: &str = "127.0.0.1:9621";

/// The status and the body.
fn get(netns: &Netns, address: &str, path: &str) -> Result<(u16, String), String> {
    let response = netns.enter(|| {
        let mut stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response).map(|_| response)
    });
    let response = response.map_err(|error| error.to_string())?;
    let (head, body) = response.split_once("\r\n\r\n").expect("an HTTP response");
    Ok((head[9..12].parse().unwrap(), body.into()))
}

fn wait_for_answer(netns: &Netns, (address, path): (&str, &str), status: u16, text: &str) {
    wait_for(&format!("{path} gives {status} and {text:?}"), || {
        let answer = get(netns, address, path)?;
        let fits = answer.0 == status && answer.1.contains(text);
        fits.then_some(()).ok_or(format!("{answer:?}"))
    });
}

fn api(netns: &Netns, path: &str) -> Result<Value, String> {
    match get(netns, PROMETHEUS, &format!("/api/v1/{path}"))? {
        (200, body) => Ok(serde_json::from_str::<Value>(&body).unwrap()["data"].take()),
        (_, body) => Err(body),
    }
}

/// Waits until the query has a result.
fn wait_for_data(netns: &Netns, query: &str) {
    let encoded: String = query.bytes().map(|it| format!("%{it:02x}")).collect();
    wait_for(&format!("`{query}` returns data"), || {
        let data = api(netns, &format!("query?query={encoded}"))?;
        let found = data["result"][0].is_object();
        found.then_some(()).ok_or(data.to_string())
    });
}

/// The members of the arrays under `key`, in each of `values`.
fn each<'a>(values: impl IntoIterator<Item = &'a Value>, key: &str) -> Vec<&'a Value> {
    let arrays = values.into_iter().filter_map(|it| it[key].as_array());
    arrays.flatten().collect()
}

fn dashboard_queries() -> Vec<String> {
    let text = fs::read_to_string(format!("{PACKAGING}/grafana/holdfast.json")).unwrap();
    let text = (text.replace("$__rate_interval", "1m"))
        .replace("$dataplane", ".+")
        .replace("$rib", ".+");
    let dashboard: Value = serde_json::from_str(&text).unwrap();
    let targets = each(each([&dashboard], "panels"), "targets").into_iter();
    let variables = each([&dashboard["templating"]], "list").into_iter();
    let of_variables = variables.filter_map(|it| {
        let arguments = it["query"].as_str()?.strip_prefix("label_values(")?;
        arguments.strip_suffix(", instance)")
    });
    let of_panels = targets.map(|it| it["expr"].as_str().unwrap());
    of_panels.chain(of_variables).map(Into::into).collect()
}

/// Each rule's expression, without its comparison with the threshold.
fn alert_queries(netns: &Netns) -> Vec<String> {
    let data = api(netns, "rules").unwrap();
    let inner = |rule: &Value| {
        let words: Vec<_> = rule["query"].as_str().unwrap().rsplitn(3, ' ').collect();
        assert!(["==", ">", "<"].contains(&words[1]), "{rule}");
        words[2].to_owned()
    };
    let rules = each(each([&data], "groups"), "rules");
    rules.into_iter().map(inner).collect()
}

#[test]
fn promtool_accepts_the_rules_and_their_tests_pass() {
    for line in ["check rules alerts.yml", "test rules alerts.test.yml"] {
        let mut promtool = command(&format!("promtool {line}"));
        run(promtool.current_dir(format!("{PACKAGING}/prometheus")), "").success();
    }
}

#[test]
fn every_panel_and_alert_has_data_and_the_probes_follow_the_router() {
    let lab =
        Network::new(3, Some(Ports::Xdp)).start("[policy]\nmode = 'consistent'\nhash-seed = 7");
    let (router, dir) = (&lab.router, scratch_dir());
    let dataplane = lab.daemon.status().metrics_listen.unwrap().to_string();
    let config = format!(
        "global: {{scrape_interval: 1s}}
rule_files: ['{PACKAGING}/prometheus/alerts.yml']
scrape_configs:
  - {{job_name: holdfastd, static_configs: [{{targets: ['{dataplane}']}}]}}
  - {{job_name: holdfast-rib, static_configs: [{{targets: ['{RIB}']}}]}}"
    );
    fs::write(dir.path().join("prometheus.yml"), config).unwrap();
    let mut prometheus = command(&format!(
        "prometheus --config.file prometheus.yml --storage.tsdb.path data \
         --web.listen-address {PROMETHEUS}"
    ));
    let _prometheus = router.spawn("prometheus", prometheus.current_dir(dir.path()));

    let readiness = (dataplane.as_str(), "/readyz");
    wait_for_answer(router, (&dataplane, "/healthz"), 200, "ok");
    wait_for_answer(router, readiness, 503, "no RIB has sent");
    let rib = HoldfastRib::builder(router).feeding(&lab.daemon);
    let rib = rib.flags(&format!("--agentx-socket {}/none", dir.path().display()));
    let rib = rib
        .config("agentx\nip route 203.0.113.0/24 blackhole")
        .start();
    for probe in [readiness, (RIB, "/readyz"), (RIB, "/healthz")] {
        wait_for_answer(router, probe, 200, "ok");
    }

    lab.hosts[1].netns.ip("address add 192.0.2.1/32 dev lo");
    rib.cli("route add 192.0.2.1/32 via 198.18.1.2");
    lab.wait_for_route("192.0.2.1/32", &[1]);
    let client = &lab.hosts[0].netns;
    client
        .exec("ping -n -c 5 -i 0.01 -w 60 192.0.2.1")
        .success();
    rib.cli("route del 192.0.2.1/32");
    rib.cli("route add 192.0.2.2/32 nexthop via 198.18.0.2 nexthop via 198.18.1.2");
    lab.daemon.cli("nexthop drain via 198.18.0.2");
    client.exec("ping -n -c 3 -i 0.01 -W 0.1 203.0.113.1");
    lab.hosts[2].set_link(false);
    for fact in [
        r#"holdfast_member_packets_total{gateway="198.18.1.2",interface="eth1"} >= 5"#,
        r#"holdfast_drops_total{stage="pipeline",reason="blackhole"} == 3"#,
        r#"holdfast_port_up{port="eth1"} == 1"#,
        r#"holdfast_port_up{port="eth2"} == 0"#,
        r#"sum(holdfast_neighbours{family="ipv4"}) >= 2"#,
        r#"holdfast_service_member_held_buckets{prefix="192.0.2.2/32",interface="eth1"} == 4096"#,
        "holdfast_worker_busy_seconds_total % 1 > 0",
        "holdfast_fpm_apply_duration_seconds_count > 0",
        "holdfast_fpm_synced * holdfast_ready == 1",
        "count(process_resident_memory_bytes > 1e6) == 2",
    ] {
        wait_for_data(router, fact);
    }
    for queries in [dashboard_queries(), alert_queries(router)] {
        assert!(queries.len() >= 20, "{queries:?}");
        queries.iter().for_each(|it| wait_for_data(router, it));
    }
    for metrics in [lab.daemon.metrics(), rib.metrics()] {
        run(&mut command("promtool check metrics"), &metrics).success();
    }

    rib.configure("fpm address 127.0.0.1 port 9");
    wait_for_answer(
        router,
        (RIB, "/readyz"),
        503,
        "127.0.0.1:9 is not connected",
    );
    rib.stop();
    wait_for_answer(router, (&dataplane, "/metrics"), 200, "fpm_connected 0");
    wait_for_answer(router, readiness, 200, "ok");
    router.ip("link del eth2");
    wait_for_answer(router, readiness, 503, "port eth2 is not attached");
}
