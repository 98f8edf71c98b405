//! Whose a route is, in ZAPI's terms and in the RIB's.
//!
//! An origin's instance holds the daemon's instance in its low 16 bits, then a floating route's
//! distance, then a slot that keeps apart two live daemons of one protocol and instance.

use std::collections::BTreeMap;

use holdfast_rib_core::{Origin, Prefix, Rib, Source};
use holdfast_zapi::{Owner, Route, RouteFlags, RouteType};

const DISTANCE_SHIFT: u32 = 16;
const SLOT_SHIFT: u32 = 24;

const SOURCES: [(RouteType, Source); 20] = [
    (RouteType::Kernel, Source::Kernel),
    (RouteType::Kernel, Source::Operator),
    (RouteType::Connected, Source::Connected),
    (RouteType::Static, Source::Static),
    (RouteType::Rip, Source::Rip),
    (RouteType::Ripng, Source::Ripng),
    (RouteType::Ospf, Source::Ospf),
    (RouteType::Ospf6, Source::Ospf6),
    (RouteType::Isis, Source::Isis),
    (RouteType::Bgp, Source::Bgp),
    (RouteType::Eigrp, Source::Eigrp),
    (RouteType::Nhrp, Source::Nhrp),
    (RouteType::Table, Source::Table),
    (RouteType::Vnc, Source::Vnc),
    (RouteType::VncDirect, Source::Vnc),
    (RouteType::VncDirectRh, Source::Vnc),
    (RouteType::Babel, Source::Babel),
    (RouteType::Sharp, Source::Sharp),
    (RouteType::Pbr, Source::Pbr),
    (RouteType::Openfabric, Source::Openfabric),
];

/// The sources that a subscription to a route type covers.
pub fn sources_of(route_type: RouteType) -> impl Iterator<Item = Source> {
    let covers = move |it: &(RouteType, Source)| [it.0, RouteType::All].contains(&route_type);
    SOURCES.into_iter().filter(covers).map(|it| it.1)
}

/// `None` for a type that no daemon may announce.
pub fn announced_source(route_type: RouteType) -> Option<Source> {
    sources_of(route_type).next().filter(|it| !it.is_system())
}

pub fn owner_of(origin: Origin) -> Owner {
    let found = SOURCES.iter().find(|it| it.1 == origin.source);
    let has_instances = !matches!(
        origin.source,
        Source::Kernel | Source::Operator | Source::Connected | Source::Static
    );
    Owner {
        route_type: found.map_or(RouteType::System, |it| it.0),
        instance: if has_instances {
            origin.instance as u16
        } else {
            0
        },
    }
}

/// A client's slot for each source and instance that it has announced.
#[derive(Default)]
pub struct Origins(BTreeMap<(Source, u16), u32>);

impl Origins {
    /// Takes the lowest slot that no other client holds, so a restarted daemon has its old one.
    pub fn claim<'a>(
        &mut self,
        route: &Route,
        others: impl Iterator<Item = &'a Self> + Clone,
    ) -> Option<Origin> {
        let source = announced_source(route.owner.route_type)?;
        let key = (source, route.owner.instance);
        let slot = *self.0.entry(key).or_insert_with(|| {
            let is_free = |slot: &u32| others.clone().all(|it| it.0.get(&key) != Some(slot));
            (0..).find(is_free).unwrap_or_default()
        });
        let is_floating = route.flags.contains(RouteFlags::DISTANCE_IS_KEY);
        let distance = is_floating.then(|| route.distance.unwrap_or(source.distance()));
        let instance = slot << SLOT_SHIFT
            | u32::from(distance.unwrap_or(0)) << DISTANCE_SHIFT
            | u32::from(route.owner.instance);
        Some(Origin { source, instance })
    }

    pub fn owns(&self, Origin { source, instance }: Origin) -> bool {
        self.0.get(&(source, instance as u16)) == Some(&(instance >> SLOT_SHIFT))
    }

    pub fn routes(&self, rib: &Rib) -> Vec<(Prefix, Origin)> {
        let mut sources: Vec<_> = self.0.keys().map(|it| it.0).collect();
        sources.dedup();
        let all = sources.into_iter().flat_map(|it| rib.routes_from(it));
        all.filter(|it| self.owns(it.1)).collect()
    }
}
