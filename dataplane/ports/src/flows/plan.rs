//! The flows that would be in a device that refuses nothing.

use super::{Flow, Pattern, Placement, Wish};

const GUARD_PRIORITY: u32 = 0;

/// The positions of the wishes before `index` that share a packet with it.
pub(super) fn earlier<K>(wishes: &[Wish<K>], index: usize) -> impl Iterator<Item = usize> {
    let wish = &wishes[index];
    (0..index).filter(move |&other| {
        wishes[other].port == wish.port && wishes[other].pattern.overlaps(&wish.pattern)
    })
}

/// Devices have few priorities, so only rules that overlap get different ones.
pub(super) fn flows<K: Clone>(wishes: &[Wish<K>]) -> Vec<Result<Flow, Placement<K>>> {
    let mut flows: Vec<Result<Flow, _>> = Vec::new();
    for (index, wish) in wishes.iter().enumerate() {
        let flow = || {
            if let Some(obstacle) = wish.pattern.obstacle() {
                return Err(Placement::Ineligible(obstacle.into()));
            }
            let exit = wish.exit.clone().map_err(Placement::Ineligible)?;
            let mut above = GUARD_PRIORITY;
            for other in earlier(wishes, index) {
                let Ok(flow) = &flows[other] else {
                    return Err(Placement::Behind(wishes[other].rule.clone()));
                };
                above = above.max(flow.priority);
            }
            Ok(Flow {
                priority: above + 1,
                port: wish.port,
                mac: wish.mac,
                pattern: wish.pattern,
                exit: Some(exit),
            })
        };
        flows.push(flow());
    }
    flows
}

/// Those that must be in the device before `flow` is.
pub(super) fn guards(flow: Flow, exceptions: &[Pattern]) -> impl Iterator<Item = Flow> {
    let needed = exceptions
        .iter()
        .filter(move |it| it.overlaps(&flow.pattern));
    needed.map(move |&pattern| Flow {
        priority: GUARD_PRIORITY,
        pattern,
        exit: None,
        ..flow
    })
}
