//! What has changed, for a caller that keeps routing daemons informed.

use std::collections::BTreeSet;

use crate::state::destinations::RouteNode;
use crate::state::{PathListKey, RibState};
use crate::{Origin, Prefix, Source};

#[derive(Debug, Default)]
pub struct Changes {
    /// Prefixes whose candidates, selection or marks may differ, each with what it then selected.
    pub prefixes: Vec<(Prefix, Option<Origin>)>,
    /// Some routes have other paths. Only those of the watched sources are among `prefixes`.
    pub paths: bool,
}

#[derive(Default)]
pub(crate) struct Watch {
    /// `None` while nobody watches.
    sources: Option<BTreeSet<Source>>,
    pub changes: Changes,
}

impl Watch {
    pub fn set_sources(&mut self, sources: Option<BTreeSet<Source>>) {
        if sources.is_none() {
            self.changes = Changes::default();
        }
        self.sources = sources;
    }

    pub fn note_destination(&mut self, node: &RouteNode) {
        if self.sources.is_some() {
            let selected = node.selected.map(|it| it.origin);
            self.changes.prefixes.push((node.prefix, selected));
        }
    }

    pub fn note_paths(&mut self, state: &RibState, key: PathListKey) {
        let Some(sources) = &self.sources else { return };
        self.changes.paths = true;
        let path_list = &state.path_lists[key];
        if (path_list.spec.source).is_some_and(|it| sources.contains(&it)) {
            for route in &path_list.routes {
                self.note_destination(&state.destinations[route]);
            }
        }
    }
}
