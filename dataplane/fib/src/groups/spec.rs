//! What a source means.

use holdfast_fpm::{NexthopId, Resilience, WeightedPath};
use serde::{Deserialize, Serialize};

use crate::Way;

/// With ids resolved.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spec {
    pub members: Vec<SpecMember>,
    /// Set for a group that arrived as resilient.
    pub resilience: Option<Resilience>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpecMember {
    pub way: Way,
    pub id: Option<NexthopId>,
    pub weight: u16,
}

impl Spec {
    /// The members that are paths, as an inline route would give them.
    pub fn paths(&self) -> impl Iterator<Item = WeightedPath> {
        (self.members.iter()).filter_map(|it| Some(it.way.path()?.clone().weighted(it.weight)))
    }

    /// Linux tells a resilient group's members apart by id, even if their content is the same.
    pub(super) fn distinguishing(&self, id: Option<NexthopId>) -> Option<NexthopId> {
        id.filter(|_| self.resilience.is_some())
    }

    pub(crate) fn inline(ways: impl IntoIterator<Item = (Way, u16)>) -> Self {
        let id = None;
        let members = ways.into_iter();
        let members = members.map(|(way, weight)| SpecMember { way, id, weight });
        Self {
            members: members.collect(),
            resilience: None,
        }
    }
}
