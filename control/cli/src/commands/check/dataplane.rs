//! Reading `holdfastd`'s routes, and setting each beside the one that it should be.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use holdfast_api::{PathState, Request, RouteFilter, RouteInfo, RouteKind, record};
use holdfast_fpm::{Discard, RouteKey, TableId};

use super::forwarding::{Fault, Forwarding, Hop};
use super::scope::{ForwardingPool, Routes, Scope};
use crate::client::Dataplane;
use crate::error::Result;

/// `None` if that side lacks the route.
type Side = Option<Rc<Forwarding>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Difference {
    pub fault: Fault,
    pub ours: Side,
    pub theirs: Side,
}

/// One comparison, of two listings that were not made at the same moment.
#[derive(Debug, Default)]
pub struct Comparison {
    pub compared: u64,
    pub differences: HashMap<RouteKey, Difference>,
}

pub fn compare(daemon: &mut Dataplane, scope: &Scope, mut theirs: Routes) -> Result<Comparison> {
    let filter = record!(RouteFilter {
        table: scope.table,
        family: scope.family,
    });
    let mut held = keys(daemon, record!(RouteFilter { held: true }))?;
    held.retain(|key| scope.covers(key));
    let mut filters = vec![filter];
    if let Some(keys) = scope.few_keys() {
        let places: HashSet<_> = keys.iter().map(|it| (it.table, it.destination)).collect();
        let exactly = |(table, to)| {
            record!(RouteFilter {
                table: Some(table),
                exact: Some(to)
            })
        };
        filters = places.into_iter().map(exactly).collect();
    }

    let (mut look, mut pool) = (Comparison::default(), ForwardingPool::default());
    for filter in filters {
        daemon.each(Request::Routes(filter), |route: RouteInfo| {
            let Some(key) = route.key.filter(|key| scope.covers(key)) else {
                return Ok(());
            };
            // FRR 10.3 leaves its copy of a connected route held, and the address's applies.
            let is_held = held.remove(&key) && !route.connected;
            let (is_stale, ours) = (route.stale, forwarding(route));
            let theirs = theirs.remove(&key);
            let fault = match &theirs {
                _ if is_held => Some(Fault::Held),
                Some(theirs) => ours.fault_against(theirs),
                // `[tables]` moves an interface's subnets, which nobody else knows.
                None if ours.connected && key.table != TableId::MAIN => None,
                None => Some(Fault::Extra),
            };
            let fault = fault.or(is_stale.then_some(Fault::Stale));
            let ours = fault.map(|_| pool.share(ours));
            look.note(key, fault, ours, theirs);
            Ok(())
        })?;
    }

    // An address of the router's own hides any route to the same prefix.
    let table = Some(TableId::LOCAL);
    let local = keys(daemon, record!(RouteFilter { table }))?;
    let is_local = |key: &RouteKey| local.contains(&RouteKey::new(TableId::LOCAL, key.destination));
    let mut lacking = |key, fault, theirs| {
        if !is_local(&key) {
            look.note(key, Some(fault), None, theirs);
        }
    };
    for key in held {
        lacking(key, Fault::Held, theirs.remove(&key));
    }
    // Linux keeps a route that has lost its carrier, where a RIB withdraws it.
    for (key, route) in theirs.into_iter().filter(|(_, route)| !route.is_dead()) {
        lacking(key, Fault::Missing, Some(route));
    }
    Ok(look)
}

impl Comparison {
    fn note(&mut self, key: RouteKey, fault: Option<Fault>, ours: Side, theirs: Side) {
        self.compared += 1;
        if let Some(fault) = fault {
            let difference = Difference {
                fault,
                ours,
                theirs,
            };
            self.differences.insert(key, difference);
        }
    }
}

fn keys(daemon: &mut Dataplane, filter: RouteFilter) -> Result<HashSet<RouteKey>> {
    let mut keys = HashSet::default();
    daemon.each(Request::Routes(filter), |route: RouteInfo| {
        keys.extend(route.key);
        Ok(())
    })?;
    Ok(keys)
}

fn forwarding(route: RouteInfo) -> Forwarding {
    match route.kind {
        RouteKind::Blackhole => return Forwarding::discarding(Discard::Blackhole),
        RouteKind::Unreachable => return Forwarding::discarding(Discard::Unreachable),
        RouteKind::Prohibit => return Forwarding::discarding(Discard::Prohibit),
        _ => {}
    }
    let paths = route.paths.into_iter();
    let live = paths.filter(|it| !matches!(it.state, PathState::LinkDown | PathState::NoInterface));
    let hops = live.map(|path| Hop {
        dev: path.dev.unwrap_or_default(),
        gateway: path.gateway,
        encap: path.encap,
        weight: path.weight,
    });
    Forwarding::over(hops, route.connected)
}
