//! Policy rules, and the packets that aim at them.

use etherparse::IpNumber;
use holdfast_fpm::{Family, PolicyRule, Route, TableId};
use holdfast_tests::packet::Packet;
use ipnet::IpNet;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::{Destinations, Transit};
use crate::workload::network::{self, GROUP_WIDTH, GROUPS};
use crate::workload::random_address;

/// Tells the single rule's packets from the others in a mix.
pub const MATCHED_PORT: u16 = 5001;
/// Where the single rule leads.
pub const FULL_TABLE: TableId = TableId(100);
/// The varied rules lead to a table for each group, as `set nexthop-group` does.
const FIRST_GROUP_TABLE: u32 = 10_000;
const FIRST_PRIORITY: u32 = 300;
const RULES: u32 = 1000;
const SERVICES: [u16; 8] = [22, 25, 53, 80, 123, 443, 4500, 5060];
/// AF11, AF21, AF31, AF41, EF and CS6.
const DSCPS: [u8; 6] = [10, 18, 26, 34, 46, 48];

/// A group that shares no gateway with this one, so that a frame shows which table routed it.
pub fn other_group(group: usize) -> usize {
    (group + GROUP_WIDTH) % GROUPS
}

pub fn single(family: Family) -> PolicyRule {
    let mut rule = PolicyRule::new(FIRST_PRIORITY, family, FULL_TABLE);
    rule.source = Some(IpNet::new_assert(network::source(family), 24).trunc());
    rule.ip_protocol = Some(IpNumber::UDP.0);
    rule.destination_ports = Some([MATCHED_PORT; 2]);
    rule
}

pub fn default_routes(family: Family) -> impl Iterator<Item = Route> {
    let everything = IpNet::new_assert(network::source(family), 0);
    (0..GROUPS).map(move |group| {
        let mut route = network::route((everything, group));
        route.key.table = TableId(FIRST_GROUP_TABLE + group as u32);
        route
    })
}

/// Makes the rules, gives each packet a customer's source, and aims every other one at a rule.
///
/// | of 100 rules | match |
/// |---|---|
/// | 30 | a customer's source prefix |
/// | 15 | a destination prefix of the table |
/// | 15 | both |
/// | 20 | a destination prefix, TCP or UDP, and a service's port |
/// | 10 | TCP or UDP, and any one port |
/// | 5 | a source prefix and a DSCP |
/// | 5 | a source prefix, TCP or UDP, and a range of ports |
pub fn varied(
    packets: &mut [Transit],
    table: Destinations<'_>,
    random: &mut impl Rng,
) -> Vec<PolicyRule> {
    let family = Family::of(table.flows[0].destination);
    let (customers, lengths) = match family {
        Family::Ipv4 => ("198.18.0.0/15", [26, 27, 28, 29, 30, 32]),
        Family::Ipv6 => ("2001:db8::/32", [44, 48, 52, 56, 64, 128]),
    };
    let customers: IpNet = customers.parse().expect("a constant");
    // Each rule, with a packet that is inside its destination prefix.
    let mut rules = Vec::new();
    for number in 0..RULES {
        let example = packets.choose(random).expect("there are packets").clone();
        let routed = table.naive.route(example.packet.destination);
        let destination = routed.map(|(prefix, _)| prefix);
        let length = *lengths.choose(random).expect("a constant");
        let source = Some(IpNet::new_assert(random_address(customers, random), length).trunc());
        let protocol = [IpNumber::TCP.0, IpNumber::UDP.0].choose(random).copied();
        let port = random.random_range(1024..60_000);

        let to = TableId(FIRST_GROUP_TABLE + random.random_range(0..GROUPS as u32));
        let mut rule = PolicyRule::new(FIRST_PRIORITY + number, family, to);
        match random.random_range(0..100) {
            0..30 => rule.source = source,
            30..45 => rule.destination = destination,
            45..60 => (rule.source, rule.destination) = (source, destination),
            60..80 => {
                (rule.destination, rule.ip_protocol) = (destination, protocol);
                rule.destination_ports = SERVICES.choose(random).map(|&it| [it; 2]);
            }
            80..90 => (rule.ip_protocol, rule.destination_ports) = (protocol, Some([port; 2])),
            90..95 => (rule.source, rule.dscp) = (source, DSCPS.choose(random).copied()),
            _ => {
                (rule.source, rule.ip_protocol) = (source, protocol);
                rule.destination_ports = Some([port, port + random.random_range(10..2000)]);
            }
        }
        rules.push((rule, example));
    }

    // The packets are UDP, since TCP's header would make them longer than plain ones.
    let is_open_to_udp = |it: &&(PolicyRule, _)| it.0.ip_protocol != Some(IpNumber::TCP.0);
    let targets: Vec<_> = rules.iter().filter(is_open_to_udp).collect();
    for (index, transit) in packets.iter_mut().enumerate() {
        transit.packet.source = random_address(customers, random);
        transit.packet.destination_port = *SERVICES.choose(random).expect("a constant");
        if index % 2 == 0 {
            let (rule, example) = targets.choose(random).expect("most are open");
            aim(transit, rule, example, random);
        }
        if let Some((rule, _)) = rules.iter().find(|it| matches(&it.0, &transit.packet)) {
            transit.group = (rule.table.0 - FIRST_GROUP_TABLE) as usize;
            transit.matches_a_rule = true;
        }
    }
    rules.into_iter().map(|(rule, _)| rule).collect()
}

fn aim(transit: &mut Transit, rule: &PolicyRule, example: &Transit, random: &mut impl Rng) {
    let packet = &mut transit.packet;
    if let Some(source) = rule.source {
        packet.source = random_address(source, random);
    }
    if rule.destination.is_some() {
        packet.destination = example.packet.destination;
    }
    if let Some([first, last]) = rule.destination_ports {
        packet.destination_port = random.random_range(first..=last);
    }
    packet.tos = rule.dscp.unwrap_or(0) << 2;
}

fn matches(rule: &PolicyRule, packet: &Packet) -> bool {
    let has_port = |[first, last]: [u16; 2]| (first..=last).contains(&packet.destination_port);
    rule.source.is_none_or(|it| it.contains(&packet.source))
        && (rule.destination).is_none_or(|it| it.contains(&packet.destination))
        && rule.ip_protocol.is_none_or(|it| it == IpNumber::UDP.0)
        && rule.destination_ports.is_none_or(has_port)
        && rule.dscp.is_none_or(|it| it == packet.tos >> 2)
}
