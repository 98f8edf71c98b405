//! What the file may say. serde's derived code supplies the names, so each is written only once.

use holdfast_fib::HashFields;
use holdfast_forward::Simd;
use holdfast_fpm::{InlineWeights, TimerUnit};
use holdfast_ports::XdpMode;
use serde_aux::serde_introspection::serde_introspect as names_in;

use super::file::{
    File, FpmSection, IcmpSection, LimitsSection, MemberSection, PolicySection, PrefixSection,
    WhileDown,
};
use super::values::{NamedHandover, NamedMode};

#[derive(Clone, Copy)]
pub struct Section {
    /// Empty for the keys above the first section.
    pub header: &'static str,
    pub keys: &'static [&'static str],
}

impl Section {
    /// Without `[tables]`, which takes any key.
    pub fn all() -> [Self; 7] {
        [
            ("", names_in::<File>()),
            ("[fpm]", names_in::<FpmSection>()),
            ("[icmp]", names_in::<IcmpSection>()),
            ("[limits]", names_in::<LimitsSection>()),
            ("[policy]", names_in::<PolicySection>()),
            ("[[policy.prefix]]", names_in::<PrefixSection>()),
            ("[[policy.member]]", names_in::<MemberSection>()),
        ]
        .map(|(header, keys)| Self { header, keys })
    }

    /// `path` is as in `policy.prefix`.
    pub fn at(path: &str) -> Option<Self> {
        let mut all = Self::all().into_iter();
        all.find(|it| it.header.trim_matches(['[', ']']) == path)
    }

    /// Whether one of its keys may have this value, which is written in TOML.
    pub fn accepts(self, key: &str, value: &str) -> bool {
        let required = match (self.header, key) {
            ("[[policy.prefix]]", "prefix") => "",
            ("[[policy.prefix]]", _) => "prefix = '::/0'",
            ("[[policy.member]]", "gateway") => "name = 'a'",
            ("[[policy.member]]", "name") => "gateway = '::1'",
            ("[[policy.member]]", _) => "gateway = '::1'\nname = 'a'",
            _ => "",
        };
        toml::from_str::<File>(&format!("{}\n{required}\n{key} = {value}", self.header)).is_ok()
    }
}

/// The words that a key takes, if it takes one of a few.
pub fn choices(key: &str) -> Vec<String> {
    fn words<T: ToString>(all: impl IntoIterator<Item = T>) -> Vec<String> {
        all.into_iter().map(|it| it.to_string()).collect()
    }
    match key {
        "while-down" => words(names_in::<WhileDown>()),
        "inline-weights" => words(names_in::<InlineWeights>()),
        "timer-unit" => words(names_in::<TimerUnit>()),
        "mode" => words(names_in::<NamedMode>()),
        "handover" => words(names_in::<NamedHandover>()),
        "xdp-mode" => words([XdpMode::Auto, XdpMode::Native, XdpMode::Generic]),
        "simd" => [words(["auto"]), words(Simd::available())].concat(),
        "hash-fields" => [words(["l4", "l3"]), words(HashFields::NAMES.map(|it| it.0))].concat(),
        _ => Vec::new(),
    }
}
