//! `pbr-map`, `pbr-policy` and `pbr table range`.

use holdfast_fpm::{Family, TableId};
use holdfast_rib_core::{PBR_TABLES, PbrAction, PbrClause, PbrConfig};
use ipnet::IpNet;

use super::static_route::read_hop;
use super::unsupported::{self, Verdict};
use super::{Editor, Handled, Mode};
use crate::error::Parsed;
use crate::words::Words;

const MAX_SEQUENCE: u16 = 700;
const LAST_TABLE: u32 = 4_294_966_272;
/// What the dataplane holds.
const MAX_RULES: usize = 4096;

pub(crate) const IP_PROTOCOLS: [(&str, u8); 9] = [
    ("icmp", 1),
    ("tcp", 6),
    ("udp", 17),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("ipv6-icmp", 58),
    ("sctp", 132),
    ("udplite", 136),
];

const UNSUPPORTED: &[unsupported::Commands] = &[(
    Verdict::Refused,
    "match mark,match ecn,match pcp,match vlan,set queue-id,set pcp,set vlan,strip vlan,\
     set src-ip,set dst-ip,set src-port,set dst-port,set dscp,set ecn",
)];

impl Editor<'_> {
    pub(super) fn pbr_map(&mut self, mut words: Words) -> Parsed {
        let name = words.name("a map's name")?;
        let maps = &mut self.config.routing.pbr.maps;
        if self.no && words.peek().is_none() {
            let found = maps.remove(name).is_some();
            return self.removed(found, "pbr-map");
        }
        words.expect("seq")?;
        let sequence = words.number("a sequence number", 1..=MAX_SEQUENCE)?;
        if self.no && words.peek().is_none() {
            let found = maps.get_mut(name).and_then(|map| map.remove(&sequence));
            maps.retain(|_, map| !map.is_empty());
            return self.removed(found.is_some(), "pbr-map sequence");
        }
        self.pbr_clause(name, sequence);
        self.enter(Mode::PbrMap(name.into(), sequence), words)
    }

    pub(super) fn in_pbr_map(&mut self, name: &str, sequence: u16, mut words: Words) -> Handled {
        if self.unsupported(UNSUPPORTED, words)? {
            return Ok(true);
        }
        let mut clause = self.pbr_clause(name, sequence).clone();
        if words.take_from(2, "match") {
            self.pbr_match(&mut clause, words)?;
        } else if words.take("set") {
            self.pbr_set(&mut clause, words)?;
        } else {
            return Ok(false);
        }
        *self.pbr_clause(name, sequence) = clause;
        Ok(true)
    }

    fn pbr_match(&self, clause: &mut PbrClause, mut words: Words) -> Parsed {
        let port = |words: &mut Words| words.number("a port", 1..=u16::MAX);
        let fields = [
            "src-ip",
            "dst-ip",
            "ip-protocol",
            "src-port",
            "dst-port",
            "dscp",
        ];
        match words.keyword(&fields)? {
            "src-ip" => clause.source = self.setting(words, read_prefix)?,
            "dst-ip" => clause.destination = self.setting(words, read_prefix)?,
            "ip-protocol" => clause.ip_protocol = self.setting(words, read_protocol)?,
            "src-port" => clause.source_port = self.setting(words, port)?,
            "dst-port" => clause.destination_port = self.setting(words, port)?,
            _ => clause.dscp = self.setting(words, read_dscp)?,
        }
        match clause.destination.map(|it| Family::of(it.addr())) {
            Some(family) if Some(family) != clause.family() => {
                Err("the source and the destination must be of one family".into())
            }
            _ => Ok(()),
        }
    }

    fn pbr_set(&mut self, clause: &mut PbrClause, mut words: Words) -> Parsed {
        let kind = words.keyword(&["vrf", "table", "nexthop", "nexthop-group"])?;
        let action = self.setting(words, |words| read_action(kind, words))?;
        if let Some(PbrAction::Nexthop(hop)) = &action {
            self.check_hop(hop)?;
        }
        let is_of_kind = match clause.action {
            Some(PbrAction::Vrf(_) | PbrAction::VrfUnchanged) => kind == "vrf",
            Some(PbrAction::Table(_)) => kind == "table",
            Some(PbrAction::Group(_)) => kind == "nexthop-group",
            Some(_) => kind == "nexthop",
            None => false,
        };
        if self.no && !is_of_kind {
            return self.removed(false, "action");
        }
        clause.action = action;
        Ok(())
    }

    pub(super) fn pbr_policy(&mut self, interface: &str, words: Words) -> Parsed {
        let map = self.setting(words, |words| words.name("a map's name"))?;
        let policies = &mut self.config.routing.pbr.policies;
        let Some(map) = map else {
            let is_meant = |map: &String| words.peek().is_none_or(|named| named == map);
            let found = policies.get(interface).is_some_and(is_meant)
                && policies.remove(interface).is_some();
            return self.removed(found, "pbr-policy");
        };
        policies.insert(interface.into(), map.into());
        Ok(())
    }

    pub(super) fn pbr_tables(&mut self, mut words: Words) -> Parsed {
        words.expect("range")?;
        self.config.routing.pbr.table_range = self.setting(words, |words| {
            let first = words.number("a table", PBR_TABLES[0]..=LAST_TABLE)?;
            Ok([first, words.number("a table", first..=LAST_TABLE)?])
        })?;
        Ok(())
    }

    fn pbr_clause(&mut self, name: &str, sequence: u16) -> &mut PbrClause {
        let map = self.config.routing.pbr.maps.entry(name.into());
        map.or_default().entry(sequence).or_default()
    }
}

pub(super) fn check_rule_count(pbr: &PbrConfig) -> Parsed {
    let maps = pbr.policies.values();
    let clauses = maps.filter_map(|map| pbr.maps.get(map)).flatten();
    let count: usize = clauses.map(|it| it.1.family().map_or(2, |_| 1)).sum();
    match count {
        ..=MAX_RULES => Ok(()),
        _ => Err(format!("the policies come to {count} rules, and {MAX_RULES} fit").into()),
    }
}

fn read_action(kind: &str, words: &mut Words) -> Parsed<PbrAction> {
    Ok(match kind {
        "vrf" if words.take("unchanged") => PbrAction::VrfUnchanged,
        "vrf" => PbrAction::Vrf(words.name("a VRF's name")?.into()),
        "table" => match TableId(words.number("a table", 1..=u32::MAX)?) {
            TableId::LOCAL => return Err("the local table is Linux's own".into()),
            table => PbrAction::Table(table),
        },
        "nexthop-group" => PbrAction::Group(words.name("a group's name")?.into()),
        _ if words.take("blackhole") => PbrAction::Blackhole,
        _ => {
            let mut hop = read_hop(words)?;
            if hop.interface.as_deref() == Some("blackhole") {
                return Err("`blackhole` takes no gateway".into());
            }
            if words.take_from(3, "nexthop-vrf") {
                hop.vrf = Some(words.name("a VRF's name")?.into());
            }
            PbrAction::Nexthop(hop)
        }
    })
}

fn read_prefix(words: &mut Words) -> Parsed<IpNet> {
    let family = match words.peek().is_some_and(|word| word.contains(':')) {
        true => Family::Ipv6,
        false => Family::Ipv4,
    };
    Ok(words.prefix(family)?.trunc())
}

fn read_protocol(words: &mut Words) -> Parsed<u8> {
    match IP_PROTOCOLS.iter().find(|(name, _)| words.take(name)) {
        Some(&(_, number)) => Ok(number),
        None => words.number("a protocol such as `tcp`, or a number", 1..=u8::MAX),
    }
}

fn read_dscp(words: &mut Words) -> Parsed<u8> {
    let name = words.peek().unwrap_or_default().to_ascii_lowercase();
    let value = match *name.as_bytes() {
        [b'c', b's', class @ b'0'..=b'7'] => (class - b'0') * 8,
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            (class - b'0') * 8 + (drop - b'0') * 2
        }
        _ if name == "ef" => 46,
        _ if name == "voice-admit" => 44,
        _ => return words.number("a name such as `af11`, or a DSCP", 0..=63),
    };
    words.next();
    Ok(value)
}
