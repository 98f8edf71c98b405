//! The operator's policy for multipath routes, globally and by prefix.

use std::cmp::Reverse;
use std::time::Duration;

use holdfast_fpm::{Resilience, RouteKey};
use ipnet::IpNet;

use crate::{Refusal, Selector};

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

/// The set of header fields that the flow hash reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashFields(pub(crate) u8);

impl HashFields {
    pub const NONE: Self = Self(0);
    pub const SOURCE: Self = Self(1);
    pub const DESTINATION: Self = Self(2);
    pub const PROTOCOL: Self = Self(4);
    pub const SOURCE_PORT: Self = Self(8);
    pub const DESTINATION_PORT: Self = Self(16);
    pub const FLOW_LABEL: Self = Self(32);
    /// The protocol, for IPv6 alone.
    pub const NEXT_HEADER: Self = Self(64);

    pub const FIVE_TUPLE: Self = Self(31);
    /// Linux's layer-3 policy: the addresses, and for IPv6 the flow label and next header.
    pub const LAYER_3: Self = Self(1 | 2 | 32 | 64);

    pub const NAMES: [(&str, Self); 7] = [
        ("src", Self::SOURCE),
        ("dst", Self::DESTINATION),
        ("ipproto", Self::PROTOCOL),
        ("sport", Self::SOURCE_PORT),
        ("dport", Self::DESTINATION_PORT),
        ("flowlabel", Self::FLOW_LABEL),
        ("nexthdr", Self::NEXT_HEADER),
    ];

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub fn has_any(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let named = Self::NAMES.into_iter();
        named.filter_map(move |(name, field)| self.has_any(field).then_some(name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashProfile {
    pub fields: HashFields,
    pub seed: u32,
}

/// Settings to override. What a rule leaves out comes from the rules that cover it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub mode: Option<Mode>,
    pub buckets: Option<u16>,
    pub idle_timer: Option<Duration>,
    pub unbalanced_timer: Option<Duration>,
    pub hash_fields: Option<HashFields>,
    pub hash_seed: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub global: Rule,
    /// Each rule covers its prefix and the routes inside it.
    pub prefixes: Vec<(IpNet, Rule)>,
    /// The seed where no rule gives one.
    pub default_seed: u32,
    /// The cap on bucket tables beyond the first of each set of paths.
    pub max_extra_tables: usize,
}

impl Policy {
    /// A selector has room for this many hash profiles beside the global one.
    pub const MAX_PREFIX_RULES: usize = 4000;
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            global: Rule::default(),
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
    fn overridden(self, rule: &Rule, by: Origin) -> Self {
        Self {
            mode: self.mode.overridden(rule.mode, by),
            buckets: self.buckets.overridden(rule.buckets.map(u32::from), by),
            idle_timer: self.idle_timer.overridden(rule.idle_timer, by),
            unbalanced_timer: self.unbalanced_timer.overridden(rule.unbalanced_timer, by),
            hash_fields: self.hash_fields.overridden(rule.hash_fields, by),
            hash_seed: self.hash_seed.overridden(rule.hash_seed, by),
        }
    }

    /// A group that arrives as resilient has Linux's defaults. Policy sets only its hash.
    pub(crate) fn of_group(self, named: Resilience) -> Self {
        let linux = Self {
            idle_timer: Setting::by_default(DEFAULT_IDLE_TIMER),
            unbalanced_timer: Setting::by_default(Duration::ZERO),
            ..self
        };
        let rule = Rule {
            mode: Some(Mode::Resilient),
            buckets: named.buckets,
            idle_timer: named.idle_timer,
            unbalanced_timer: named.unbalanced_timer,
            ..Rule::default()
        };
        linux.overridden(&rule, Origin::Group)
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

/// A position in [`Rules`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RuleId(u16);

impl RuleId {
    pub const GLOBAL: Self = Self(0);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A policy with its inheritance worked out.
pub(crate) struct Rules {
    settings: Vec<Settings>,
    /// Longest first.
    prefixes: Vec<(IpNet, RuleId)>,
    /// By rule: where workers find its hash, which is 0 for the global one.
    profiles: Vec<u32>,
}

impl Rules {
    pub fn new(policy: &Policy) -> Self {
        let defaults = Settings {
            mode: Setting::by_default(Mode::Resilient),
            buckets: Setting::by_default(DEFAULT_BUCKETS),
            idle_timer: Setting::by_default(DEFAULT_IDLE_TIMER),
            unbalanced_timer: Setting::by_default(DEFAULT_UNBALANCED_TIMER),
            hash_fields: Setting::by_default(HashFields::FIVE_TUPLE),
            hash_seed: Setting::by_default(policy.default_seed),
        };
        let mut rules = Self {
            settings: vec![defaults.overridden(&policy.global, Origin::Global)],
            prefixes: Vec::new(),
            profiles: vec![0],
        };
        let mut by_length: Vec<_> = policy.prefixes.iter().collect();
        by_length.sort_by_key(|(prefix, _)| Reverse(prefix.prefix_len()));
        for (prefix, rule) in by_length.into_iter().rev() {
            let inherited = *rules.settings(rules.covering(prefix));
            let id = RuleId(rules.settings.len() as u16);
            let settings = inherited.overridden(rule, Origin::Prefix(*prefix));
            let is_global = settings.hash() == rules.settings[0].hash();
            rules.profiles.push(if is_global { 0 } else { id.0.into() });
            rules.settings.push(settings);
            rules.prefixes.insert(0, (*prefix, id));
        }
        rules
    }

    /// Rules whose hashes take no place that workers may be reading for another of `old`.
    pub fn after(policy: &Policy, old: &Self) -> Result<Self, Refusal> {
        const FULL: Refusal = Refusal::Full("prefix policy");
        if policy.prefixes.len() > Policy::MAX_PREFIX_RULES {
            return Err(FULL);
        }
        let mut rules = Self::new(policy);
        let mut placed: Vec<_> = old.own_profiles().collect();
        let mut free = (1..Selector::PROFILES).filter(|index| !old.profiles.contains(index));
        for (index, settings) in rules.profiles.iter_mut().zip(&rules.settings) {
            match placed.iter().find(|(_, hash)| *hash == settings.hash()) {
                _ if *index == 0 => {}
                Some(&(same, _)) => *index = same,
                None => {
                    *index = free.next().ok_or(FULL)?;
                    placed.push((*index, settings.hash()));
                }
            }
        }
        Ok(rules)
    }

    pub fn ids(&self) -> impl Iterator<Item = RuleId> + use<> {
        (0..self.settings.len() as u16).map(RuleId)
    }

    pub fn for_route(&self, key: &RouteKey) -> RuleId {
        match key.table {
            crate::LABELS => RuleId::GLOBAL,
            _ => self.covering(&key.destination),
        }
    }

    pub fn covering(&self, route: &IpNet) -> RuleId {
        let mut rules = self.prefixes.iter();
        let longest = rules.find(|(prefix, _)| prefix.contains(route));
        longest.map_or(RuleId::GLOBAL, |&(_, id)| id)
    }

    pub fn prefix(&self, id: RuleId) -> Option<IpNet> {
        // Rules are numbered from the last prefix back.
        let position = self.prefixes.len() - usize::from(id.0);
        Some(self.prefixes.get(position)?.0)
    }

    pub fn settings(&self, id: RuleId) -> &Settings {
        &self.settings[usize::from(id.0)]
    }

    pub fn profile(&self, id: RuleId) -> u32 {
        self.profiles[id.index()]
    }

    /// The hashes that differ from the global one, each with its place.
    pub fn own_profiles(&self) -> impl Iterator<Item = (u32, HashProfile)> {
        let all = (self.profiles.iter().copied()).zip(self.settings.iter().map(Settings::hash));
        all.filter(|&(index, _)| index != 0)
    }
}
