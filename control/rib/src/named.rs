//! Named groups: the configuration's, and those that routing daemons announce.

use holdfast_fpm::{Family, Resilience};

use crate::bindings::Request;
use crate::{Hop, Rib, Via};

impl Rib {
    /// Defines a group that [`Via::Named`] can name and that no configuration removes. The name
    /// should hold a space, which a configured one cannot.
    pub fn announce_group(&mut self, name: &str, hops: Vec<Hop>, resilience: Option<Resilience>) {
        self.announced_groups.insert(name.into());
        self.define_group(name.into(), hops, resilience);
    }

    /// Returns whether there was such a group. Its routes become inactive.
    pub fn withdraw_group(&mut self, name: &str) -> bool {
        let found = self.announced_groups.remove(name);
        if let Some(&key) = self.bindings.named.get(name).filter(|_| found) {
            self.remove_binding(key);
        }
        found
    }

    pub(crate) fn define_group(
        &mut self,
        name: String,
        hops: Vec<Hop>,
        resilience: Option<Resilience>,
    ) {
        // Linux cannot change a group's type or size, so such a change makes a new group.
        let buckets = |resilience: Option<Resilience>| resilience.map(|it| it.buckets);
        if let Some(&key) = self.bindings.named.get(&name)
            && buckets(self.bindings.all[key].resilience) != buckets(resilience)
        {
            self.remove_binding(key);
        }
        let key = self.bindings.named.get(&name).copied().unwrap_or_else(|| {
            self.bindings.mark_naming(&Via::Named(name.clone()));
            // Routes of both families can use an IPv6 object.
            let request = Request::new(Via::Hops(Vec::new()), None, Family::Ipv6, true);
            self.bindings
                .add(request, Some(self.objects.reserve()), Some(name))
        });
        if self.bindings.all[key].request.hops() != hops {
            self.bindings.set_hops(key, hops);
        }
        let old = std::mem::replace(&mut self.bindings.all[key].resilience, resilience);
        if old != resilience {
            self.publish_group(key);
        }
    }
}
