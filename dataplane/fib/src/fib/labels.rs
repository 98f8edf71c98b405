//! Label routes.

use std::ops::Bound::{Excluded, Unbounded};

use holdfast_fpm::{Label, LabelRoute, Target};

use super::{Fib, RouteView};
use crate::{Destination, Details, Refusal};

impl Fib {
    pub(super) fn add_label_route(&mut self, route: &LabelRoute) {
        if route.paths.is_empty() {
            return self.delete_label_route(route.label);
        }
        let details = Details {
            protocol: route.protocol,
            ..Details::default()
        };
        let (to, target) = (route.label.into(), Target::Paths(route.paths.clone()));
        self.retries.routes.remove(&to);
        if let Err(refusal) = self.try_label_route(&to, &target, details) {
            self.retries.note_route(&refusal, to, (&target, details));
            self.refusals.push(refusal);
        }
    }

    pub(super) fn try_label_route(
        &mut self,
        to: &Destination,
        paths: &Target,
        details: Details,
    ) -> Result<(), Refusal> {
        self.check_room_for(to)?;
        self.check_target(paths)?;
        let paths = self.path_list_for(paths).expect("it has a path");
        self.routes.install(&mut self.groups, to, paths, details)
    }

    pub(super) fn delete_label_route(&mut self, label: Label) {
        self.retries.routes.remove(&label.into());
        self.routes.remove(&mut self.groups, &label.into());
    }

    /// Those that follow `after`, in order.
    pub fn label_routes(&self, after: Option<Label>) -> impl Iterator<Item = RouteView<'_, Label>> {
        let later = (after.map_or(Unbounded, Excluded), Unbounded);
        let routes = self.routes.labels.range(later);
        routes.map(|(&label, &route)| self.rib_view(label, route))
    }

    pub fn label_count(&self) -> u64 {
        self.routes.labels.len() as u64
    }
}
