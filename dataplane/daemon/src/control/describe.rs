//! From the tables' views to the API's records.

use std::net::IpAddr;

use holdfast_api::{
    BucketHandover, BucketInfo, BucketTableInfo, HandoverPhase, MemberInfo, NexthopInfo, Origin,
    PathInfo, PathState, ResilientArgs, RouteInfo, TableHandover, record,
};
use holdfast_fib::{
    self as fib, BucketView, Details, Fib, Handover, Health, MemberView, Mode, NextHop, OwnRoute,
    RouteView, TableView,
};
use holdfast_fpm::{IfIndex, Nexthop, NexthopId, NexthopKind, Path, RouteKey, TableId};
use holdfast_linux::Links;
use ipnet::{IpNet, Ipv4Net};

use crate::hardware::{Hardware, route_kind};
use crate::kernel::SharedMirror;
use crate::writer::{Tables, Writer};

/// The way to the tables, for requests whose answers name interfaces.
pub struct Inspector {
    pub writer: Writer,
    pub mirror: SharedMirror,
}

impl Inspector {
    /// Runs `question` on the writer, as one job.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(Describer) -> T + Send + 'static,
    ) -> T {
        let links = self.mirror.links();
        let job = (self.writer).ask(move |tables| question(Describer::new(tables, &links)));
        job.await
    }
}

#[derive(Clone, Copy)]
pub struct Describer<'a> {
    pub fib: &'a Fib,
    pub hardware: &'a Hardware,
    pub links: &'a Links,
}

pub fn bare_route(key: RouteKey, nhid: Option<NexthopId>, details: Details) -> RouteInfo {
    record!(RouteInfo {
        key: Some(key),
        nhid,
        protocol: details.protocol,
        metric: details.metric,
        preferred_source: details.preferred_source,
        mtu: details.mtu,
    })
}

fn origin(origin: fib::Origin) -> Origin {
    match origin {
        fib::Origin::Default => Origin::Default,
        fib::Origin::Global => Origin::Global,
        fib::Origin::Prefix(prefix) => Origin::Prefix(prefix),
        fib::Origin::Group => Origin::Group,
    }
}

pub fn mode_name(mode: Mode) -> &'static str {
    match mode {
        Mode::Resilient => "resilient",
        Mode::Mpath => "mpath",
        Mode::Consistent => "consistent",
    }
}

fn phase(has_stalled: bool, is_learning: bool, has_pins: bool) -> HandoverPhase {
    match () {
        () if has_stalled => HandoverPhase::Stalled,
        () if is_learning => HandoverPhase::Learning,
        () if has_pins => HandoverPhase::Pinned,
        () => HandoverPhase::Done,
    }
}

pub fn table_handover(table: &TableView) -> TableHandover {
    let (mut sum, mut has_any) = (TableHandover::default(), false);
    for bucket in table
        .buckets_in_handover()
        .filter_map(|it| table.bucket(it))
    {
        has_any = true;
        sum.learning_buckets += u32::from(bucket.is_learning);
        sum.stalled_buckets += u32::from(bucket.has_stalled);
        sum.pins += u64::from(bucket.pins);
    }
    sum.phase = phase(sum.stalled_buckets > 0, sum.learning_buckets > 0, has_any);
    sum
}

impl<'a> Describer<'a> {
    pub fn new(tables: &'a Tables, links: &'a Links) -> Self {
        Self {
            fib: &tables.fib,
            hardware: &tables.hardware,
            links,
        }
    }

    pub fn path(&self, next_hop: &NextHop, weight: u32) -> PathInfo {
        let Some(path) = next_hop.path() else {
            return record!(PathInfo { weight });
        };
        let state = match self.fib.health(next_hop) {
            Health::LinkDown => PathState::LinkDown,
            Health::NeighbourFailed => PathState::NeighbourFailed,
            _ if !next_hop.is_supported() => PathState::Unsupported,
            Health::NoInterface => PathState::NoInterface,
            Health::Up => PathState::Up,
        };
        record!(PathInfo {
            gateway: path.gateway,
            ifindex: path.interface,
            dev: (path.interface != IfIndex(0)).then(|| self.links.name(path.interface)),
            onlink: path.onlink,
            encap: path.encap.clone(),
            weight,
            state,
        })
    }

    pub fn paths<Key>(&self, view: &RouteView<Key>) -> Vec<PathInfo> {
        match view.own {
            Some(own) => vec![self.path(&NextHop::Path(Path::direct(own.interface())), 1)],
            None => (view.spec.members.iter())
                .filter(|member| member.next_hop.path().is_some())
                .map(|member| self.path(&member.next_hop, member.weight.into()))
                .collect(),
        }
    }

    pub fn route(&self, view: &RouteView) -> RouteInfo {
        let mut route = bare_route(view.key, view.nhid, view.details);
        (route.connected, route.stale) = (view.own.is_some(), view.stale);
        (route.kind, route.paths) = (route_kind(view), self.paths(view));
        route.mark = self.hardware.route_mark(self.fib, view);
        if let (Some(own), IpNet::V4(prefix)) = (view.own, view.key.destination) {
            route.preferred_source = self.own_source(own, prefix);
        }
        route
    }

    /// The address that gave rise to one of the router's own IPv4 routes, which Linux shows.
    fn own_source(&self, own: OwnRoute, prefix: Ipv4Net) -> Option<IpAddr> {
        match own {
            OwnRoute::Connected { source, .. } => Some(source),
            OwnRoute::Local { .. } if prefix.prefix_len() == 32 => Some(prefix.addr().into()),
            _ => {
                let covering = self.fib.routes_covering(TableId::MAIN, prefix.into());
                covering.into_iter().find_map(|route| match route.own? {
                    OwnRoute::Connected { interface, source } if interface == own.interface() => {
                        Some(source)
                    }
                    _ => None,
                })
            }
        }
    }

    pub fn nexthop(&self, nexthop: &Nexthop, held: bool) -> NexthopInfo {
        let tables = self.fib.tables_of(nexthop.id);
        let mut info = record!(NexthopInfo {
            id: nexthop.id,
            protocol: nexthop.protocol,
            family: nexthop.family,
            fdb: nexthop.fdb,
            held,
            tables: tables.map(|it| self.table(&it)).collect(),
        });
        match &nexthop.kind {
            NexthopKind::Blackhole => info.blackhole = true,
            NexthopKind::Path(path) => info.path = Some(self.path(&NextHop::Path(path.clone()), 1)),
            NexthopKind::Group(group) => {
                info.group.clone_from(&group.members);
                info.resilient = group.resilience.map(|named| match info.tables.first() {
                    Some(own) => record!(ResilientArgs {
                        buckets: own.buckets,
                        idle_timer: own.idle_timer,
                        unbalanced_timer: own.unbalanced_timer,
                        unbalanced_time: own.unbalanced_time,
                    }),
                    None => record!(ResilientArgs {
                        buckets: named.buckets.map_or(0, u32::from)
                    }),
                });
            }
        }
        info
    }

    pub fn bucket(&self, table: &TableView, index: u32, bucket: &BucketView) -> BucketInfo {
        record!(BucketInfo {
            id: table.id(),
            index,
            idle_time: bucket.idle_time.as_millis() as f64 / 1000.0,
            busy: bucket.busy,
            mark: self.hardware.bucket_mark(table.serial(), index),
            nhid: bucket.id,
            path: self.path(bucket.next_hop, bucket.weight),
            handover: self.bucket_handover(bucket),
        })
    }

    pub fn bucket_handover(&self, bucket: &BucketView) -> Option<BucketHandover> {
        let phase = phase(bucket.has_stalled, bucket.is_learning, bucket.pins > 0);
        (phase != HandoverPhase::Done).then(|| {
            record!(BucketHandover {
                phase,
                previous: bucket.previous.map(|it| self.path(it.0, 1)),
                learning_time: bucket.previous.map(|it| it.1.as_millis() as f64 / 1000.0),
                pins: bucket.pins,
            })
        })
    }

    pub fn member(&self, member: &MemberView) -> MemberInfo {
        record!(MemberInfo {
            nhid: member.id,
            path: self.path(member.next_hop, member.weight),
            wanted_buckets: member.wanted,
            held_buckets: member.held,
            busy_buckets: member.busy,
            packets: member.packets,
            name: member.name.map(Into::into),
            state: <&str>::from(member.state).into(),
            learning_buckets: member.learning,
            pins: member.pins,
        })
    }

    pub fn table(&self, table: &TableView) -> BucketTableInfo {
        let settings = &table.settings;
        let origins = [
            ("mode", settings.mode.origin),
            ("buckets", settings.buckets.origin),
            ("idle_timer", settings.idle_timer.origin),
            ("unbalanced_timer", settings.unbalanced_timer.origin),
            ("hash_fields", settings.hash_fields.origin),
            ("hash_seed", settings.hash_seed.origin),
            ("handover", settings.handover.origin),
            ("drain_timer", settings.drain_timer.origin),
        ];
        let handover = match settings.handover.value {
            Handover::Off => "off",
            Handover::Tcp => "tcp",
            Handover::All => "all",
        };
        let unbalanced = table.unbalanced_for();
        record!(BucketTableInfo {
            table: table.serial(),
            id: table.id(),
            routes: table.routes(),
            mode: mode_name(settings.mode.value).into(),
            buckets: table.size(),
            idle_timer: settings.idle_timer.value.as_secs_f64(),
            unbalanced_timer: settings.unbalanced_timer.value.as_secs_f64(),
            unbalanced_time: unbalanced.unwrap_or_default().as_millis() as f64 / 1000.0,
            balanced: unbalanced.is_none(),
            hash_fields: settings.hash_fields.value.names().map(Into::into).collect(),
            hash_seed: settings.hash_seed.value,
            origins: origins
                .map(|(name, from)| (name.into(), origin(from)))
                .into(),
            handover: handover.into(),
            drain_timer: settings.drain_timer.value.as_secs_f64(),
            members: table.members().iter().map(|it| self.member(it)).collect(),
            fingerprint: table.fingerprint(),
            progress: table_handover(table),
        })
    }
}
