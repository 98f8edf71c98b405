//! What became of each route, for a RIB that waits to hear.

use holdfast_fpm::{NexthopId, Offload, Protocol, RouteKey};

use super::Fib;
use crate::groups::PathListKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    pub key: RouteKey,
    /// `None` if the RIB deleted the route, and so no longer waits.
    pub result: Option<(Protocol, Offload)>,
}

impl Outcome {
    pub fn new(key: RouteKey, result: Option<(Protocol, Offload)>) -> Self {
        Self { key, result }
    }
}

impl Fib {
    /// From now on, each route that the RIB sends has an outcome once it forwards or is refused.
    pub fn report_outcomes(&mut self) {
        self.outcomes.get_or_insert_default();
    }

    /// The outcomes since the last call. They hold from the next [`Self::commit`].
    pub fn take_outcomes(&mut self) -> Vec<Outcome> {
        self.outcomes.as_mut().map_or(Vec::new(), std::mem::take)
    }

    pub(super) fn report(&mut self, key: RouteKey, result: Option<(Protocol, Offload)>) {
        if let Some(outcomes) = &mut self.outcomes {
            outcomes.push(Outcome { key, result });
        }
    }

    pub(super) fn report_installed(&mut self, key: RouteKey, by: Protocol, path_list: PathListKey) {
        if self.outcomes.is_some() {
            let mut members = self.groups.path_lists[path_list].spec.members.iter();
            let offload = match members.all(|member| member.next_hop.is_supported()) {
                true => Offload::Done,
                false => Offload::Failed,
            };
            self.report(key, Some((by, offload)));
        }
    }

    /// A held route has no outcome yet, unless its next hop will never come or does not matter.
    pub(super) fn report_held(&mut self, key: RouteKey, by: Protocol, id: NexthopId) {
        if self.outcomes.is_none() {
            return;
        }
        if self.route(&key).is_some_and(|route| route.own.is_some()) {
            self.report(key, Some((by, Offload::Done)));
        } else if self.objects.was_refused(id) {
            self.report(key, Some((by, Offload::Failed)));
        }
    }
}
