//! Applying the configuration of policy routing, label switching and SRv6.

mod config;
mod pbr;

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fpm::{
    Behaviour, Encap, Endpoint, IfIndex, Label, MicroSid, PolicyRule, RouteKey, TableId,
};
use ipnet::Ipv6Net;

use crate::statics::{CONFIGURED, first_line};
use crate::{Announcement, Hop, Origin, Prefix, Rib, Source, Via};
pub use config::*;
pub use pbr::{PbrFault, PbrTarget};

/// Keeps a SID apart from a static route of the same prefix.
const SID: u32 = 1 << 9;
const LSP_OWNER: Origin = Origin {
    source: Source::Static,
    instance: CONFIGURED,
};

/// What the configuration has led to.
#[derive(Default)]
pub(crate) struct Applied {
    tables: BTreeMap<PbrTarget, TableId>,
    /// Those that routing daemons use.
    reserved: BTreeSet<TableId>,
    routes: BTreeSet<(Prefix, Origin)>,
    rules: BTreeSet<PolicyRule>,
}

pub(crate) fn is_sid(origin: Origin) -> bool {
    origin.instance & SID != 0
}

impl Rib {
    pub fn steering(&self) -> &Steering {
        &self.steering
    }

    /// Applies what differs. Call it straight after [`Self::configure`], and [`Self::process`] only
    /// then, or a route would go out for a moment without its segments.
    pub fn steer(&mut self, steering: Steering) {
        if steering == self.steering {
            return;
        }
        let old = std::mem::replace(&mut self.steering, steering);
        let new = &self.steering;
        let lines = old.segments.keys().chain(new.segments.keys());
        let changed = lines.filter(|line| old.segments.get(line) != new.segments.get(line));
        for (vrf, line) in changed.cloned().collect::<Vec<_>>() {
            if self.config.vrfs.contains_key(&vrf) {
                self.refresh_static(&vrf, &first_line(&line));
            }
        }
        self.refresh_lsps(&old);
        self.refresh_steering();
    }

    /// Keeps `pbr-map`s out of these tables, and moves those that are in one.
    pub fn reserve_tables(&mut self, tables: BTreeSet<TableId>) {
        if tables != self.applied.reserved {
            self.applied.reserved = tables;
            self.refresh_steering();
        }
    }

    fn refresh_lsps(&mut self, old: &Steering) {
        for &label in old.lsps.keys() {
            if !self.steering.lsps.contains_key(&label) {
                self.withdraw_label(label, LSP_OWNER);
            }
        }
        for (label, ways) in self.steering.lsps.clone() {
            let hops = ways.into_iter().map(|(gateway, out)| Hop {
                gateway: Some(gateway),
                encap: (out != Label::IMPLICIT_NULL).then(|| Encap::Mpls {
                    labels: vec![out.0],
                    ttl: None,
                }),
                ..Hop::default()
            });
            self.announce_label(label, LSP_OWNER, Source::Static.distance(), hops.collect());
        }
    }

    /// Also for when names may stand for other interfaces, tables or groups.
    pub(crate) fn refresh_steering(&mut self) {
        self.allot_tables();
        let mut routes = self.pbr_routes();
        let sids = self.steering.sids.iter();
        routes.extend(sids.filter_map(|(&prefix, sid)| self.sid_route(prefix, sid)));
        let wanted: BTreeSet<_> = routes.iter().map(|it| (it.prefix, it.origin)).collect();
        for &(prefix, origin) in std::mem::take(&mut self.applied.routes).difference(&wanted) {
            self.withdraw(prefix, origin);
        }
        self.applied.routes = wanted;
        routes.into_iter().for_each(|route| self.announce(route));
        self.refresh_pbr_rules();
    }

    /// `None` while the SID's locator, VRF or interface is missing.
    fn sid_route(&self, prefix: Ipv6Net, sid: &Sid) -> Option<Announcement> {
        let locator = self.steering.locators.get(&sid.locator)?;
        let [block, ..] = locator.lengths()?;
        let loopback = self.interfaces().find(|it| it.1.is_loopback);
        let mut interface: Option<IfIndex> = loopback.map(|it| it.0);
        let behaviour = match &sid.function {
            SidFunction::End => Behaviour::End,
            SidFunction::EndX(name, neighbour) => {
                interface = self.interface_named(name);
                Behaviour::EndX(*neighbour, interface)
            }
            SidFunction::EndDt4(vrf) => Behaviour::EndDt4(self.vrf_table(vrf)?),
            SidFunction::EndDt6(vrf) => Behaviour::EndDt6(self.vrf_table(vrf)?),
            SidFunction::EndDt46(vrf) => Behaviour::EndDt46(self.vrf_table(vrf)?),
        };
        let mut endpoint = Endpoint::new(behaviour);
        if matches!(behaviour, Behaviour::End | Behaviour::EndX(..)) {
            let function = prefix.prefix_len().checked_sub(block)?;
            endpoint.micro_sid = sid.micro.then_some(MicroSid { block, function });
            endpoint.pops_header = locator.psp;
        }
        let hop = Hop {
            interface: Some(interface?),
            encap: Some(endpoint.encap()),
            ..Hop::default()
        };
        let key = RouteKey::main(prefix.into());
        let mut route = Announcement::new(key, Source::Static, Via::Hops(vec![hop]));
        route.origin.instance = CONFIGURED | SID;
        Some(route)
    }
}
