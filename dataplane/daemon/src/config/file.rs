//! The TOML file.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use holdfast_fib::{Policy, Rule};
use holdfast_forward::Simd;
use holdfast_fpm::{InlineWeights, TimerUnit};
use holdfast_ports::{PortSpec, XdpMode};
use ipnet::IpNet;
use serde::Deserialize;

use super::limits::LimitsSection;
use super::values::{BucketCount, CpuList, Fields, Hosts, NamedMode, Parsed, Seconds};
use super::{WhileDown, salvage};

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
        }

        impl $name {
            fn rule(&self) -> Rule {
                Rule {
                    mode: self.mode.map(|it| it.0),
                    buckets: self.buckets.map(|it| it.0),
                    idle_timer: self.idle_timer.map(|it| it.0),
                    unbalanced_timer: self.unbalanced_timer.map(|it| it.0),
                    hash_fields: self.hash_fields.map(|it| it.0),
                    hash_seed: self.hash_seed,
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
        max_extra_tables: Option<usize>,
    }
}

rule_section! {
    PrefixSection {
        prefix: IpNet,
    }
}

impl PolicySection {
    pub fn into_policy(self, default_seed: u32) -> Policy {
        Policy {
            global: self.rule(),
            prefixes: self
                .prefix
                .iter()
                .map(|it| (it.prefix, it.rule()))
                .collect(),
            default_seed,
            max_extra_tables: (self.max_extra_tables).unwrap_or(Policy::default().max_extra_tables),
        }
    }

    fn mistakes(&self) -> Vec<String> {
        let limit = Policy::MAX_PREFIX_RULES;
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
        mistakes
    }
}

impl File {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (file, mistakes) = Self::salvage(bytes);
        let file = file.filter(|_| mistakes.is_empty());
        file.ok_or_else(|| anyhow!(mistakes.join("; ")))
    }

    /// The file without its mistakes, unless they are too grave, and a line for each.
    pub fn salvage(bytes: &[u8]) -> (Option<Self>, Vec<String>) {
        let (file, mut mistakes) = salvage::read(&decode(bytes));
        mistakes.extend(file.iter().flat_map(|file| file.policy.mistakes()));
        (file, mistakes)
    }
}

/// Reads text as editors save it. Bytes of a legacy code page are harmless in a comment.
fn decode(bytes: &[u8]) -> String {
    // A byte order mark overrides this guess, which rests on the first character being ASCII.
    let guess = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let text = guess.decode(bytes).0;
    let text = text.trim_end_matches('\x1a');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    text.split_inclusive('\n').map(with_plain_spaces).collect()
}

/// Text from a web page has no-break spaces. Those in a string may be meant.
fn with_plain_spaces(line: &str) -> String {
    let (unquoted, rest) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
    unquoted.replace('\u{a0}', " ") + rest
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use holdfast_fib::{HashFields, Mode};

    use super::*;

    const SAMPLE: &str = "# caf\u{e9}\n[policy]\nidle-timer = 1.5\nhash-fields = \"l3\"\n\
        [[policy.prefix]]\nprefix = \"203.0.113.0/24\"\nmode = \"mpath\"\nhash-fields = [\"src\"]\n";

    #[test]
    fn a_file_means_the_same_however_it_was_saved() {
        let utf16 = SAMPLE.encode_utf16().flat_map(u16::to_le_bytes);
        for bytes in [
            SAMPLE.as_bytes().to_vec(),
            SAMPLE.replace(' ', "\u{a0}").into_bytes(),
            format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n")).into_bytes(),
            SAMPLE.chars().map(|letter| letter as u8).collect(),
            [0xff, 0xfe].into_iter().chain(utf16).collect(),
        ] {
            let policy = File::parse(&bytes).unwrap().policy.into_policy(0);
            assert_eq!(policy.global.idle_timer, Some(Duration::from_millis(1500)));
            assert_eq!(policy.global.hash_fields, Some(HashFields::LAYER_3));
            let [(prefix, rule)] = &policy.prefixes[..] else {
                panic!("{policy:?}");
            };
            assert_eq!(prefix.to_string(), "203.0.113.0/24");
            assert_eq!(rule.mode, Some(Mode::Mpath));
            assert_eq!(rule.hash_fields, Some(HashFields::SOURCE));
        }
    }

    #[test]
    fn an_error_is_one_line_that_names_the_cause() {
        for (text, expected) in [
            ("[policy]\nbukets = 3", "line 2: unknown field `bukets`"),
            (
                "[policy]\nbuckets = 0",
                "line 2: expected 1 to 65535 buckets",
            ),
            (
                "[policy]\n\nidle-timer = -1",
                "line 3: expected a number of seconds",
            ),
            (
                "[policy]\nhash-fields = [\"mac\"]",
                "line 2: invalid value: string \"mac\"",
            ),
            ("ports = [\n\"tap:x\"]", "line 2: invalid port"),
            ("ports = \"eth0\"", "write a list"),
            ("max-mtu = \"9000\"", "leave the quotes out"),
            ("workers = \u{201c}1\u{201d}", "straight quote"),
            ("```toml", "Markdown"),
            (
                "simd = 1\n[[policy.prefix]]",
                "line 2: missing field `prefix`",
            ),
            (
                "[[policy.prefix]]\nprefix = \"192.0.2.1/24\"",
                "write 192.0.2.0/24",
            ),
        ] {
            let error = File::parse(text.as_bytes()).err().expect(text).to_string();
            assert!(error.contains(expected) && !error.contains('\n'), "{error}");
        }
    }
}
