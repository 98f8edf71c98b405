//! The names that `ip` gives to numbers, with the machine's additions from `/etc/iproute2`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use holdfast_fpm::{Family, Protocol, TableId};

use super::number::number;

/// Later ones override earlier ones.
const CONFIG_DIRS: [&str; 3] = ["/usr/lib/iproute2", "/usr/share/iproute2", "/etc/iproute2"];

/// Linux's `RTPROT_*`, and the numbers that FRR adds.
const KNOWN_PROTOCOLS: &str = "0 unspec,1 redirect,2 kernel,3 boot,4 static,8 gated,9 ra,10 mrt,\
    11 zebra,12 bird,13 dnrouted,14 xorp,15 ntk,16 dhcp,18 keepalived,42 babel,99 openr,186 bgp,\
    187 isis,188 ospf,189 rip,190 ripng,191 nhrp,192 eigrp,193 ldp,194 sharp,195 pbr,196 static,\
    197 openfabric";
const KNOWN_TABLES: &str = "253 default,254 main,255 local";

static PROTOCOLS: LazyLock<Names> = LazyLock::new(|| Names::load(KNOWN_PROTOCOLS, "rt_protos"));
static TABLES: LazyLock<Names> = LazyLock::new(|| Names::load(KNOWN_TABLES, "rt_tables"));

#[derive(Debug, Default)]
struct Names(BTreeMap<u32, String>);

impl Names {
    fn load(known: &str, file: &str) -> Self {
        let mut names = Self::default();
        names.add(known.split(','));
        for dir in CONFIG_DIRS.map(Path::new) {
            let additions = fs::read_dir(dir.join(format!("{file}.d")));
            let additions = additions.into_iter().flatten().flatten();
            let additions = additions
                .map(|entry| entry.path())
                .filter(|path| path.extension().is_some_and(|suffix| suffix == "conf"));
            for path in [dir.join(file)].into_iter().chain(additions) {
                names.add(fs::read_to_string(path).unwrap_or_default().lines());
            }
        }
        names
    }

    fn add<'a>(&mut self, lines: impl Iterator<Item = &'a str>) {
        self.0.extend(lines.filter_map(|line| {
            let mut words = line.split_whitespace();
            Some((number(words.next()?)?, words.next()?.to_owned()))
        }));
    }

    fn name(&self, number: u32) -> String {
        let name = self.0.get(&number).cloned();
        name.unwrap_or_else(|| number.to_string())
    }

    /// A name can have several numbers: `static` is 4 to Linux and 196 to FRR.
    fn numbers(&self, word: &str) -> Vec<u32> {
        let named = self.0.iter().filter(|(_, name)| *name == word);
        named
            .map(|(&number, _)| number)
            .chain(number(word))
            .collect()
    }
}

pub fn protocol(protocol: Protocol) -> String {
    PROTOCOLS.name(protocol.0.into())
}

/// Every protocol that is printed as `word`, or `None` if there is none.
pub fn protocols_named(word: &str) -> Option<Vec<Protocol>> {
    let numbers = PROTOCOLS.numbers(word).into_iter();
    let protocols: Vec<_> = numbers.flat_map(u8::try_from).map(Protocol).collect();
    Some(protocols).filter(|protocols| !protocols.is_empty())
}

pub fn protocol_id(word: &str) -> Option<Protocol> {
    protocols_named(word)?.first().copied()
}

pub fn table(table: TableId) -> String {
    TABLES.name(table.0)
}

pub fn table_id(word: &str) -> Option<TableId> {
    TABLES.numbers(word).first().copied().map(TableId)
}

pub fn family(family: Family) -> &'static str {
    match family {
        Family::Ipv4 => "inet",
        Family::Ipv6 => "inet6",
    }
}

pub fn family_named(word: &str) -> Option<Family> {
    [Family::Ipv4, Family::Ipv6]
        .into_iter()
        .find(|&known| family(known) == word)
}

const IP_PROTOCOLS: [(&str, u8); 13] = [
    ("icmp", 1),
    ("ipencap", 4),
    ("tcp", 6),
    ("udp", 17),
    ("dccp", 33),
    ("ipv6", 41),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("ipv6-icmp", 58),
    ("icmpv6", 58),
    ("sctp", 132),
    ("udplite", 136),
];

pub fn ip_protocol(word: &str) -> Option<u8> {
    let known = IP_PROTOCOLS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(word));
    known
        .map(|&(_, protocol)| protocol)
        .or_else(|| number(&word.to_ascii_lowercase()))
}

pub fn ip_protocol_name(protocol: u8) -> String {
    let known = IP_PROTOCOLS.iter().find(|&&(_, number)| number == protocol);
    known.map_or(protocol.to_string(), |&(name, _)| name.into())
}

pub fn mac(address: [u8; 6]) -> String {
    address.map(|byte| format!("{byte:02x}")).join(":")
}

/// The API's own spelling of one of its enums.
pub fn variant(value: impl serde::Serialize) -> String {
    let name = serde_json::to_value(value).unwrap_or_default();
    name.as_str().unwrap_or("unknown").into()
}
