//! Reading `holdfast-rib`'s selected routes.

use holdfast_fpm::{Protocol, RouteKey, TableId};
use holdfast_rib_api::{Reply, Request, RouteSelector, RouteSpec, record};

use super::forwarding::{Forwarding, Hop};
use super::scope::{ForwardingPool, Routes, Scope};
use crate::client::Rib;
use crate::error::Result;

pub fn routes(rib: &mut Rib, scope: &Scope) -> Result<Routes> {
    let request = Request::Routes(record!(RouteSelector {
        table: scope.table,
        family: scope.family,
        keys: scope.few_keys().into_iter().flatten().copied().collect(),
    }));
    let (mut routes, mut pool) = (Routes::default(), ForwardingPool::default());
    rib.each(&request, |reply| {
        if let Reply::Route(route) = reply
            && let Some(key) = key_of(&route).filter(|key| scope.covers(key))
        {
            routes.insert(key, pool.share(forwarding(route)));
        }
        Ok(())
    })?;
    Ok(routes)
}

fn key_of(route: &RouteSpec) -> Option<RouteKey> {
    Some(RouteKey {
        table: route.table.unwrap_or(TableId::MAIN),
        destination: route.to?,
        source: route.from,
    })
}

fn forwarding(route: RouteSpec) -> Forwarding {
    if let Some(discard) = route.discard {
        return Forwarding::discarding(discard);
    }
    let is_direct = route.paths.iter().all(|path| path.via.is_none());
    let hops = route.paths.into_iter().map(|path| Hop {
        dev: path.dev.unwrap_or_default(),
        gateway: path.via,
        encap: path.encap,
        weight: path.weight.unwrap_or(1).into(),
    });
    Forwarding::over(hops, is_direct && route.protocol == Some(Protocol::KERNEL))
}
