//! Policy rules, and the body of `RTM_NEWRULE` and `RTM_DELRULE`.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::netlink::{Attribute, Written, attributes, put, put_address, put_u32};
use crate::route::prefix;
use crate::{DecodeError, EncodeError, Family, Skipped, TableId};

/// Has the packets that match every field that is set looked up in a table.
///
/// As in Linux, a rule has no key but its whole content. Rules sort in the order that they apply.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PolicyRule {
    /// The lowest applies first.
    pub priority: u32,
    pub family: Family,
    /// The name of the interface that a packet comes by.
    pub input: Option<String>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub ip_protocol: Option<u8>,
    /// The first and the last.
    pub source_ports: Option<[u16; 2]>,
    pub destination_ports: Option<[u16; 2]>,
    pub dscp: Option<u8>,
    pub table: TableId,
}

impl PolicyRule {
    /// A rule that matches every packet of the family.
    pub fn new(priority: u32, family: Family, table: TableId) -> Self {
        Self {
            priority,
            family,
            input: None,
            source: None,
            destination: None,
            ip_protocol: None,
            source_ports: None,
            destination_ports: None,
            dscp: None,
            table,
        }
    }

    fn fault(&self) -> Option<&'static str> {
        let mut prefixes = [self.source, self.destination].into_iter().flatten();
        let mut ranges = [self.source_ports, self.destination_ports]
            .into_iter()
            .flatten();
        let is_bad_name = |name: &String| !(1..16).contains(&name.len()) || name.contains('\0');
        if prefixes.any(|prefix| Family::of(prefix.addr()) != self.family) {
            Some("a rule's prefix is of another family")
        } else if ranges.any(|[first, last]| first > last) {
            Some("a rule's port range ends before it begins")
        } else if self.dscp > Some(63) {
            Some("a DSCP has 6 bits")
        } else if self.input.as_ref().is_some_and(is_bad_name) {
            Some("an interface's name has 1 to 15 bytes")
        } else {
            (self.table == TableId(0)).then_some("a rule needs a table")
        }
    }
}

const HEADER_LEN: usize = 12;
const TO_TABLE: u8 = 1;
const INVERT: u32 = 2;

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_PAD: u16 = 18;
const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_DSCP: u16 = 25;

/// Skipping a match would widen the rule, so an unknown attribute is an error here.
const UNSUPPORTED: DecodeError = DecodeError::Invalid(
    "a rule may only look up a table by input, addresses, protocol, ports and DSCP",
);

fn decode_range(range: Attribute) -> Result<[u16; 2], DecodeError> {
    let [a, b, c, d] = range.bytes("a port range")?;
    Ok([[a, b], [c, d]].map(u16::from_ne_bytes))
}

/// Gives `None` for a rule of another family.
pub(crate) fn decode(
    body: &[u8],
    skipped: &mut Skipped,
) -> Result<Option<PolicyRule>, DecodeError> {
    let (
        &[
            family,
            dst_len,
            src_len,
            tos,
            table,
            _,
            _,
            action,
            flags @ ..,
        ],
        rest,
    ) = body
        .split_first_chunk::<HEADER_LEN>()
        .ok_or(DecodeError::Truncated("a rule's header"))?;
    let Some(family) = Family::from_wire(family.into()) else {
        return Ok(None);
    };
    if action > TO_TABLE || u32::from_ne_bytes(flags) & INVERT != 0 || tos & 3 != 0 {
        return Err(UNSUPPORTED);
    }
    let mut rule = PolicyRule::new(0, family, TableId(table.into()));
    rule.dscp = (tos != 0).then_some(tos >> 2);
    let (mut source, mut destination) = (None, None);
    for attribute in attributes(rest) {
        let attribute = attribute?;
        let byte = |name| attribute.bytes(name).map(u8::from_ne_bytes);
        match attribute.kind {
            FRA_DST => destination = Some(attribute),
            FRA_SRC => source = Some(attribute),
            FRA_PRIORITY => rule.priority = attribute.u32("FRA_PRIORITY")?,
            FRA_TABLE => rule.table = TableId(attribute.u32("FRA_TABLE")?),
            FRA_IP_PROTO => rule.ip_protocol = Some(byte("FRA_IP_PROTO")?).filter(|&it| it != 0),
            FRA_DSCP => rule.dscp = Some(byte("FRA_DSCP")?),
            FRA_SPORT_RANGE => rule.source_ports = Some(decode_range(attribute)?),
            FRA_DPORT_RANGE => rule.destination_ports = Some(decode_range(attribute)?),
            FRA_IIFNAME => {
                let name = attribute.value.split(|&byte| byte == 0).next();
                let name = str::from_utf8(name.unwrap_or_default());
                let name = name.map_err(|_| DecodeError::Invalid("FRA_IIFNAME is not UTF-8"))?;
                rule.input = Some(name.into());
            }
            FRA_SUPPRESS_PREFIXLEN if attribute.value == [0xff; 4] => {}
            FRA_PAD | FRA_PROTOCOL => skipped.attributes += 1,
            _ => return Err(UNSUPPORTED),
        }
    }
    let narrowing = |prefix: IpNet| (prefix.prefix_len() > 0).then_some(prefix);
    rule.source = narrowing(prefix(family, source, src_len, "FRA_SRC")?);
    rule.destination = narrowing(prefix(family, destination, dst_len, "FRA_DST")?);
    rule.fault()
        .map_or(Ok(Some(rule)), |it| Err(DecodeError::Invalid(it)))
}

pub(crate) fn encode(out: &mut Vec<u8>, rule: &PolicyRule) -> Written {
    if let Some(fault) = rule.fault() {
        return Err(EncodeError::Invalid(fault));
    }
    let [dst_len, src_len] =
        [rule.destination, rule.source].map(|it| it.map_or(0, |it| it.prefix_len()));
    let short_table = u8::try_from(rule.table.0).unwrap_or(0);
    out.extend([
        rule.family.to_wire(),
        dst_len,
        src_len,
        0,
        short_table,
        0,
        0,
        TO_TABLE,
    ]);
    out.extend([0; 4]);
    put_u32(out, FRA_PRIORITY, rule.priority)?;
    put_u32(out, FRA_TABLE, rule.table.0)?;
    if let Some(name) = &rule.input {
        put(out, FRA_IIFNAME, &[name.as_bytes(), &[0]].concat())?;
    }
    for (kind, prefix) in [(FRA_DST, rule.destination), (FRA_SRC, rule.source)] {
        prefix.map_or(Ok(()), |prefix| put_address(out, kind, prefix.addr()))?;
    }
    for (kind, byte) in [(FRA_IP_PROTO, rule.ip_protocol), (FRA_DSCP, rule.dscp)] {
        byte.map_or(Ok(()), |byte| put(out, kind, &[byte]))?;
    }
    let ranges = [
        (FRA_SPORT_RANGE, rule.source_ports),
        (FRA_DPORT_RANGE, rule.destination_ports),
    ];
    for (kind, range) in ranges {
        let bytes = range.map(|range| range.map(u16::to_ne_bytes));
        bytes.map_or(Ok(()), |bytes| put(out, kind, bytes.as_flattened()))?;
    }
    Ok(())
}
