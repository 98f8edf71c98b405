//! A path list's members, with next-hop ids replaced by what they stand for.

use holdfast_fpm::{NexthopId, Resilience, WeightedPath};
use serde::{Deserialize, Serialize};

use crate::NextHop;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathListSpec {
    pub members: Vec<MemberSpec>,
    /// Set for a group that arrived as resilient.
    pub resilience: Option<Resilience>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberSpec {
    #[serde(rename = "way")]
    pub next_hop: NextHop,
    pub id: Option<NexthopId>,
    pub weight: u16,
}

impl PathListSpec {
    /// The members that are paths, as an inline route would give them.
    pub fn paths(&self) -> impl Iterator<Item = WeightedPath> {
        (self.members.iter()).filter_map(|it| Some(it.next_hop.path()?.clone().weighted(it.weight)))
    }

    /// Linux tells a resilient group's members apart by id, even if their content is the same.
    pub(super) fn distinguishing(&self, id: Option<NexthopId>) -> Option<NexthopId> {
        id.filter(|_| self.resilience.is_some())
    }

    pub(crate) fn inline(next_hops: impl IntoIterator<Item = (NextHop, u16)>) -> Self {
        let id = None;
        let members = next_hops.into_iter();
        let members = members.map(|(next_hop, weight)| MemberSpec {
            next_hop,
            id,
            weight,
        });
        Self {
            members: members.collect(),
            resilience: None,
        }
    }
}
