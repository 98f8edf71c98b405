//! The flows that would be in a device that refuses nothing.

use super::{Flow, FlowRequest, Pattern, Placement};

const GUARD_PRIORITY: u32 = 0;

/// The positions of the requests before `index` that share a packet with it.
pub(super) fn earlier<K>(requests: &[FlowRequest<K>], index: usize) -> impl Iterator<Item = usize> {
    let request = &requests[index];
    (0..index).filter(move |&other| {
        requests[other].port == request.port && requests[other].pattern.overlaps(&request.pattern)
    })
}

/// Devices have few priorities, so only rules that overlap get different ones.
pub(super) fn flows<K: Clone>(requests: &[FlowRequest<K>]) -> Vec<Result<Flow, Placement<K>>> {
    let mut flows: Vec<Result<Flow, _>> = Vec::new();
    for (index, request) in requests.iter().enumerate() {
        let flow = || {
            if let Some(obstacle) = request.pattern.obstacle() {
                return Err(Placement::Ineligible(obstacle.into()));
            }
            let redirect = request.redirect.clone().map_err(Placement::Ineligible)?;
            let mut above = GUARD_PRIORITY;
            for other in earlier(requests, index) {
                let Ok(flow) = &flows[other] else {
                    return Err(Placement::Behind(requests[other].rule.clone()));
                };
                above = above.max(flow.priority);
            }
            Ok(Flow {
                priority: above + 1,
                port: request.port,
                mac: request.mac,
                pattern: request.pattern,
                redirect: Some(redirect),
            })
        };
        flows.push(flow());
    }
    flows
}

/// The flows that hand `flow`'s exceptions to software. They must be in the device before it is.
pub(super) fn guards(flow: Flow, exceptions: &[Pattern]) -> impl Iterator<Item = Flow> {
    let needed = exceptions
        .iter()
        .filter(move |it| it.overlaps(&flow.pattern));
    needed.map(move |&pattern| Flow {
        priority: GUARD_PRIORITY,
        pattern,
        redirect: None,
        ..flow
    })
}
