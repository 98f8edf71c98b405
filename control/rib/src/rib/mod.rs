//! The RIB: its inputs change the state, and tell the feeds what changed.

mod configure;
mod nexthops;
mod outputs;
mod process;
mod routes;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_more::Deref;
use holdfast_fpm::{IfIndex, PolicyRule, RouteKey};
use slab::Slab;

use crate::feed::Feed;
use crate::pbr::PbrTables;
use crate::selected::SelectedIndex;
use crate::state::{DestinationKey, Options, RibState};
use crate::watch::Watch;
use crate::{Origin, Prefix};
pub use outputs::FeedId;

#[derive(Default, Deref)]
pub struct Rib {
    #[deref]
    state: RibState,
    feeds: Slab<Feed>,
    watch: Watch,
    selected: Option<SelectedIndex>,
    /// The destinations that may be marked as rejected.
    rejected: BTreeSet<DestinationKey>,
    announced_groups: BTreeSet<String>,
    pbr_tables: PbrTables,
    /// What the RIB has announced by itself, to be withdrawn when its cause goes.
    connected: BTreeMap<IfIndex, BTreeSet<RouteKey>>,
    pbr_and_sid_routes: BTreeSet<(Prefix, Origin)>,
    pbr_rules: BTreeSet<PolicyRule>,
}

impl Rib {
    pub fn new(options: Options) -> Self {
        Self {
            state: RibState::new(options),
            ..Self::default()
        }
    }

    pub fn set_time(&mut self, now: Duration) {
        (self.state.now, self.state.objects.now) = (now, now);
    }

    /// Drops the groups that have been unused for long enough.
    pub fn upkeep(&mut self) {
        self.process();
        let (now, keep) = (self.state.now, self.keep());
        let path_lists = self.state.path_lists.all.iter();
        let expired =
            path_lists.filter(|(_, it)| it.unused_since.is_some_and(|at| at + keep <= now));
        for key in expired.map(|(key, _)| key).collect::<Vec<_>>() {
            self.remove_path_list(key);
        }
        self.process();
    }
}
