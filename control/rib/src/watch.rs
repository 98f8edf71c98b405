//! What has changed, for a caller that keeps routing daemons informed.

use std::collections::BTreeSet;
use std::net::IpAddr;

use holdfast_fpm::TableId;

use crate::bindings::BindingKey;
use crate::destinations::DestinationKey;
use crate::{Destination, Origin, Prefix, Rib, Source};

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// Prefixes whose candidates, selection or marks may differ, each with what it then selected.
    pub prefixes: Vec<(Prefix, Option<Origin>)>,
    /// Some routes have other paths. Only those of the watched sources are among `prefixes`.
    pub paths: bool,
}

#[derive(Default)]
pub(crate) struct Watch {
    sources: BTreeSet<Source>,
    changes: Changes,
}

impl Rib {
    /// Starts collecting changes for [`Self::take_changes`], or with `None` stops.
    pub fn watch(&mut self, sources: Option<BTreeSet<Source>>) {
        match sources {
            Some(sources) => self.watch.get_or_insert_default().sources = sources,
            None => self.watch = None,
        }
    }

    pub fn take_changes(&mut self) -> Changes {
        let changes = self.watch.as_mut().map(|it| &mut it.changes);
        changes.map(std::mem::take).unwrap_or_default()
    }

    /// The prefixes with a selected route that cover an address, longest first. The default route
    /// is among them if `via_default` or the configuration says so.
    pub fn selected_over(
        &self,
        multicast: bool,
        table: TableId,
        address: IpAddr,
        via_default: bool,
    ) -> impl Iterator<Item = Destination<'_>> {
        let via_default = via_default || self.resolves_via_default(table, address);
        (self.destinations.covering(multicast, table, address))
            .filter(|&key| self.destinations[key].selected.is_some())
            .filter_map(|key| self.view(key))
            .filter(move |it| via_default || it.prefix.key.destination.prefix_len() > 0)
    }

    pub(crate) fn watch_destination(&mut self, key: DestinationKey) {
        if let Some(watch) = &mut self.watch {
            let record = &self.destinations[key];
            let selected = record.selected.map(|it| it.origin);
            watch.changes.prefixes.push((record.prefix, selected));
        }
    }

    pub(crate) fn watch_paths(&mut self, key: BindingKey) {
        let Some(watch) = &mut self.watch else { return };
        watch.changes.paths = true;
        let binding = &self.bindings.all[key];
        if (binding.request.source).is_some_and(|it| watch.sources.contains(&it)) {
            for route in binding.routes.clone() {
                self.watch_destination(route);
            }
        }
    }
}
