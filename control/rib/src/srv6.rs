//! From the configuration of SRv6 to local SIDs and encapsulations.

use holdfast_fpm::{Behaviour, Encap, Endpoint, IfIndex, MicroSid, RouteKey, TableId};
use ipnet::Ipv6Net;

use crate::state::RibState;
use crate::{Announcement, Hop, Origin, Sid, SidFunction, Source, Srv6Config, StaticRoute, Via};

const SEG6_ENCAP: u32 = 1;
const SEG6_ENCAP_REDUCED: u32 = 3;
/// Keeps a SID apart from a static route of the same prefix.
const SID: u32 = 1 << 9;

pub fn is_sid(origin: Origin) -> bool {
    origin.instance & SID != 0
}

pub fn sid_routes(state: &RibState) -> impl Iterator<Item = Announcement> {
    let sids = state.config.srv6.sids.iter();
    sids.filter_map(|(&prefix, sid)| sid_route(state, prefix, sid))
}

/// `None` while the SID's locator, VRF or interface is missing.
fn sid_route(state: &RibState, prefix: Ipv6Net, sid: &Sid) -> Option<Announcement> {
    let locator = state.config.srv6.locators.get(&sid.locator)?;
    let [block, ..] = locator.lengths()?;
    let loopback = state.interfaces().find(|it| it.1.is_loopback);
    let mut interface: Option<IfIndex> = loopback.map(|it| it.0);
    let behaviour = match &sid.function {
        SidFunction::End => Behaviour::End,
        SidFunction::EndX(name, neighbour) => {
            interface = state.interface_named(name);
            Behaviour::EndX(*neighbour, interface)
        }
        SidFunction::EndDt4(vrf) => Behaviour::EndDt4(state.vrf_table(vrf)?),
        SidFunction::EndDt6(vrf) => Behaviour::EndDt6(state.vrf_table(vrf)?),
        SidFunction::EndDt46(vrf) => Behaviour::EndDt46(state.vrf_table(vrf)?),
    };
    let mut endpoint = Endpoint::new(behaviour);
    if matches!(behaviour, Behaviour::End | Behaviour::EndX(..)) {
        let function = prefix.prefix_len().checked_sub(block)?;
        endpoint.micro_sid = sid.micro.then_some(MicroSid { block, function });
        endpoint.pops_header = locator.psp;
    }
    let mut hop = Hop::direct(interface?, TableId::MAIN);
    hop.encap = Some(endpoint.encap());
    let key = RouteKey::main(prefix.into());
    let mut route = Announcement::new(key, Source::Static, Via::Hops(vec![hop]));
    route.origin.instance = Origin::CONFIGURED | SID;
    Some(route)
}

/// That of a static route's line, if it has segments.
pub fn encap(config: &Srv6Config, vrf: &str, line: &StaticRoute) -> Option<Encap> {
    let all = Some(&config.segments).filter(|all| !all.is_empty())?;
    let segments = all.get(&(vrf.into(), line.clone()))?;
    Some(Encap::Seg6 {
        mode: if segments.reduced {
            SEG6_ENCAP_REDUCED
        } else {
            SEG6_ENCAP
        },
        segments: segments.list.clone(),
    })
}
