//! A table against a device that records what it holds after each call.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use holdfast_ports::rte_flow::{
    Flow, FlowDevice, FlowRequest, FlowTable, Pattern, Placement, Redirect,
};
use ipnet::IpNet;

use crate::{INPUT, MAC, redirect};

#[derive(Default)]
struct Record {
    held: Vec<Flow>,
    history: Vec<Vec<Flow>>,
    calls: usize,
    refuses: Option<fn(&Flow) -> bool>,
    keeps: bool,
}

#[derive(Clone, Default)]
struct Device(Rc<RefCell<Record>>);

impl FlowDevice for Device {
    type Handle = Flow;

    fn create(&mut self, flow: &Flow) -> Result<Flow, String> {
        let record = &mut *self.0.borrow_mut();
        record.calls += 1;
        if record.refuses.is_some_and(|refuses| refuses(flow)) {
            return Err("table full".into());
        }
        assert!(!record.held.contains(flow));
        record.held.push(*flow);
        record.history.push(record.held.clone());
        Ok(*flow)
    }

    fn destroy(&mut self, flow: &mut Flow) -> Result<(), String> {
        let record = &mut *self.0.borrow_mut();
        record.calls += 1;
        if record.keeps {
            return Err("busy".into());
        }
        let position = record.held.iter().position(|it| it == flow);
        record.held.remove(position.expect("a live handle"));
        record.history.push(record.held.clone());
        Ok(())
    }

    fn count(&mut self, _: &Flow) -> Option<[u64; 2]> {
        Some([1, 100])
    }
}

/// The source, the destination and the TTL.
type Packet = (IpAddr, IpAddr, u8);

fn packet(source: &str, destination: &str, ttl: u8) -> Packet {
    (source.parse().unwrap(), destination.parse().unwrap(), ttl)
}

fn matches(pattern: &Pattern, (source, destination, ttl): Packet) -> bool {
    pattern.ipv6 == source.is_ipv6()
        && pattern.source.is_none_or(|it| it.contains(&source))
        && (pattern.destination).is_none_or(|it| it.contains(&destination))
        && (!pattern.expiring || ttl <= 1)
}

/// None if the packet goes to software.
fn hardware(held: &[Flow], packet: Packet) -> Option<Redirect> {
    let matching = || held.iter().filter(|it| matches(&it.pattern, packet));
    let best = matching().min_by_key(|it| it.priority)?;
    let mut equals = matching().filter(|it| it.priority == best.priority);
    assert!(
        equals.all(|it| it.redirect == best.redirect),
        "a tie in {held:#?}"
    );
    best.redirect
}

fn request(
    rule: u8,
    source: &str,
    destination: &str,
    redirect: Option<Redirect>,
) -> FlowRequest<u8> {
    FlowRequest {
        rule,
        port: INPUT,
        mac: MAC,
        pattern: Pattern {
            source: source.parse().ok(),
            destination: destination.parse().ok(),
            ..Pattern::default()
        },
        redirect: redirect.ok_or("no way".into()),
    }
}

fn table() -> (FlowTable<u8, Device>, Rc<RefCell<Record>>) {
    let device = Device::default();
    (FlowTable::new(device.clone()), device.0)
}

/// Each of three rules is absent, in software, or leads to one of two neighbours.
fn rules(state: u8) -> Vec<FlowRequest<u8>> {
    let fields = [
        ("192.0.2.0/25", "203.0.113.0/25"),
        ("192.0.2.0/24", "203.0.113.0/24"),
        ("192.0.2.128/25", "203.0.113.0/24"),
    ];
    let rules = (0..).zip(fields).filter_map(|(rule, (from, to))| {
        let choice = (state >> (2 * rule) & 3).checked_sub(1)?;
        Some(request(
            rule,
            from,
            to,
            (choice > 0).then(|| redirect(rule * 2 + choice)),
        ))
    });
    rules.collect()
}

#[test]
fn between_any_two_calls_a_packet_goes_the_old_way_the_new_way_or_to_software() {
    let transit = [
        packet("192.0.2.1", "203.0.113.1", 64),
        packet("192.0.2.1", "203.0.113.200", 64),
        packet("192.0.2.200", "203.0.113.1", 64),
    ];
    let exceptions = [
        packet("192.0.2.1", "203.0.113.1", 1),
        packet("192.0.2.200", "203.0.113.9", 64),
    ];
    let local = ["203.0.113.9/32".parse().unwrap()];
    let software = |requests: &[FlowRequest<u8>], packet| {
        let first = requests.iter().find(|it| matches(&it.pattern, packet));
        first?.redirect.clone().ok()
    };
    let refusals: [fn(&Flow) -> bool; 3] = [
        |_| false,
        |flow| flow.redirect == Some(redirect(2)),
        |flow| flow.redirect.is_none() && !flow.pattern.expiring,
    ];
    let mut forwarded = 0;
    for (refuses, change) in refusals
        .into_iter()
        .flat_map(|it| (0..4096).map(move |n| (it, n)))
    {
        let (mut table, record) = table();
        record.borrow_mut().refuses = Some(refuses);
        let [old, new] = [change / 64, change % 64].map(|state: u16| rules(state as u8));
        table.sync(&old, &local, Instant::now());
        table.sync(&new, &local, Instant::now());
        for packet in transit {
            let way = hardware(&record.borrow().held, packet);
            assert!(way.is_none() || way == software(&new, packet), "{new:#?}");
            forwarded += usize::from(way.is_some());
        }
        drop(table);
        let record = record.borrow();
        assert_eq!(record.held, []);
        for held in &record.history {
            assert_eq!(exceptions.map(|it| hardware(held, it)), [None; 2]);
            for packet in transit {
                let allowed = [None, software(&old, packet), software(&new, packet)];
                assert!(
                    allowed.contains(&hardware(held, packet)),
                    "{old:#?} {new:#?}"
                );
            }
        }
    }
    assert!(forwarded > 4096, "{forwarded}");
}

#[test]
fn a_rule_for_everything_leaves_the_router_and_the_martians_to_software() {
    let (mut table, record) = table();
    let mut requests = [0, 1].map(|rule| request(rule, "", "", Some(redirect(1))));
    requests[1].pattern.ipv6 = true;
    let local = ["192.0.2.9/32", "2001:db8::9/128"].map(|it| it.parse::<IpNet>().unwrap());
    table.sync(&requests, &local, Instant::now());
    let way = |from, to, ttl| hardware(&record.borrow().held, packet(from, to, ttl));
    let ipv4 = "192.0.2.9 224.0.0.5 255.255.255.255 127.0.0.1 0.0.0.0 169.254.0.1";
    for (host, special) in [
        ("192.0.2.1", ipv4),
        ("2001:db8::1", "ff02::5 fe80::1 ::1 ::"),
    ] {
        assert_eq!(
            [0, 1, 2].map(|ttl| way(host, host, ttl)),
            [None, None, Some(redirect(1))]
        );
        for address in special.split(' ') {
            let ways = [way(host, address, 64), way(address, host, 64)];
            assert_eq!(ways, [None; 2], "{address}");
        }
    }
    assert_eq!(way("2001:db8::1", "2001:db8::9", 64), None);
    table.sync(&[], &local, Instant::now());
    assert_eq!(record.borrow().held, []);
}

#[test]
fn a_new_mac_replaces_only_its_own_flow_and_the_count_carries_on() {
    let (mut table, record) = table();
    let mut requests = [
        request(0, "", "203.0.113.0/25", Some(redirect(1))),
        request(1, "", "203.0.113.128/25", Some(redirect(2))),
    ];
    table.sync(&requests, &[], Instant::now());
    record.borrow_mut().calls = 0;
    requests[0].redirect = Ok(redirect(3));
    table.sync(&requests, &[], Instant::now());
    assert_eq!(record.borrow().calls, 2);
    assert_eq!(
        [0, 1].map(|rule| table.count(&rule, INPUT)),
        [[2, 200], [1, 100]]
    );
}

#[test]
fn a_refusal_is_retried_ever_more_rarely_and_holds_back_what_it_overlaps() {
    let (mut table, record) = table();
    record.borrow_mut().refuses = Some(|flow| flow.redirect == Some(redirect(1)));
    let requests = [
        request(0, "192.0.2.0/25", "", Some(redirect(1))),
        request(1, "192.0.2.0/24", "", Some(redirect(2))),
        request(2, "198.51.100.0/24", "", Some(redirect(2))),
    ];
    let placements =
        |table: &FlowTable<_, _>| [0, 1, 2].map(|it| table.placement(&it, INPUT).cloned());
    let mut now = Instant::now();
    table.sync(&requests, &[], now);
    let refused = Placement::Refused("table full".into());
    let expected = [refused, Placement::Behind(0), Placement::Hardware];
    assert_eq!(placements(&table), expected.map(Some));
    for seconds in [10, 20, 40] {
        record.borrow_mut().calls = 0;
        let retry = table.sync(&requests, &[], now).unwrap();
        assert_eq!(
            (retry - now, record.borrow().calls),
            (Duration::from_secs(seconds), 0)
        );
        now = retry;
        table.sync(&requests, &[], now);
        assert_eq!(record.borrow().calls, 1);
    }
    record.borrow_mut().refuses = None;
    assert_eq!(
        table.sync(&requests, &[], now + Duration::from_secs(80)),
        None
    );
    assert_eq!(placements(&table), [const { Some(Placement::Hardware) }; 3]);
}

#[test]
fn a_flow_that_cannot_be_removed_keeps_its_guards_until_it_can() {
    let (mut table, record) = table();
    let now = Instant::now();
    table.sync(&[request(0, "", "", Some(redirect(1)))], &[], now);
    record.borrow_mut().keeps = true;
    table.sync(&[request(0, "", "", Some(redirect(2)))], &[], now);
    let refused = Placement::Refused("an old flow cannot be removed: busy".into());
    assert_eq!(table.placement(&0, INPUT), Some(&refused));
    record.borrow_mut().keeps = false;
    let held = record.borrow().held.clone();
    let retry = table.sync(&[], &[], now).unwrap();
    assert_eq!(
        (&record.borrow().held, table.totals().failed_removals),
        (&held, 1)
    );
    table.sync(&[], &[], retry);
    assert_eq!(record.borrow().held, []);
}
