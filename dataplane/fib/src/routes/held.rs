//! Routes that wait for the definition of their next hop.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use holdfast_fpm::{NexthopId, RouteKey};

use crate::Details;

#[derive(Default)]
pub struct Held {
    pub routes: BTreeMap<RouteKey, (NexthopId, Details)>,
    by_id: HashMap<NexthopId, BTreeSet<RouteKey>>,
}

impl Held {
    pub fn insert(&mut self, key: RouteKey, id: NexthopId, details: Details) {
        self.remove(&key);
        self.routes.insert(key, (id, details));
        self.by_id.entry(id).or_default().insert(key);
    }

    pub fn remove(&mut self, key: &RouteKey) {
        if let Some((id, _)) = self.routes.remove(key)
            && let Some(keys) = self.by_id.get_mut(&id)
        {
            keys.remove(key);
            if keys.is_empty() {
                self.by_id.remove(&id);
            }
        }
    }

    pub fn take(&mut self, id: NexthopId) -> Vec<(RouteKey, Details)> {
        let keys = self.by_id.remove(&id).into_iter().flatten();
        keys.filter_map(|key| Some((key, self.routes.remove(&key)?.1)))
            .collect()
    }
}
