//! Which settings apply to each route.

use std::cmp::Reverse;
use std::time::Duration;

use foldhash::HashSet;
use ipnet::IpNet;

use super::{DEFAULT_BUCKETS, DEFAULT_IDLE_TIMER, DEFAULT_UNBALANCED_TIMER};
use super::{Handover, Mode, Origin, Policy, Setting, Settings};
use crate::{Destination, HashFields, HashProfile, Refusal, Selector};

/// What decides a route's handover where no policy does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RouteClass {
    Network,
    Host,
    /// A pin could not be traced back to it.
    WithoutPins,
}

/// All that decides a route's settings. Only routes with equal ids share a bucket table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PolicyId {
    /// A position in [`Policies`].
    index: u16,
    class: RouteClass,
    route: Option<IpNet>,
}

impl PolicyId {
    pub const GLOBAL: Self = Self::of(0, RouteClass::Network);
    /// For a resilient group's own table.
    pub const GROUP: Self = Self::of(0, RouteClass::WithoutPins);

    const fn of(index: u16, class: RouteClass) -> Self {
        let route = None;
        Self {
            index,
            class,
            route,
        }
    }

    /// The one route that its tables are for, if that has a drain of its own.
    pub fn route(self) -> Option<IpNet> {
        self.route
    }

    /// The same policy's id for host routes, if this one is for networks.
    pub fn for_hosts(self) -> Option<Self> {
        let class = RouteClass::Host;
        (self.class == RouteClass::Network).then_some(Self { class, ..self })
    }

    pub fn is_for_hosts(self) -> bool {
        self.class == RouteClass::Host
    }
}

/// The global policy and that of each prefix, with inheritance worked out.
pub(crate) struct Policies {
    settings: Vec<Settings>,
    /// Longest first.
    prefixes: Vec<(IpNet, u16)>,
    /// By policy: the index of its hash profile, which is 0 for the global one.
    profiles: Vec<u32>,
    /// The routes in which alone some member is drained.
    pub drained_routes: HashSet<IpNet>,
}

impl Policies {
    pub fn new(policy: &Policy) -> Self {
        let defaults = Settings {
            mode: Setting::by_default(Mode::Resilient),
            buckets: Setting::by_default(DEFAULT_BUCKETS),
            idle_timer: Setting::by_default(DEFAULT_IDLE_TIMER),
            unbalanced_timer: Setting::by_default(DEFAULT_UNBALANCED_TIMER),
            hash_fields: Setting::by_default(HashFields::FIVE_TUPLE),
            hash_seed: Setting::by_default(policy.default_seed),
            handover: Setting::by_default(Handover::All),
            drain_timer: Setting::by_default(Duration::ZERO),
        };
        let mut policies = Self {
            settings: vec![defaults.overridden(&policy.global, Origin::Global)],
            prefixes: Vec::new(),
            profiles: vec![0],
            drained_routes: HashSet::default(),
        };
        let mut by_length: Vec<_> = policy.prefixes.iter().collect();
        by_length.sort_by_key(|(prefix, _)| Reverse(prefix.prefix_len()));
        for (prefix, overrides) in by_length.into_iter().rev() {
            let inherited = policies.settings[usize::from(policies.covering(prefix))];
            let id = policies.settings.len() as u16;
            let settings = inherited.overridden(overrides, Origin::Prefix(*prefix));
            let is_global = settings.hash() == policies.settings[0].hash();
            policies
                .profiles
                .push(if is_global { 0 } else { id.into() });
            policies.settings.push(settings);
            policies.prefixes.insert(0, (*prefix, id));
        }
        policies
    }

    /// As [`Self::new`], but a new hash never takes the index of an `old` one, which workers may
    /// still be reading.
    pub fn after(policy: &Policy, old: &Self) -> Result<Self, Refusal> {
        const FULL: Refusal = Refusal::Full("prefix policy");
        if policy.prefixes.len() > Policy::MAX_PREFIXES {
            return Err(FULL);
        }
        let mut policies = Self::new(policy);
        policies.drained_routes.clone_from(&old.drained_routes);
        let mut placed: Vec<_> = old.own_profiles().collect();
        let mut free = (1..Selector::BY_SOURCE).filter(|index| !old.profiles.contains(index));
        for (index, settings) in policies.profiles.iter_mut().zip(&policies.settings) {
            match placed.iter().find(|(_, hash)| *hash == settings.hash()) {
                _ if *index == 0 => {}
                Some(&(same, _)) => *index = same,
                None => {
                    *index = free.next().ok_or(FULL)?;
                    placed.push((*index, settings.hash()));
                }
            }
        }
        Ok(policies)
    }

    /// Maps each id of the `old` policies to the one that now covers its prefix.
    pub fn heirs(&self, old: &Self) -> impl Fn(PolicyId) -> PolicyId + use<> {
        let prefixes = old.prefixes.iter().rev().map(|(it, _)| self.covering(it));
        let heirs = Vec::from_iter([0].into_iter().chain(prefixes));
        move |id| PolicyId {
            index: heirs[usize::from(id.index)],
            ..id
        }
    }

    pub fn for_route(&self, route: &Destination) -> PolicyId {
        let Destination::Prefix(key) = route else {
            return PolicyId::of(0, RouteClass::WithoutPins);
        };
        let (to, index) = (key.destination, self.covering(&key.destination));
        let fields = || self.settings[usize::from(index)].hash_fields.value;
        let class = match route.is_host() {
            _ if key.source.is_some() && !fields().has_any(HashFields::SOURCE) => {
                RouteClass::WithoutPins
            }
            true => RouteClass::Host,
            false => RouteClass::Network,
        };
        let is_drained = !self.drained_routes.is_empty() && self.drained_routes.contains(&to);
        let route = is_drained.then_some(to);
        PolicyId {
            index,
            class,
            route,
        }
    }

    /// For networks inside `prefix`.
    pub fn for_prefix(&self, prefix: &IpNet) -> PolicyId {
        PolicyId::of(self.covering(prefix), RouteClass::Network)
    }

    fn covering(&self, route: &IpNet) -> u16 {
        let mut policies = self.prefixes.iter();
        let longest = policies.find(|(prefix, _)| prefix.contains(route));
        longest.map_or(0, |&(_, index)| index)
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.iter().map(|it| it.0)
    }

    pub fn prefix(&self, id: PolicyId) -> Option<IpNet> {
        // Policies are numbered from the last prefix back.
        let position = self.prefixes.len() - usize::from(id.index);
        Some(self.prefixes.get(position)?.0)
    }

    pub fn settings(&self, id: PolicyId) -> Settings {
        self.settings[usize::from(id.index)].for_class(id.class)
    }

    pub fn profile(&self, id: PolicyId) -> u32 {
        self.profiles[usize::from(id.index)]
    }

    /// The hashes that differ from the global one, each with its index.
    pub fn own_profiles(&self) -> impl Iterator<Item = (u32, HashProfile)> {
        let all = (self.profiles.iter().copied()).zip(self.settings.iter().map(Settings::hash));
        all.filter(|&(index, _)| index != 0)
    }
}
