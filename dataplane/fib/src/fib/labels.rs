//! Label routes.

use std::ops::Bound::{Excluded, Unbounded};

use holdfast_fpm::{Label, LabelRoute, Target};

use super::{Fib, RouteView};
use crate::Details;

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
        let added = (self.check_room_for(&to))
            .and_then(|()| self.check_target(&target))
            .and_then(|()| {
                let paths = self.path_list_for(&target).expect("it has a path");
                self.routes.install(&mut self.groups, &to, paths, details)
            });
        self.refusals.extend(added.err());
    }

    pub(super) fn delete_label_route(&mut self, label: Label) {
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
