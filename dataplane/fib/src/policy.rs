//! The operator's policy for multipath routes, globally and by prefix.

use std::cmp::Reverse;
use std::time::Duration;

use holdfast_fpm::Resilience;
use ipnet::IpNet;

use crate::{Destination, HashFields, HashProfile, Refusal, Selector};

pub const MAX_BUCKETS: u32 = 1 << 16;

const DEFAULT_BUCKETS: u32 = 512;
const DEFAULT_BUCKETS_A_MEMBER: u32 = 16;
const DEFAULT_IDLE_TIMER: Duration = Duration::from_secs(120);
const DEFAULT_UNBALANCED_TIMER: Duration = Duration::from_secs(300);
const DEFAULT_MAX_EXTRA_TABLES: usize = 4096;

/// Hash-threshold ranges are laid out over buckets too, so that workers have a single path.
const THRESHOLD_STEPS: u32 = 1024;
const THRESHOLD_STEPS_A_MEMBER: u32 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Resilient,
    /// Hash-threshold (RFC 2992).
    Mpath,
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
}

impl Policy {
    /// A selector has room for this many hash profiles beside the global one.
    pub const MAX_PREFIXES: usize = 4000;
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            global: Overrides::default(),
            prefixes: Vec::new(),
            default_seed: 0,
            max_extra_tables: DEFAULT_MAX_EXTRA_TABLES,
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
}

impl Settings {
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
        }
    }

    /// A group that arrives as resilient has Linux's defaults. Policy sets only its hash.
    pub(crate) fn of_group(self, named: Resilience) -> Self {
        let linux = Self {
            idle_timer: Setting::by_default(DEFAULT_IDLE_TIMER),
            unbalanced_timer: Setting::by_default(Duration::ZERO),
            ..self
        };
        let overrides = Overrides {
            mode: Some(Mode::Resilient),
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

/// A position in [`Policies`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PolicyId(u16);

impl PolicyId {
    pub const GLOBAL: Self = Self(0);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The global policy and that of each prefix, with inheritance worked out.
pub(crate) struct Policies {
    settings: Vec<Settings>,
    /// Longest first.
    prefixes: Vec<(IpNet, PolicyId)>,
    /// By policy: the index of its hash profile, which is 0 for the global one.
    profiles: Vec<u32>,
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
        };
        let mut policies = Self {
            settings: vec![defaults.overridden(&policy.global, Origin::Global)],
            prefixes: Vec::new(),
            profiles: vec![0],
        };
        let mut by_length: Vec<_> = policy.prefixes.iter().collect();
        by_length.sort_by_key(|(prefix, _)| Reverse(prefix.prefix_len()));
        for (prefix, overrides) in by_length.into_iter().rev() {
            let inherited = *policies.settings(policies.covering(prefix));
            let id = PolicyId(policies.settings.len() as u16);
            let settings = inherited.overridden(overrides, Origin::Prefix(*prefix));
            let is_global = settings.hash() == policies.settings[0].hash();
            policies
                .profiles
                .push(if is_global { 0 } else { id.0.into() });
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

    pub fn ids(&self) -> impl Iterator<Item = PolicyId> + use<> {
        (0..self.settings.len() as u16).map(PolicyId)
    }

    pub fn for_route(&self, to: &Destination) -> PolicyId {
        match to {
            Destination::Label(_) => PolicyId::GLOBAL,
            Destination::Prefix(key) => self.covering(&key.destination),
        }
    }

    pub fn covering(&self, route: &IpNet) -> PolicyId {
        let mut policies = self.prefixes.iter();
        let longest = policies.find(|(prefix, _)| prefix.contains(route));
        longest.map_or(PolicyId::GLOBAL, |&(_, id)| id)
    }

    pub fn prefix(&self, id: PolicyId) -> Option<IpNet> {
        // Policies are numbered from the last prefix back.
        let position = self.prefixes.len() - usize::from(id.0);
        Some(self.prefixes.get(position)?.0)
    }

    pub fn settings(&self, id: PolicyId) -> &Settings {
        &self.settings[usize::from(id.0)]
    }

    pub fn profile(&self, id: PolicyId) -> u32 {
        self.profiles[id.index()]
    }

    /// The hashes that differ from the global one, each with its index.
    pub fn own_profiles(&self) -> impl Iterator<Item = (u32, HashProfile)> {
        let all = (self.profiles.iter().copied()).zip(self.settings.iter().map(Settings::hash));
        all.filter(|&(index, _)| index != 0)
    }
}
