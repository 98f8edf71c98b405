//! The kinds of value that settings take.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use holdfast_fib::{Handover, HashFields, Mode};
use ipnet::IpNet;
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};

/// A value written as it is on the command line.
pub struct Parsed<T>(T);

impl<T> Parsed<T> {
    pub fn take(self) -> T {
        self.0
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_str(ParsedVisitor(PhantomData))
    }
}

/// An error from inside a visitor has the place of its own item, and not that of the whole list.
struct ParsedVisitor<T>(PhantomData<T>);

impl<T: FromStr<Err: Display>> Visitor<'_> for ParsedVisitor<T> {
    type Value = Parsed<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Parsed<T>, E> {
        text.trim().parse().map(Parsed).map_err(E::custom)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuList(pub Vec<usize>);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut cpus = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let range = match [first, last].map(|end| end.trim().parse::<u16>()) {
                [Ok(first), Ok(last)] if first <= last => usize::from(first)..=last.into(),
                _ => return Err(format!("{part:?} is no CPU or range; write, say, 2,4-7")),
            };
            if let Some(twice) = cpus.iter().find(|cpu| range.contains(cpu)) {
                return Err(format!("CPU {twice} is listed twice"));
            }
            cpus.extend(range);
        }
        Ok(Self(cpus))
    }
}

/// An address or a prefix.
pub struct Hosts(pub IpNet);

impl FromStr for Hosts {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let one = text.parse::<IpAddr>().map(|it| it.to_canonical().into());
        let hosts = one.or_else(|_| text.parse()).map(Self);
        hosts.map_err(|_| format!("{text:?} is no address or prefix"))
    }
}

#[derive(Clone, Copy)]
pub struct Seconds(pub Duration);

impl<'de> Deserialize<'de> for Seconds {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        /// Linux's own limit on a group's timers.
        const LONGEST: f64 = u32::MAX as f64 / 100.0;
        match f64::deserialize(input) {
            Ok(seconds @ 0.0..=LONGEST) => Ok(Self(Duration::from_secs_f64(seconds))),
            _ => Err(de::Error::custom(format_args!(
                "expected a number of seconds from 0 to {LONGEST:.0}"
            ))),
        }
    }
}

#[derive(Clone, Copy)]
pub struct BucketCount(pub u16);

impl<'de> Deserialize<'de> for BucketCount {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match u16::deserialize(input) {
            Ok(count @ 1..) => Ok(Self(count)),
            _ => Err(de::Error::custom("expected 1 to 65535 buckets")),
        }
    }
}

#[derive(Clone, Copy, serde::Deserialize)]
#[serde(remote = "Mode", rename_all = "lowercase")]
enum ModeName {
    Resilient,
    Mpath,
    Consistent,
}

#[derive(Clone, Copy, serde::Deserialize)]
#[serde(transparent)]
pub struct NamedMode(#[serde(with = "ModeName")] pub Mode);

#[derive(Clone, Copy, serde::Deserialize)]
#[serde(remote = "Handover", rename_all = "lowercase")]
enum HandoverName {
    Off,
    Tcp,
    All,
}

#[derive(Clone, Copy, serde::Deserialize)]
#[serde(transparent)]
pub struct NamedHandover(#[serde(with = "HandoverName")] pub Handover);

#[derive(Clone, Copy)]
pub struct PinCount(pub u32);

impl<'de> Deserialize<'de> for PinCount {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        // SYNs may have half of the room, so one pin would serve none.
        match u32::deserialize(input) {
            Ok(count @ 2..=100_000_000) => Ok(Self(count)),
            _ => Err(de::Error::custom("expected 2 to 100000000 pins")),
        }
    }
}

/// The name of a hash policy, or a list of fields.
#[derive(Clone, Copy)]
pub struct Fields(pub HashFields);

struct FieldsVisitor;

impl<'de> Visitor<'de> for FieldsVisitor {
    type Value = Fields;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let names = HashFields::NAMES.map(|(name, _)| name).join(", ");
        write!(f, "\"l4\", \"l3\", or a list of some of {names}")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Fields, E> {
        match name {
            "l4" | "5-tuple" => Ok(Fields(HashFields::FIVE_TUPLE)),
            "l3" => Ok(Fields(HashFields::LAYER_3)),
            _ => Err(E::invalid_value(de::Unexpected::Str(name), &self)),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Fields, A::Error> {
        let mut fields = HashFields::NONE;
        while let Some(name) = list.next_element::<String>()? {
            match HashFields::NAMES.iter().find(|(known, _)| *known == name) {
                Some(&(_, field)) => fields = fields.with(field),
                None => return Err(de::Error::invalid_value(de::Unexpected::Str(&name), &self)),
            }
        }
        match fields {
            HashFields::NONE => Err(de::Error::invalid_length(0, &self)),
            fields => Ok(Fields(fields)),
        }
    }
}

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(FieldsVisitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cpu_list_takes_ranges_and_refuses_repeats() {
        assert_eq!("3, 0-1".parse(), Ok(CpuList(vec![3, 0, 1])));
        for bad in ["", "2-1", "a", "0-2,1"] {
            assert!(bad.parse::<CpuList>().is_err(), "{bad:?}");
        }
    }
}
