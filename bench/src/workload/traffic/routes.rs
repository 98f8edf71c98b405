//! What each kind of traffic needs over FPM, on top of the full table.

use holdfast_fpm::{
    Behaviour, Encap, Endpoint, Family, IfIndex, Label, LabelRoute, Message, Path, Route, RouteKey,
    Target,
};
use ipnet::IpNet;

use super::{FIRST_OUT_LABEL, Kind, OWN_SID, Traffic, remote_sid, rules};
use crate::workload::network::{self, BUCKETS, GATEWAYS, GROUPS};

pub const ROUTE_MTU: u32 = 1400;
/// Linux's `SEG6_IPTUN_MODE_ENCAP`.
const H_ENCAPS: u32 = 1;
/// The kinds that have gateways and groups of their own, numbered from here.
const OWN_GATEWAYS: [(Kind, usize); 3] = [
    (Kind::VlanOut, 100),
    (Kind::MplsPush, 200),
    (Kind::Srv6Encap, 300),
];

impl Traffic<'_> {
    /// `vlans` has the VLAN interface of each gateway, and `ingress` names the port of the rules.
    pub fn messages(&self, ingress: &str, egress: IfIndex, vlans: &[IfIndex]) -> Vec<Message> {
        let family = self.family;
        let path = |kind, number: usize| {
            let mut path = Path::via(network::gateway(family, number), egress);
            match kind {
                Kind::VlanOut => path.interface = vlans[number],
                Kind::MplsPush | Kind::MplsSwap => {
                    let (labels, ttl) = (vec![FIRST_OUT_LABEL + number as u32], None);
                    path.encap = Some(Encap::Mpls { labels, ttl });
                }
                Kind::Srv6Encap => {
                    let (mode, segments) = (H_ENCAPS, vec![remote_sid(number)]);
                    path.encap = Some(Encap::Seg6 { mode, segments });
                }
                _ => {}
            }
            path
        };

        let mut messages = self.segment_routes(egress);
        for (kind, first) in OWN_GATEWAYS.into_iter().filter(|it| self.has(it.0)) {
            let gateway = |it| network::path_message(family, first + it, path(kind, it));
            messages.extend((0..GATEWAYS).map(gateway));
            messages.extend((0..GROUPS).map(|group| {
                let members = network::members(group).map(|it| first + it);
                network::group_message(family, first + group, &members, BUCKETS)
            }));
        }
        let table = crate::workload::routes(self.table.prefixes);
        let changed = table.filter_map(|(prefix, group)| self.changed_route(prefix, group));
        messages.extend(changed.map(Message::NewRoute));
        for transit in &self.packets {
            if matches!(transit.kind, Kind::MplsSwap | Kind::MplsPop) {
                let members = network::members(transit.group);
                let paths = members.map(|it| path(transit.kind, it).weighted(1));
                let route = LabelRoute::new(Label(transit.label()), paths.into());
                messages.push(Message::NewLabelRoute(route));
            }
        }
        if self.has(Kind::ManyRules) {
            messages.extend(rules::default_routes(family).map(Message::NewRoute));
        }
        messages.extend(self.rules.iter().cloned().map(|mut rule| {
            rule.input = Some(ingress.into());
            Message::NewRule(rule)
        }));
        messages
    }

    /// What replaces a route of the full table, or joins it in another table.
    fn changed_route(&self, prefix: IpNet, group: usize) -> Option<Route> {
        let mut route = network::route((prefix, group));
        let to_group = |group| Target::Nexthop(network::group_id(self.family, group));
        match self.parts[self.part_of(prefix)] {
            Kind::OwnMtu => route.mtu = Some(ROUTE_MTU),
            Kind::Rule => {
                route.key.table = rules::FULL_TABLE;
                route.target = to_group(rules::other_group(group));
            }
            kind => {
                let (_, first) = OWN_GATEWAYS.into_iter().find(|it| it.0 == kind)?;
                route.target = to_group(first + group);
            }
        }
        Some(route)
    }

    /// The router's own SID, and the way to the locator of each remote one.
    fn segment_routes(&self, egress: IfIndex) -> Vec<Message> {
        let route = |prefix, path: Path| {
            let target = Target::Paths(vec![path.weighted(1)]);
            Message::NewRoute(Route::new(RouteKey::main(prefix), target))
        };
        let mut messages = Vec::new();
        if self.has(Kind::Srv6End) {
            let mut path = Path::direct(egress);
            path.encap = Some(Endpoint::new(Behaviour::End).encap());
            messages.push(route(IpNet::V6(OWN_SID.into()), path));
        }
        if self.has(Kind::Srv6Encap) {
            messages.extend((0..GATEWAYS).map(|number| {
                let locator = IpNet::new_assert(remote_sid(number).into(), 64);
                let gateway = network::gateway(Family::Ipv6, number);
                route(locator, Path::via(gateway, egress))
            }));
        }
        messages
    }
}
