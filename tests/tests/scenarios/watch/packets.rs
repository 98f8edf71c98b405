//! `drops`, `trace` and `capture`.

use std::process::Command;

use holdfast_tests::packet::Heard;
use holdfast_tests::{Process, Tap, command, run};
use serde_json::Value;

use super::*;

/// Runs `holdfast` in a shell, with `rest` after it, and returns once the workers are looking.
fn watching(lab: &Lab, rest: &str) -> Process {
    let holdfast = lab.daemon.cli_command("");
    let mut shell = Command::new(holdfast_tests::tool("bash"));
    shell.args(["-o", "pipefail", "-c", &format!("\"$@\" {rest}"), "bash"]);
    shell.arg(holdfast.get_program()).args(holdfast.get_args());
    let process = Process::spawn("holdfast", &mut shell);
    wait_until("it listens", || process.log().contains("listening on"));
    process
}

fn json_lines(process: &Process) -> Vec<Value> {
    assert!(process.wait().success(), "{}", process.log());
    let log = process.log();
    log.lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect()
}

on_both_port_kinds!(a_trace_shows_the_way_that_each_packet_took);
fn a_trace_shows_the_way_that_each_packet_took(ports: Ports) {
    let lab = lab(ports);
    let taps = [1, 2].map(|host| Tap::open(&lab.hosts[host].netns, "eth0"));
    let served = watching(&lab, "-j trace iif eth0 to 203.0.113.0/24 udp count 32");
    let dropped = watching(&lab, "-j trace dropped count 2");
    let as_text = watching(&lab, "trace sport 1007 oif eth1 count 0 | head -1");
    let mut packets = Vec::new();
    for port in 1000..1032 {
        packets.push(datagram(&lab, lab.hosts[1].address(Family::Ipv4), port));
        packets.push(datagram(&lab, SERVICE, port));
    }
    packets.insert(9, datagram(&lab, BLACKHOLED, 1));
    packets.push(Packet {
        ttl: 1,
        ..datagram(&lab, SERVICE, 2)
    });
    Injector::new(&lab, &lab.hosts[0]).send_all(packets);

    let traces = json_lines(&served);
    assert_eq!(traces.len(), 32);
    let mut arrived = [Vec::new(), Vec::new()];
    for (trace, port) in traces.iter().zip(1000_u16..) {
        let (sport, dport) = (&trace["sport"], &trace["dport"]);
        let question = format!("route get {SERVICE} from 198.18.0.2 sport {sport} dport {dport}");
        let expected = &lab.daemon.cli_json(&question)[0];
        for key in ["prefix", "hash", "bucket", "gateway", "dev"] {
            assert!(
                trace[key] == expected[key] && !trace[key].is_null(),
                "{key} in {trace}"
            );
        }
        assert_eq!(
            [&trace["iif"], &trace["table"], &trace["verdict"]],
            ["eth0", "main", "forwarded"]
        );
        let member = usize::from(trace["dev"] == "eth2");
        wait_until("it arrives where the trace says", || {
            arrived[member].extend(taps[member].arrived());
            let mut packets = arrived[member].iter().filter_map(|it| Heard::in_frame(it));
            packets.any(|it| it.destination() == SERVICE && it.serial() == port)
        });
    }

    let traces = json_lines(&dropped);
    let verdicts = traces.iter().map(|it| [&it["prefix"], &it["verdict"]]);
    assert_eq!(
        Vec::from_iter(verdicts),
        [
            ["192.0.2.0/24", "blackhole"],
            ["203.0.113.1/32", "ttl_expired"]
        ]
    );
    assert!(as_text.wait().success(), "it outlives `head` or complains");
    assert!(
        as_text
            .log()
            .contains(" iif eth0 udp 198.18.0.2:1007 > 198.18.1.2:")
    );

    let drops = lab.daemon.cli("drops");
    let counted: Vec<_> = drops.lines().filter(|line| line.starts_with('1')).collect();
    assert!(
        counted[0].contains("ttl_expired") && counted[1].contains("a blackhole route"),
        "{drops}"
    );
    for drop in lab.daemon.cli_json("drops").as_array().unwrap() {
        assert!(drop["explanation"].as_str().unwrap().len() > 15, "{drop}");
    }
}

on_both_port_kinds!(tcpdump_reads_a_capture_of_both_directions);
fn tcpdump_reads_a_capture_of_both_directions(ports: Ports) {
    let lab = lab(ports);
    let file = lab.daemon.run_dir().join("cut.pcap");
    let piped = watching(&lab, "capture dev eth1 icmp count 2 | tcpdump -nvr -");
    let saved = watching(
        &lab,
        &format!("capture icmp count 1 snaplen 40 file {}", file.display()),
    );
    lab.hosts[0]
        .netns
        .exec("ping -c 1 -w 60 -s 1400 198.18.1.2")
        .success();

    assert!(piped.wait().success() && saved.wait().success());
    let log = piped.log();
    let (request, reply) = log.split_once("echo request").expect(&log);
    assert!(
        request.contains("ttl 63") && reply.contains("ttl 64"),
        "{log}"
    );
    assert!(
        reply.contains("echo reply") && !log.contains("cksum") && !log.contains("[|"),
        "{log}"
    );
    let cut = run(
        &mut command("tcpdump -enr -"),
        std::fs::read(&file).unwrap(),
    )
    .success();
    assert!(
        cut.contains("length 1442") && cut.contains("[|icmp]"),
        "{cut}"
    );
}

#[test]
fn a_bad_filter_or_a_fifth_watcher_is_refused_in_words() {
    let lab = lab(Ports::Xdp);
    let request = holdfast_api::Request::Trace(Default::default());
    let mut clients = [(); 5].map(|()| lab.daemon.client());
    let replies = (clients.each_mut()).map(|it| it.request(&request).unwrap().next().unwrap());
    let refusal = replies[4].as_ref().expect_err("a fifth").to_string();
    assert!(
        replies[3].is_ok() && refusal.contains("running already"),
        "{refusal}"
    );
    drop(clients);

    for (words, complaint) in [
        ("trace dev lo", "\"lo\" is no port"),
        ("trace verdict lost", "choose among dropped, forwarded"),
        ("capture sport https-ish", "invalid port"),
        ("capture file /nonexistent/x", "Cannot write"),
        ("top", "needs a terminal"),
    ] {
        holdfast_tests::wait_for(complaint, || match lab.daemon.try_cli(words) {
            result if !result.status.success() && result.stderr.contains(complaint) => Ok(()),
            result => Err(result.stderr),
        });
    }
}
