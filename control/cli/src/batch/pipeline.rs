//! The route changes of a batch that have been sent and not yet answered.
//!
//! Without `-force`, nothing after a failure may take effect. Then only additions run ahead,
//! because those can be taken back.

use std::collections::VecDeque;

use holdfast_rib_api::{PIPELINE_DEPTH, Request};

use crate::client::Rib;
use crate::error::Result;

/// What Linux gives an IPv6 route that names none.
const DEFAULT_IPV6_METRIC: u32 = 1024;

#[derive(Debug)]
pub struct Sent {
    pub line_number: usize,
    pub json: bool,
    pub request: Request,
}

#[derive(Debug, Default)]
pub struct Pipeline(VecDeque<Sent>);

impl Pipeline {
    pub fn admits(request: &Request, force: bool) -> bool {
        force || matches!(request, Request::AddRoute(_))
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= PIPELINE_DEPTH
    }

    pub fn send(&mut self, change: Sent, rib: &mut Rib) -> Result {
        rib.send(&change.request)?;
        self.0.push_back(change);
        Ok(())
    }

    /// The oldest change with its outcome, while more than `keep` are unanswered.
    pub fn next_outcome(&mut self, keep: usize, rib: &mut Rib) -> Option<(Sent, Result)> {
        if self.0.len() <= keep {
            return None;
        }
        let change = self.0.pop_front()?;
        let outcome = rib.finish(&change.request);
        Some((change, outcome))
    }

    /// Deletes the routes that the unanswered additions made.
    pub fn take_back(&mut self, rib: &mut Rib) -> Result {
        let mut deletions = Vec::new();
        while let Some((change, outcome)) = self.next_outcome(0, rib) {
            if let (Request::AddRoute(mut route), Ok(())) = (change.request, outcome) {
                // With no metric, a deletion could match an older route.
                if route.to.is_some_and(|to| to.addr().is_ipv6()) {
                    let given = route.metric.filter(|&metric| metric != 0);
                    route.metric = given.or(Some(DEFAULT_IPV6_METRIC));
                }
                deletions.push(Request::DeleteRoute(route));
            }
        }
        deletions.iter().try_for_each(|it| rib.send(it))?;
        let outcomes = deletions.iter().map(|it| rib.finish(it));
        Vec::from_iter(outcomes).into_iter().collect()
    }
}
