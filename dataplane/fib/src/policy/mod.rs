//! The operator's policy for multipath routes, globally and by prefix.

mod by_route;

use std::time::Duration;

use holdfast_fpm::Resilience;
use ipnet::IpNet;

use crate::{HashFields, HashProfile, NamedMember};
use by_route::RouteClass;
pub(crate) use by_route::{Policies, PolicyId};

pub const MAX_BUCKETS: u32 = 1 << 16;

const DEFAULT_BUCKETS: u32 = 512;
const DEFAULT_BUCKETS_A_MEMBER: u32 = 16;
/// With 512, the worst share among 8 members is off by a quarter.
const CONSISTENT_BUCKETS: u32 = 4096;
const DEFAULT_IDLE_TIMER: Duration = Duration::from_secs(120);
const DEFAULT_UNBALANCED_TIMER: Duration = Duration::from_secs(300);

/// Hash-threshold ranges are laid out over buckets too, so that workers have a single path.
const THRESHOLD_STEPS: u32 = 1024;
const THRESHOLD_STEPS_A_MEMBER: u32 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Resilient,
    /// Hash-threshold (RFC 2992).
    Mpath,
    /// Rendezvous hashing: the owners depend on the members alone, and not on their history.
    Consistent,
}

/// Which flows stay with their member when a busy bucket moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    /// None, so a busy bucket stays.
    Off,
    Tcp,
    All,
}

/// Settings to override. What a prefix leaves out comes from the prefixes that cover it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Overrides {
    pub mode: Option<Mode>,
    pub buckets: Option<u16>,
    pub idle_timer: Option<Duration>,
    pub unbalanced_timer: Option<Duration>,
    pub hash_fields: Option<HashFields>,
    pub hash_seed: Option<u32>,
    pub handover: Option<Handover>,
    pub drain_timer: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub global: Overrides,
    /// Each applies to its prefix and the routes inside it.
    pub prefixes: Vec<(IpNet, Overrides)>,
    /// The seed where no policy gives one.
    pub default_seed: u32,
    /// The cap on bucket tables beyond the first of each set of paths.
    pub max_extra_tables: usize,
    pub members: Vec<NamedMember>,
}

impl Policy {
    /// A selector has room for this many hash profiles beside the global one.
    pub const MAX_PREFIXES: usize = 4000;

    /// The global policy and then each prefix's, with the settings that inheritance gives it.
    pub fn effects(&self) -> impl Iterator<Item = (Option<IpNet>, &Overrides, Settings)> {
        let policies = Policies::new(self);
        let prefixes = self.prefixes.iter().map(|(prefix, it)| (Some(*prefix), it));
        let all = [(None, &self.global)].into_iter().chain(prefixes);
        all.map(move |(prefix, overrides)| {
            let id = prefix.map_or(PolicyId::GLOBAL, |it| policies.for_prefix(&it));
            (prefix, overrides, policies.settings(id))
        })
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            global: Overrides::default(),
            prefixes: Vec::new(),
            default_seed: 0,
            max_extra_tables: usize::MAX,
            members: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Default,
    Global,
    Prefix(IpNet),
    /// The group's own message.
    Group,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting<T> {
    pub value: T,
    pub origin: Origin,
}

impl<T> Setting<T> {
    fn by_default(value: T) -> Self {
        let origin = Origin::Default;
        Self { value, origin }
    }

    fn overridden(self, value: Option<T>, origin: Origin) -> Self {
        value.map_or(self, |value| Self { value, origin })
    }
}

/// What applies to one bucket table, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub mode: Setting<Mode>,
    pub buckets: Setting<u32>,
    pub idle_timer: Setting<Duration>,
    pub unbalanced_timer: Setting<Duration>,
    pub hash_fields: Setting<HashFields>,
    pub hash_seed: Setting<u32>,
    pub handover: Setting<Handover>,
    /// How long a member that the RIB has withdrawn keeps its old flows.
    pub drain_timer: Setting<Duration>,
}

impl Settings {
    /// Whether a TCP SYN proves that its flow is new.
    pub fn syn_is_new(&self) -> bool {
        self.hash_fields.value.has_all(HashFields::CLIENT_AND_PORTS)
    }

    fn overridden(self, overrides: &Overrides, by: Origin) -> Self {
        Self {
            mode: self.mode.overridden(overrides.mode, by),
            buckets: self
                .buckets
                .overridden(overrides.buckets.map(u32::from), by),
            idle_timer: self.idle_timer.overridden(overrides.idle_timer, by),
            unbalanced_timer: self
                .unbalanced_timer
                .overridden(overrides.unbalanced_timer, by),
            hash_fields: self.hash_fields.overridden(overrides.hash_fields, by),
            hash_seed: self.hash_seed.overridden(overrides.hash_seed, by),
            handover: self.handover.overridden(overrides.handover, by),
            drain_timer: self.drain_timer.overridden(overrides.drain_timer, by),
        }
    }

    /// Fills in the defaults that depend on other settings, and on the route.
    fn for_class(mut self, class: RouteClass) -> Self {
        if self.mode.value == Mode::Consistent && self.buckets.origin == Origin::Default {
            self.buckets.value = CONSISTENT_BUCKETS;
        }
        // Hash-threshold keeps no flow, for a withdrawn member or any other.
        if self.mode.value == Mode::Mpath {
            self.drain_timer = Setting::by_default(Duration::ZERO);
        }
        let is_asked_for = self.handover.origin != Origin::Default;
        if self.mode.value == Mode::Mpath
            || class == RouteClass::WithoutPins
            || class == RouteClass::Network && !is_asked_for
        {
            self.handover = Setting::by_default(Handover::Off);
        }
        self
    }

    /// A group that arrives as resilient has Linux's defaults. Policy sets only its hash, unless
    /// it turns handover on.
    pub(crate) fn of_group(mut self, named: Resilience) -> Self {
        if self.handover.origin == Origin::Default {
            self.handover.value = Handover::Off;
        }
        let is_as_in_linux = self.handover.value == Handover::Off;
        if is_as_in_linux {
            self.drain_timer = Setting::by_default(Duration::ZERO);
        }
        let linux = Self {
            idle_timer: Setting::by_default(DEFAULT_IDLE_TIMER),
            unbalanced_timer: Setting::by_default(Duration::ZERO),
            ..self
        };
        let overrides = Overrides {
            mode: is_as_in_linux.then_some(Mode::Resilient),
            buckets: named.buckets,
            idle_timer: named.idle_timer,
            unbalanced_timer: named.unbalanced_timer,
            ..Overrides::default()
        };
        linux.overridden(&overrides, Origin::Group)
    }

    /// The bucket count of a new table.
    pub(crate) fn size_for(&self, members: usize) -> u32 {
        let (mut size, a_member) = match (self.mode.value, self.buckets.origin) {
            (_, Origin::Group) => return self.buckets.value,
            _ if members == 1 => return 1,
            (Mode::Consistent, _) => return self.buckets.value.max(1),
            (Mode::Mpath, _) => (THRESHOLD_STEPS, THRESHOLD_STEPS_A_MEMBER),
            (Mode::Resilient, Origin::Default) => (self.buckets.value, DEFAULT_BUCKETS_A_MEMBER),
            (Mode::Resilient, _) => (self.buckets.value.max(1), 1),
        };
        while size < a_member * members as u32 && size * 2 <= MAX_BUCKETS {
            size *= 2;
        }
        size
    }

    /// The bucket count of a table that had `old`. It is a multiple of `old`, which moves no flow.
    pub(crate) fn grown_size(&self, old: u32, members: usize) -> u32 {
        let wanted = self.size_for(members);
        if wanted.is_multiple_of(old) {
            return wanted;
        }
        // Each of the buckets that routers agree on must be a whole number of this table's.
        if self.mode.value == Mode::Consistent {
            let mut multiples = (old..=MAX_BUCKETS).step_by(old as usize);
            return multiples
                .find(|it| it.is_multiple_of(wanted))
                .unwrap_or(wanted);
        }
        let mut size = old;
        while size < wanted && size * 2 <= MAX_BUCKETS {
            size *= 2;
        }
        size
    }

    pub(crate) fn hash(&self) -> HashProfile {
        HashProfile {
            fields: self.hash_fields.value,
            seed: self.hash_seed.value,
        }
    }
}
