//! The keys of the TOML file.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;

use holdfast_fib::{Handover, Limits, Mode, NamedMember, Origin, Overrides, Policy};
use holdfast_forward::Simd;
use holdfast_fpm::{InlineWeights, TimerUnit};
use holdfast_ports::{PortSpec, XdpMode};
use ipnet::IpNet;
use serde::Deserialize;

use super::values::{
    BucketCount, CpuList, Fields, Hosts, NamedHandover, NamedMode, Parsed, PinCount, Seconds,
};

/// What becomes of transit traffic on the ports between one daemon and the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhileDown {
    #[default]
    Linux,
    Drop,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct File {
    pub ports: Vec<Parsed<PortSpec>>,
    pub eal: Option<String>,
    pub workers: Option<Parsed<CpuList>>,
    pub busy_poll: bool,
    pub real_time: Option<bool>,
    pub simd: Option<Parsed<Simd>>,
    pub xdp_mode: Option<Parsed<XdpMode>>,
    pub max_mtu: Option<u32>,
    pub spare_ports: Option<u8>,
    pub fpm_listen: Option<SocketAddr>,
    pub metrics_listen: Option<SocketAddr>,
    pub run_dir: Option<PathBuf>,
    pub keep_state: Option<bool>,
    pub while_down: WhileDown,
    pub stall_limit: Option<Seconds>,
    pub probe_rate: Option<u32>,
    pub srv6_source: Option<std::net::Ipv6Addr>,
    pub fpm: FpmSection,
    pub icmp: IcmpSection,
    pub limits: LimitsSection,
    /// By interface name.
    pub tables: BTreeMap<String, NonZeroU32>,
    pub policy: PolicySection,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct IcmpSection {
    pub rate: Option<u32>,
    pub rate_per_host: Option<u32>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct FpmSection {
    pub inline_weights: InlineWeights,
    pub timer_unit: TimerUnit,
    pub sweep_quiet: Option<Seconds>,
    pub sweep_limit: Option<Seconds>,
    pub allowed_peers: Option<Vec<Parsed<Hosts>>>,
    pub offload_replies: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct LimitsSection {
    routes: Option<NonZeroU64>,
    nexthops: Option<NonZeroU64>,
    groups: Option<NonZeroU64>,
    group_members: Option<NonZeroU64>,
    /// In MiB.
    bucket_memory: Option<NonZeroU64>,
    pub pins: Option<PinCount>,
    pub fpm_connections: Option<NonZeroUsize>,
}

impl LimitsSection {
    pub fn of_tables(&self) -> Limits {
        let mut limits = Limits::default();
        for (limit, given, unit) in [
            (&mut limits.routes, self.routes, 1),
            (&mut limits.nexthops, self.nexthops, 1),
            (&mut limits.groups, self.groups, 1),
            (&mut limits.group_members, self.group_members, 1),
            (&mut limits.bucket_memory, self.bucket_memory, 1 << 20),
        ] {
            *limit = given.map_or(*limit, |given| given.get().saturating_mul(unit));
        }
        limits
    }
}

/// Declares a section with a rule's keys. serde's `flatten` would let misspelt keys through.
macro_rules! rule_section {
    ($(#[$meta:meta])* $name:ident { $($key:ident: $kind:ty,)* }) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, rename_all = "kebab-case")]
        $(#[$meta])*
        pub struct $name {
            $($key: $kind,)*
            mode: Option<NamedMode>,
            buckets: Option<BucketCount>,
            idle_timer: Option<Seconds>,
            unbalanced_timer: Option<Seconds>,
            hash_fields: Option<Fields>,
            hash_seed: Option<u32>,
            handover: Option<NamedHandover>,
            drain_timer: Option<Seconds>,
        }

        impl $name {
            fn rule(&self) -> Overrides {
                Overrides {
                    mode: self.mode.map(|it| it.0),
                    buckets: self.buckets.map(|it| it.0),
                    idle_timer: self.idle_timer.map(|it| it.0),
                    unbalanced_timer: self.unbalanced_timer.map(|it| it.0),
                    hash_fields: self.hash_fields.map(|it| it.0),
                    hash_seed: self.hash_seed,
                    handover: self.handover.map(|it| it.0),
                    drain_timer: self.drain_timer.map(|it| it.0),
                }
            }
        }
    };
}

rule_section! {
    #[derive(Default)]
    #[serde(default)]
    PolicySection {
        prefix: Vec<PrefixSection>,
        member: Vec<MemberSection>,
        max_extra_tables: Option<usize>,
    }
}

rule_section! {
    PrefixSection {
        prefix: IpNet,
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MemberSection {
    gateway: IpAddr,
    interface: Option<String>,
    name: String,
}

impl PolicySection {
    pub fn to_policy(&self, default_seed: u32) -> Policy {
        let member = |it: &MemberSection| NamedMember {
            gateway: it.gateway.to_canonical(),
            interface: it.interface.clone(),
            name: it.name.clone(),
        };
        Policy {
            global: self.rule(),
            prefixes: self
                .prefix
                .iter()
                .map(|it| (it.prefix, it.rule()))
                .collect(),
            default_seed,
            members: self.member.iter().map(member).collect(),
            max_extra_tables: (self.max_extra_tables).unwrap_or(Policy::default().max_extra_tables),
        }
    }

    pub fn mistakes(&self) -> Vec<String> {
        let limit = Policy::MAX_PREFIXES;
        if self.prefix.len() > limit {
            return vec![format!(
                "there are over {limit} prefix policies; merge some"
            )];
        }
        let mut mistakes = Vec::new();
        for (position, &PrefixSection { prefix, .. }) in self.prefix.iter().enumerate() {
            let network = prefix.trunc();
            if prefix != network {
                mistakes.push(format!(
                    "policy prefix {prefix} has host bits; write {network}"
                ));
            } else if self.prefix[..position].iter().any(|it| it.prefix == prefix) {
                mistakes.push(format!(
                    "policy prefix {prefix} is listed twice; merge the rules"
                ));
            }
        }
        let policy = self.to_policy(0);
        mistakes.extend(contradictions(&policy));
        mistakes.extend(mistaken_members(&policy.members));
        mistakes
    }
}

fn contradictions(policy: &Policy) -> Vec<String> {
    let mut mistakes = Vec::new();
    for (prefix, overrides, settings) in policy.effects() {
        let place = prefix.map_or("[policy]".into(), |it| format!("policy prefix {it}"));
        let names_mode = overrides.mode.is_some();
        let keeps_flows = overrides.handover.is_some_and(|it| it != Handover::Off)
            || overrides.drain_timer.is_some_and(|it| !it.is_zero());
        match settings.mode.value {
            Mode::Consistent if names_mode && settings.hash_seed.origin == Origin::Default => {
                mistakes.push(format!(
                    "{place} is \"consistent\" and has no hash-seed; give every router the same one"
                ));
            }
            Mode::Mpath if keeps_flows => mistakes.push(format!(
                "{place} is \"mpath\", which has no handover or drain-timer; choose another mode"
            )),
            _ => {}
        }
    }
    mistakes
}

fn mistaken_members(members: &[NamedMember]) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let mistake = |NamedMember {
                       gateway,
                       interface,
                       name,
                   }| {
        if name.trim().is_empty() {
            Some(format!("policy member {gateway} has an empty name"))
        } else {
            let is_new = seen.insert((gateway, interface));
            (!is_new).then(|| format!("policy member {gateway} is listed twice; keep one name"))
        }
    };
    members.iter().cloned().filter_map(mistake).collect()
}
