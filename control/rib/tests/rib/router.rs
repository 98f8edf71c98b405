//! A RIB with four links, and a consumer that is as strict as Linux.
//!
//! Link `n` is `eth<n>`, with 198.18.n.1/24 and 2001:db8:n::1/64.

use std::collections::BTreeMap;
use std::net::IpAddr;

use holdfast_fpm::*;
use holdfast_rib_core::*;
use ipnet::IpNet;

pub const FPM: FeedOptions = FeedOptions {
    linux: false,
    nexthop_objects: true,
    route_replace: true,
};

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn key(text: &str) -> RouteKey {
    RouteKey::main(text.parse().unwrap())
}

pub fn gateway(text: &str) -> Hop {
    Hop {
        gateway: Some(ip(text)),
        ..Hop::default()
    }
}

pub fn route(to: &str, source: Source, gateways: &[&str]) -> Announcement {
    Announcement::new(
        key(to),
        source,
        Via::Hops(gateways.iter().map(|it| gateway(it)).collect()),
    )
}

pub fn link(n: u32, up: bool) -> Option<Interface> {
    let address = |text: String| {
        let subnet: IpNet = text.parse().unwrap();
        InterfaceAddress {
            local: subnet.addr(),
            subnet: subnet.trunc(),
            no_prefix_route: false,
        }
    };
    Some(Interface {
        name: format!("eth{n}"),
        up,
        addresses: [format!("198.18.{n}.1/24"), format!("2001:db8:{n}::1/64")]
            .map(address)
            .into(),
        ..Interface::default()
    })
}

pub fn static_via(to: &str, via: StaticVia) -> StaticRoute {
    let destination = to.parse().unwrap();
    StaticRoute {
        multicast: false,
        table: None,
        destination,
        source: None,
        distance: 1,
        via,
        tag: 0,
    }
}

pub fn configured(gateway: &str) -> ConfiguredHop {
    ConfiguredHop {
        gateway: Some(ip(gateway)),
        ..ConfiguredHop::default()
    }
}

pub struct Consumer {
    pub feed: FeedId,
    pub objects: BTreeMap<NexthopId, Nexthop>,
    pub routes: BTreeMap<RouteKey, Route>,
    pub ends_of_copy: usize,
}

fn members(nexthop: &Nexthop) -> &[GroupMember] {
    match &nexthop.kind {
        NexthopKind::Group(group) => &group.members,
        _ => &[],
    }
}

impl Consumer {
    pub fn open(rib: &mut Rib, options: FeedOptions) -> Self {
        let (objects, routes) = Default::default();
        Self {
            feed: rib.open_feed(options),
            objects,
            routes,
            ends_of_copy: 0,
        }
    }

    /// Reads at most `limit` frames, and returns them.
    pub fn read(&mut self, rib: &mut Rib, limit: usize) -> Vec<Vec<Message>> {
        rib.process();
        let mut frames = Vec::new();
        while frames.len() < limit {
            let mut frame = Vec::new();
            match rib.next_frame(self.feed, &mut frame) {
                Step::Idle => break,
                Step::EndOfCopy => self.ends_of_copy += 1,
                Step::Frame => {
                    frame.iter().for_each(|message| self.apply(message.clone()));
                    frames.push(frame);
                }
            }
        }
        frames
    }

    pub fn drain(&mut self, rib: &mut Rib) -> Vec<Vec<Message>> {
        let frames = self.read(rib, usize::MAX);
        assert_eq!(rib.pending(self.feed), 0);
        frames
    }

    fn apply(&mut self, message: Message) {
        match message {
            Message::NewNexthop(nexthop) => {
                let is_defined = |member: &GroupMember| self.objects.contains_key(&member.id);
                assert!(members(&nexthop).iter().all(is_defined), "{nexthop:?}");
                self.objects.insert(nexthop.id, nexthop);
            }
            Message::NewRoute(route) => {
                assert!(
                    !matches!(route.target, Target::Nexthop(id) if !self.objects.contains_key(&id))
                );
                self.routes.insert(route.key, route);
            }
            Message::DeleteRoute(key) => drop(self.routes.remove(&key)),
            // Linux may have dropped it with its link already.
            Message::DeleteNexthop(id) => self.drop_object(id),
            other => panic!("{other:?}"),
        }
    }

    /// Takes along what needs the object, so that a premature delete shows as a lost route.
    fn drop_object(&mut self, id: NexthopId) {
        self.objects.remove(&id);
        self.routes
            .retain(|_, route| route.target != Target::Nexthop(id));
        let mut emptied = Vec::new();
        for nexthop in self.objects.values_mut() {
            if let NexthopKind::Group(group) = &mut nexthop.kind {
                group.members.retain(|member| member.id != id);
                emptied.extend(group.members.is_empty().then_some(nexthop.id));
            }
        }
        emptied
            .into_iter()
            .for_each(|group| self.drop_object(group));
    }

    /// What Linux does by itself when a link goes down.
    pub fn lose_link(&mut self, link: IfIndex) {
        let is_on_link =
            |it: &&Nexthop| matches!(&it.kind, NexthopKind::Path(path) if path.interface == link);
        let lost: Vec<_> = self
            .objects
            .values()
            .filter(is_on_link)
            .map(|it| it.id)
            .collect();
        lost.into_iter().for_each(|id| self.drop_object(id));
    }

    fn words(&self, id: NexthopId, weight: u16) -> Vec<String> {
        match &self.objects[&id].kind {
            NexthopKind::Path(path) => vec![word(&path.clone().weighted(weight))],
            NexthopKind::Blackhole => vec!["Blackhole".into()],
            NexthopKind::Group(group) => group
                .members
                .iter()
                .flat_map(|it| self.words(it.id, it.weight))
                .collect(),
        }
    }

    /// Each route's paths, as in `198.18.1.2%1 198.18.2.2%2x3`.
    pub fn table(&self) -> BTreeMap<RouteKey, String> {
        let paths = |route: &Route| match &route.target {
            Target::Nexthop(id) => self.words(*id, 1).join(" "),
            Target::Paths(paths) => paths.iter().map(word).collect::<Vec<_>>().join(" "),
            Target::Discard(discard) => format!("{discard:?}"),
            other => panic!("{other:?}"),
        };
        self.routes
            .iter()
            .map(|(&key, route)| (key, paths(route)))
            .collect()
    }
}

fn word(WeightedPath { path, weight }: &WeightedPath) -> String {
    let gateway = path.gateway.map_or(String::new(), |it| it.to_string());
    let weight = if *weight == 1 {
        String::new()
    } else {
        format!("x{weight}")
    };
    let labels = match &path.encap {
        Some(Encap::Mpls { labels, .. }) => format!("{labels:?}"),
        _ => String::new(),
    };
    format!("{gateway}%{}{weight}{labels}", path.interface)
}

pub struct Router {
    pub rib: Rib,
    pub fpm: Consumer,
}

impl Router {
    pub fn new() -> Self {
        Self::with(Options::default())
    }

    pub fn with(options: Options) -> Self {
        let mut rib = Rib::new(options);
        (1..=4).for_each(|n| rib.set_interface(IfIndex(n), link(n, true)));
        let mut fpm = Consumer::open(&mut rib, FPM);
        fpm.drain(&mut rib);
        Self { rib, fpm }
    }

    pub fn configure(&mut self, change: impl FnOnce(&mut RoutingConfig)) {
        let mut config = self.rib.config().clone();
        change(&mut config);
        self.rib.configure(config);
    }

    pub fn configure_vrf(&mut self, name: &str, change: impl FnOnce(&mut VrfConfig)) {
        self.configure(|config| change(config.vrfs.entry(name.into()).or_default()));
    }

    pub fn set_link(&mut self, n: u32, up: bool) {
        self.rib.set_interface(IfIndex(n), link(n, up));
    }

    pub fn withdraw(&mut self, to: &str, source: Source) {
        assert!(self.rib.withdraw(
            key(to).into(),
            Origin {
                source,
                instance: 0
            }
        ));
    }

    pub fn drain(&mut self) -> Vec<Vec<Message>> {
        self.fpm.drain(&mut self.rib)
    }

    /// Empty if there is no route.
    pub fn paths_of(&mut self, key: RouteKey) -> String {
        self.drain();
        self.fpm.table().remove(&key).unwrap_or_default()
    }

    pub fn paths(&mut self, to: &str) -> String {
        self.paths_of(key(to))
    }
}
