//! Next hops, from ZAPI's form to the RIB's and back.

use holdfast_fpm::{Behaviour, Discard, Encap, Endpoint, IfIndex, Label, TableId, WeightedPath};
use holdfast_rib_core::{GroupView, Hop, HopView};
use holdfast_zapi::{Blackhole, LocalSid, Nexthop, Via, VrfId};

use super::Refusal;
use super::topology::Topology;

const MAX_WEIGHT: u64 = 255;
const MAX_LABEL: u32 = (1 << 20) - 1;
const SEG6_ENCAP: u32 = 1;

/// `table` is that of the message's VRF.
pub fn hops(paths: &[Nexthop], table: TableId, topology: &Topology) -> Result<Vec<Hop>, Refusal> {
    let heaviest = paths.iter().filter_map(|it| it.weight).max().unwrap_or(0);
    let hop = |path: &Nexthop| {
        let weight = u128::from(path.weight.unwrap_or(1)) * u128::from(MAX_WEIGHT)
            / u128::from(heaviest.max(MAX_WEIGHT));
        let gateway = path.via.gateway().filter(|it| !it.is_unspecified());
        let mut hop = Hop {
            gateway,
            interface: path.via.interface(),
            discard: None,
            table,
            onlink: path.onlink,
            weight: weight.max(1) as u16,
            encap: encap(path)?,
        };
        match (path.via, topology.table(path.vrf)) {
            (Via::Blackhole(Blackhole::Reject), _) => hop.discard = Some(Discard::Unreachable),
            (Via::Blackhole(Blackhole::Prohibit), _) => hop.discard = Some(Discard::Prohibit),
            (Via::Blackhole(_), _) => hop.discard = Some(Discard::Blackhole),
            (_, Some(table)) => hop.table = table,
            (_, None) => hop.interface = Some(IfIndex(0)),
        }
        Ok(hop)
    };
    paths.iter().map(hop).collect()
}

fn encap(path: &Nexthop) -> Result<Option<Encap>, Refusal> {
    if path.router_mac.is_some() {
        return Err("EVPN is not supported");
    }
    if let Some(sid) = &path.local_sid {
        return endpoint(sid, path.via.interface()).map(|it| Some(it.encap()));
    }
    if !path.segments.is_empty() {
        let (mode, segments) = (SEG6_ENCAP, path.segments.clone());
        return Ok(Some(Encap::Seg6 { mode, segments }));
    }
    let pushed = path.labels.iter().filter(|&&it| it != Label::IMPLICIT_NULL);
    let labels: Vec<_> = pushed.map(|it| it.0).collect();
    if labels.iter().any(|&it| it > MAX_LABEL) {
        return Err("a label has more than 20 bits");
    }
    Ok((!labels.is_empty()).then_some(Encap::Mpls { labels, ttl: None }))
}

fn endpoint(sid: &LocalSid, interface: Option<IfIndex>) -> Result<Endpoint, Refusal> {
    // Linux's `SEG6_LOCAL_ACTION_*`.
    Ok(Endpoint::new(match sid.action {
        _ if sid.flavours != 0 => return Err("SRv6 flavours are not supported"),
        1 => Behaviour::End,
        2 => Behaviour::EndX(sid.ipv6, interface),
        7 => Behaviour::EndDt6(sid.table),
        8 => Behaviour::EndDt4(sid.table),
        16 => Behaviour::EndDt46(sid.table),
        _ => return Err("that SRv6 behaviour is not supported"),
    }))
}

/// The paths that packets take.
pub fn resolved(group: &GroupView, vrf: VrfId, topology: &Topology) -> Vec<Nexthop> {
    let Some(discard) = group.discard else {
        return group.paths.iter().map(|it| nexthop(it, topology)).collect();
    };
    let mut path = Nexthop::from(Via::Blackhole(match discard {
        Discard::Blackhole => Blackhole::Drop,
        Discard::Unreachable => Blackhole::Reject,
        Discard::Prohibit => Blackhole::Prohibit,
    }));
    path.vrf = vrf;
    vec![path]
}

/// The active hops, with the gateways that were announced.
pub fn announced(group: &GroupView, vrf: VrfId, topology: &Topology) -> Vec<Nexthop> {
    if group.discard.is_some() || group.hops.is_empty() {
        return resolved(group, vrf, topology);
    }
    let active = |view: &HopView| {
        let mut path = nexthop(view.resolved.first()?, topology);
        if let Some(address) = view.hop.gateway.filter(|_| view.recursive) {
            let resolved = IfIndex(0);
            path.via = Via::Gateway { address, resolved };
        }
        Some(path)
    };
    group.hops.iter().filter_map(active).collect()
}

fn nexthop(WeightedPath { path, weight }: &WeightedPath, topology: &Topology) -> Nexthop {
    let interface = path.interface;
    let mut nexthop = Nexthop::from(match path.gateway {
        Some(address) => Via::GatewayOn { address, interface },
        None => Via::Interface(interface),
    });
    nexthop.vrf = topology.vrf_of(interface).unwrap_or_default();
    nexthop.onlink = path.onlink;
    nexthop.weight = (*weight > 1).then_some((*weight).into());
    if let Some(Encap::Mpls { labels, .. }) = &path.encap {
        nexthop.labels = labels.iter().copied().map(Label).collect();
    }
    nexthop
}
