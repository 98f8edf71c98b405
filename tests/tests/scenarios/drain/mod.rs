//! What an operator types and sees of handover.

mod commands;
mod services;
mod trouble;
mod views;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use holdfast_fpm::Family;
use holdfast_tests::lab::{Lab, Network, Ports};
use holdfast_tests::packet::{Packet, Transport};
use holdfast_tests::{Holdfastd, Process, wait_for, wait_until};
use serde_json::{Value, json};

use crate::messages::ecmp;
use crate::probes::{Injector, wait_for_echo};

const SERVICE: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
const SERVICE_6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1));
const FLOWS: Range<u16> = 1000..1300;

/// Host 0 sends, and hosts 1 to 3 are the members of a service whose buckets are busy. Host 4 is spare.
fn busy_lab(service: IpAddr, config: &str) -> Lab {
    let lab = Network::new(5, Some(Ports::Xdp)).start(config);
    lab.daemon.fpm().send(&ecmp(&lab, service, 10, &[1, 2, 3]));
    for host in &lab.hosts[1..4] {
        wait_for_echo(&lab.hosts[0].netns, host.address(Family::of(service)));
    }
    send(&lab, service, FLOWS);
    lab
}

/// A datagram from each of these ports.
fn send(lab: &Lab, to: IpAddr, ports: impl IntoIterator<Item = u16>) {
    let from = lab.hosts[0].address(Family::of(to));
    let datagram = |port| Packet {
        transport: Transport::Udp(port),
        ..Packet::udp(from, to, 0)
    };
    Injector::new(lab, &lab.hosts[0]).send_all(ports.into_iter().map(datagram));
}

fn array(value: Value) -> Vec<Value> {
    serde_json::from_value(value).unwrap()
}

/// The table of a route, once its members have been given `packets` in all.
#[track_caller]
fn table_after(daemon: &Holdfastd, route: IpAddr, packets: usize) -> Value {
    wait_for(&format!("the members have {packets} packets"), || {
        let table = daemon.cli_json(&format!("nexthop table show route {route}"))[0].take();
        let members = table["members"].as_array().unwrap().iter();
        match members
            .map(|it| it["packets"].as_u64().unwrap())
            .sum::<u64>()
        {
            sum if sum == packets as u64 => Ok(table),
            _ => Err(table.to_string()),
        }
    })
}

#[track_caller]
fn wait_for_line(process: &Process, text: &str) {
    wait_for(&format!("a line has {text:?}"), || {
        let log = process.log();
        log.contains(text).then_some(()).ok_or(log)
    });
}

/// The sum of the samples of `holdfast_NAME` that have all these labels.
#[track_caller]
fn metric(metrics: &str, name: &str, labels: &[&str]) -> f64 {
    let values = Vec::from_iter(metrics.lines().filter_map(|line| {
        let (series, value) = line.strip_prefix("holdfast_")?.rsplit_once(' ')?;
        let fits = series.split('{').next() == Some(name);
        (fits && labels.iter().all(|it| series.contains(it))).then(|| value.parse::<f64>().unwrap())
    }));
    assert!(!values.is_empty(), "no {name} {labels:?} in {metrics}");
    values.iter().sum()
}

/// Requires this exit code, and this text on standard error. Returns the standard output.
#[track_caller]
fn assert_says(daemon: &Holdfastd, words: &str, code: i32, text: &str) -> String {
    let ended = daemon.try_cli(words);
    assert!(
        ended.status.code() == Some(code) && ended.stderr.contains(text),
        "{ended:?}"
    );
    ended.stdout
}
