//! Listing the selected routes, as a dataplane should forward by them.

use std::rc::Rc;

use holdfast_fpm::{Family, RouteKey, WeightedPath};
use holdfast_linux::Links;
use holdfast_rib_api::{PathSpec, Reply, RouteSelector, RouteSpec, record};
use holdfast_rib_core::{Destination, Source};

use super::{Client, Stop};

const ROUTES_A_TURN: usize = 256;

impl Client {
    pub(super) async fn list_selected(&mut self, selector: RouteSelector) -> Result<(), Stop> {
        let (rib, mirror) = (
            Rc::clone(&self.server.rib),
            Rc::clone(&self.server.linux.mirror),
        );
        rib.commit();
        let is_wanted = |table, family| {
            selector.table.is_none_or(|it| it == table)
                && selector.family.is_none_or(|it| it == family)
        };
        for keys in selector.keys.chunks(ROUTES_A_TURN) {
            for &key in keys.iter().filter(|it| is_wanted(it.table, it.family())) {
                if let Some(destination) = rib.borrow().destination(key.into()) {
                    self.reply_with(destination, mirror.borrow().links());
                }
            }
            self.flush_and_yield().await?;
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
                            self.reply_with(destination, mirror.links());
                        }
                    }
                    if after.is_none() {
                        break;
                    }
                    self.flush_and_yield().await?;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn flush_and_yield(&mut self) -> Result<(), Stop> {
        self.flush().await.map_err(Stop::ClientGone)?;
        tokio::task::yield_now().await;
        Ok(())
    }

    fn reply_with(&mut self, destination: Destination, links: &Links) {
        let Some(selected) = destination.selected() else {
            return;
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
        self.reply(&Reply::Route(record!(RouteSpec {
            to: Some(key.destination),
            from: key.source,
            table: Some(key.table),
            protocol: Some(selected.attributes.protocol),
            paths,
            discard: selected.group.discard,
            src: selected.group.preferred_source,
            mtu: selected.group.mtu,
        })));
    }
}
