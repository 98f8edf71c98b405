//! Listing the selected routes, as a dataplane should forward by them.

use holdfast_fpm::{Family, RouteKey, WeightedPath};
use holdfast_linux::Links;
use holdfast_rib_api::{PathSpec, Reply, RouteSelector, RouteSpec, record};
use holdfast_rib_core::{Destination, Source};

use super::{Answered, Client, Replies, flush_and_yield};

const ROUTES_A_TURN: usize = 256;

impl Client {
    pub(super) async fn list_selected(
        &self,
        selector: RouteSelector,
        out: &mut Replies,
    ) -> Answered {
        let (rib, mirror) = (&self.server.rib, &self.server.linux.mirror);
        rib.commit();
        let is_wanted = |table, family| {
            selector.table.is_none_or(|it| it == table)
                && selector.family.is_none_or(|it| it == family)
        };
        for keys in selector.keys.chunks(ROUTES_A_TURN) {
            for &key in keys.iter().filter(|it| is_wanted(it.table, it.family())) {
                if let Some(destination) = rib.borrow().destination(key.into()) {
                    push_selected(destination, mirror.borrow().links(), out)?;
                }
            }
            flush_and_yield(out).await?;
        }
        if !selector.keys.is_empty() {
            return Ok(());
        }
        let tables = rib.borrow().tables();
        for table in tables {
            for family in [Family::Ipv4, Family::Ipv6] {
                let mut after: Option<RouteKey> = None;
                while is_wanted(table, family) {
                    {
                        let (rib, mirror) = (rib.borrow(), mirror.borrow());
                        let destinations = rib.destinations(false, table, family, after.take());
                        for destination in destinations.take(ROUTES_A_TURN) {
                            after = Some(destination.prefix.key);
                            push_selected(destination, mirror.links(), out)?;
                        }
                    }
                    if after.is_none() {
                        break;
                    }
                    flush_and_yield(out).await?;
                }
            }
        }
        Ok(())
    }
}

fn push_selected(destination: Destination, links: &Links, out: &mut Replies) -> Answered {
    let Some(selected) = destination.selected() else {
        return Ok(());
    };
    let live = |it: &WeightedPath| {
        let link = links.get(it.path.interface).filter(|link| link.is_up())?;
        Some(record!(PathSpec {
            via: it.path.gateway,
            dev: Some(link.name.clone()),
            onlink: it.path.onlink,
            weight: Some(it.weight).filter(|&weight| weight != 1),
            encap: it.path.encap.clone(),
        }))
    };
    let paths = match selected.origin.source {
        Source::Connected => (destination.routes())
            .filter(|route| route.origin.source == Source::Connected)
            .flat_map(|route| route.group.paths)
            .filter_map(live)
            .collect(),
        _ => selected.group.paths.iter().filter_map(live).collect(),
    };
    let key = destination.prefix.key;
    out.push(&Reply::Route(record!(RouteSpec {
        to: Some(key.destination),
        from: key.source,
        table: Some(key.table),
        protocol: Some(selected.attributes.protocol),
        paths,
        discard: selected.group.discard,
        src: selected.group.preferred_source,
        mtu: selected.group.mtu,
    })))
}
