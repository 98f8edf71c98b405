//! The tables as bytes, from which the next process carries on.
//!
//! A state file is a header and then blocks. Numbers are little-endian, and checksums are CRC-32.
//!
//! ```text
//! header  +------------+---------+-----------+-------------+----------+
//!         | "HOLDFAST" | version | hash seed | file length | checksum |
//!         +-----8------+----4----+-----4-----+------8------+----4-----+
//! block   +----------------+----------------+-------------+------+--------+
//!         | length of rest | its checksum   | JSON length | JSON | routes |
//!         +-------4--------+-------4--------+------4------+------+--------+
//! ```
//!
//! The JSON has interface names, bucket tables and rules, and each route is a postcard record. A
//! block replaces the bucket tables and routes that it names, so a copy that is taken in steps may
//! interleave with the changes made meanwhile:
//!
//! ```text
//! block 1, copy     table 0: members A, B; leaf 7; owners [0 1 0 1]
//! block 2, copy     192.0.2.0/24 on leaf 7, 203.0.113.0/24 on leaf 7
//! block 3, changes  table 0: member A; leaf 7; owners [0 0 0 0]; 192.0.2.0/24 on leaf 0
//! ```
//!
//! This restores 203.0.113.0/24 alone, with every bucket on A. The state is whole after any block
//! of changes that follows the end of a copy.
//!
//! Last-used stamps are left out, since they would be out of date: every bucket comes back busy.
//! The drains and each table's handovers are optional keys of the JSON. The pins have their own file.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use holdfast_fpm::{Label, NexthopId, PolicyRule, Protocol, RouteKey, TableId};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use thiserror::Error;

use crate::changes::TableKey;
use crate::groups::PathListKey;
pub use crate::interface::InterfaceNames;
use crate::policy::MAX_BUCKETS;
use crate::shared::MemberTag;
use crate::{Destination, Details, Drain, LeafId, NextHop, PathListSpec};

const MAGIC: &[u8; 8] = b"HOLDFAST";
const VERSION: u32 = 1;

/// Why bytes are no state file that this version can use.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum Damage {
    #[error("it is not a state file")]
    Foreign,
    #[error("its format {0} is newer than format {VERSION}, the last that this version reads")]
    Newer(u32),
    #[error("it is cut short")]
    CutShort,
    #[error("a checksum is wrong")]
    Checksum,
    #[error("it holds {0}")]
    Invalid(&'static str),
}

/// Rewriting the header is what makes appended blocks count, so a torn block is never read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub hash_seed: u32,
    /// Of the header and the blocks that count.
    pub length: u64,
}

fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Damage> {
    let (taken, after) = rest.split_first_chunk().ok_or(Damage::CutShort)?;
    *rest = after;
    Ok(*taken)
}

fn take_u32(rest: &mut &[u8]) -> Result<u32, Damage> {
    take(rest).map(u32::from_le_bytes)
}

fn take_slice<'a>(rest: &mut &'a [u8], length: u32) -> Result<&'a [u8], Damage> {
    rest.split_off(..length as usize).ok_or(Damage::CutShort)
}

fn require(holds: bool, otherwise: Damage) -> Result<(), Damage> {
    holds.then_some(()).ok_or(otherwise)
}

impl Header {
    pub const LEN: usize = 28;

    pub fn encode(self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend(self.hash_seed.to_le_bytes());
        bytes.extend(self.length.to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    fn decode(file: &[u8]) -> Result<Self, Damage> {
        let mut rest = file;
        require(&take(&mut rest)? == MAGIC, Damage::Foreign)?;
        // A later format may lay out all that follows differently.
        let version = take_u32(&mut rest)?;
        require(version <= VERSION, Damage::Newer(version))?;
        let header = Self {
            hash_seed: take_u32(&mut rest)?,
            length: take(&mut rest).map(u64::from_le_bytes)?,
        };
        let checksum: [u8; 4] = take(&mut rest)?;
        require(
            header.encode().ends_with(&checksum) && version > 0,
            Damage::Checksum,
        )?;
        Ok(header)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedTable {
    /// Tables with the same number share their `id` and `spec`.
    #[serde(rename = "source")]
    pub path_list: PathListKey,
    pub id: Option<NexthopId>,
    pub spec: PathListSpec,
    /// The prefix of its policy.
    #[serde(rename = "rule")]
    pub policy: Option<IpNet>,
    /// Whether its policy is that of host routes. An older file does not say.
    #[serde(default)]
    pub has_hosts: Option<bool>,
    /// It is a resilient group's own table.
    pub own: bool,
    /// The numbers by which routes name it.
    #[serde(rename = "sets")]
    pub leaves: Vec<u32>,
    /// For each bucket, a position in the spec and then among the withdrawn members. One beyond
    /// them is vacant.
    pub owners: Vec<u16>,
    #[serde(default, skip_serializing_if = "SavedHandovers::is_empty")]
    pub handovers: SavedHandovers,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SavedHandovers {
    pub withdrawn: Vec<WithdrawnMember>,
    /// Those that have pins, each with its previous member and whether it is learning.
    pub buckets: Vec<(u32, MemberTag, bool)>,
    /// Runs of buckets from the first on, each with its length and the member that will ask for it.
    pub homes: Vec<(u32, MemberTag)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WithdrawnMember {
    pub next_hop: NextHop,
    pub weight: u32,
    /// What was left of its drain timer.
    pub seconds: u32,
}

impl SavedHandovers {
    fn is_empty(&self) -> bool {
        self.withdrawn.is_empty() && self.buckets.is_empty() && self.homes.is_empty()
    }

    fn is_possible(&self, size: usize) -> bool {
        let homes: u64 = self.homes.iter().map(|it| u64::from(it.0)).sum();
        self.buckets.iter().all(|it| (it.0 as usize) < size)
            && (self.homes.is_empty() || homes == size as u64)
            && self.withdrawn.iter().all(|it| it.next_hop.path().is_some())
    }
}

impl SavedTable {
    fn is_possible(&self) -> bool {
        let (members, resilience) = (&self.spec.members, self.spec.resilience);
        let is_path = |next_hop: &NextHop| next_hop.path().is_some();
        let has_next_hops = match &members[..] {
            [] => false,
            [only] => only.next_hop != NextHop::Local,
            several => several.iter().all(|member| is_path(&member.next_hop)),
        };
        has_next_hops
            && members.len() + self.handovers.withdrawn.len() < usize::from(u16::MAX)
            && self.handovers.is_possible(self.owners.len())
            && resilience.is_none_or(|it| self.id.is_some() && it.buckets > Some(0))
            && (1..=MAX_BUCKETS as usize).contains(&self.owners.len())
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Described {
    pub interfaces: InterfaceNames,
    /// `None` for a table that is gone.
    pub tables: Vec<(TableKey, Option<SavedTable>)>,
    /// All of them, if any has changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules: Option<Vec<PolicyRule>>,
    /// The same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drains: Option<Vec<Drain>>,
}

/// A record has a label as the first 20 bits of an IPv4 prefix, in a table that no route has.
const LABEL_TABLE: TableId = TableId(0);

fn record_key(to: Destination) -> RouteKey {
    match to {
        Destination::Prefix(key) => key,
        Destination::Label(label) => {
            let address = Ipv4Addr::from_bits(label.0 << 12);
            RouteKey::new(LABEL_TABLE, IpNet::new_assert(address.into(), 20))
        }
    }
}

type WirePrefix = (IpAddr, u8);
type WireDetails = (u8, Option<u32>, Option<IpAddr>, Option<u32>);

#[derive(Serialize, Deserialize)]
struct RouteRecord {
    /// The routing table and details, where they differ from the last record's in the block.
    context: Option<(u32, WireDetails)>,
    destination: WirePrefix,
    source: Option<WirePrefix>,
    /// 0 deletes the route.
    leaf: u32,
}

/// Route records, encoded as they come because that is a tenth of the size.
#[derive(Default)]
pub(crate) struct RouteLog {
    bytes: Vec<u8>,
    context: Option<(TableId, Details)>,
    pub count: u64,
}

impl RouteLog {
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn push(&mut self, to: &Destination, leaf: LeafId, details: Details) {
        let key = record_key(*to);
        let wire = |prefix: IpNet| (prefix.addr(), prefix.prefix_len());
        let is_new = self.context.replace((key.table, details)) != self.context;
        let Details {
            protocol,
            metric,
            preferred_source,
            mtu,
        } = details;
        let record = RouteRecord {
            context: is_new.then_some((key.table.0, (protocol.0, metric, preferred_source, mtu))),
            destination: wire(key.destination),
            source: key.source.map(|source| wire(source.into())),
            leaf: leaf.0,
        };
        let bytes = std::mem::take(&mut self.bytes);
        self.bytes = postcard::to_extend(&record, bytes).expect("a vector has room");
        self.count += 1;
    }
}

fn read_routes(
    mut rest: &[u8],
    mut visitor: impl FnMut(Destination, u32, Details),
) -> Result<(), Damage> {
    const BAD_ROUTE: Damage = Damage::Invalid("a malformed route");
    let prefix = |(address, length)| IpNet::new(address, length).map_err(|_| BAD_ROUTE);
    let mut context = None;
    while !rest.is_empty() {
        let record: RouteRecord;
        (record, rest) = postcard::take_from_bytes(rest).map_err(|_| BAD_ROUTE)?;
        context = record.context.or(context);
        let (table, (protocol, metric, preferred_source, mtu)) = context.ok_or(BAD_ROUTE)?;
        let mut key = RouteKey::new(TableId(table), prefix(record.destination)?);
        key.source = match (key.destination, record.source.map(prefix).transpose()?) {
            (_, None) => None,
            (IpNet::V6(_), Some(IpNet::V6(source))) => Some(source.trunc()),
            _ => return Err(BAD_ROUTE),
        };
        let to = match key.destination {
            IpNet::V4(to) if key.table == LABEL_TABLE => Label(to.addr().to_bits() >> 12).into(),
            _ => Destination::Prefix(key),
        };
        let is_possible = key.table != LABEL_TABLE || to.label().is_some();
        require(is_possible && record_key(to) == key, BAD_ROUTE)?;
        let details = Details {
            protocol: Protocol(protocol),
            metric,
            preferred_source,
            mtu,
        };
        visitor(to, record.leaf, details);
    }
    Ok(())
}

/// Some bucket tables and routes, taken from a [`Fib`](crate::Fib) and not yet encoded.
#[derive(Default)]
pub struct Block {
    pub(crate) described: Described,
    pub(crate) routes: RouteLog,
}

impl Block {
    pub fn is_empty(&self) -> bool {
        self.weight() == 0 && self.described.interfaces.is_empty()
    }

    /// Comparable with [`Fib::saved_weight`](crate::Fib::saved_weight).
    pub fn weight(&self) -> u64 {
        let tables = self.described.tables.iter().map(|(_, table)| match table {
            Some(table) => weight(0, table.spec.members.len(), table.owners.len()),
            None => 1,
        });
        let rules = self
            .described
            .rules
            .as_ref()
            .map_or(0, |it| 1 + 16 * it.len() as u64);
        let drains = self
            .described
            .drains
            .as_ref()
            .map_or(0, |it| 1 + it.len() as u64);
        self.routes.count + rules + drains + tables.sum::<u64>()
    }

    pub fn name_interfaces(&mut self, names: InterfaceNames) {
        self.described.interfaces = names;
    }

    pub fn encode(&self) -> Vec<u8> {
        const PREFIX_LEN: usize = 12;
        let mut bytes = vec![0; PREFIX_LEN];
        serde_json::to_writer(&mut bytes, &self.described).expect("every key is a number");
        let json_len = (bytes.len() - PREFIX_LEN) as u32;
        bytes[8..12].copy_from_slice(&json_len.to_le_bytes());
        bytes.extend(&self.routes.bytes);
        let (length, checksum) = ((bytes.len() - 8) as u32, crc32fast::hash(&bytes[8..]));
        bytes[..4].copy_from_slice(&length.to_le_bytes());
        bytes[4..8].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }
}

/// Roughly the size in a file, in units of one route.
pub(crate) fn weight(routes: u64, members: usize, buckets: usize) -> u64 {
    routes + 16 * members as u64 + buckets as u64 / 4
}

/// A state file that has passed every check.
pub struct State {
    pub hash_seed: u32,
    pub(crate) interfaces: InterfaceNames,
    pub(crate) tables: BTreeMap<TableKey, SavedTable>,
    pub(crate) rules: Vec<PolicyRule>,
    pub(crate) drains: Vec<Drain>,
    /// The last host route that came to each leaf, or else the last route. It tells the policy.
    pub(crate) samples: HashMap<u32, Destination>,
    /// The table that last had each leaf.
    pub(crate) leaves: BTreeMap<u32, TableKey>,
    file: Vec<u8>,
    /// Where in the file each block's routes are.
    routes: Vec<std::ops::Range<usize>>,
}

impl State {
    pub fn decode(file: Vec<u8>) -> Result<Self, Damage> {
        let header = Header::decode(&file)?;
        let end = usize::try_from(header.length).map_err(|_| Damage::CutShort)?;
        let mut rest = file.get(Header::LEN..end).ok_or(Damage::CutShort)?;
        let (mut interfaces, mut tables) = (BTreeMap::new(), BTreeMap::new());
        let (mut leaves, mut routes) = (BTreeMap::new(), Vec::new());
        let (mut rules, mut drains, mut samples) = (Vec::new(), Vec::new(), HashMap::default());
        while !rest.is_empty() {
            let (length, checksum) = (take_u32(&mut rest)?, take_u32(&mut rest)?);
            let mut block = take_slice(&mut rest, length)?;
            require(crc32fast::hash(block) == checksum, Damage::Checksum)?;
            let json_len = take_u32(&mut block)?;
            let described: Described = serde_json::from_slice(take_slice(&mut block, json_len)?)
                .map_err(|_| Damage::Invalid("a malformed bucket table"))?;
            interfaces.extend(described.interfaces);
            rules = described.rules.unwrap_or(rules);
            drains = described.drains.unwrap_or(drains);
            require(
                drains.len() <= Drain::MOST,
                Damage::Invalid("too many drains"),
            )?;
            for (key, table) in described.tables {
                let Some(table) = table else {
                    tables.remove(&key);
                    continue;
                };
                require(
                    table.is_possible(),
                    Damage::Invalid("an impossible bucket table"),
                )?;
                leaves.extend(table.leaves.iter().map(|&leaf| (leaf, key)));
                tables.insert(key, table);
            }
            read_routes(block, |to, leaf, _| {
                let sample = samples.entry(leaf).or_insert(to);
                if to.is_host() || !sample.is_host() {
                    *sample = to;
                }
            })?;
            let block_end = end - rest.len();
            routes.push(block_end - block.len()..block_end);
        }
        leaves.remove(&LeafId::NONE.0);
        Ok(Self {
            hash_seed: header.hash_seed,
            interfaces,
            tables,
            rules,
            drains,
            samples,
            leaves,
            file,
            routes,
        })
    }

    /// Visits every route record in order. The last one for a key holds.
    pub(crate) fn visit_routes(&self, mut visitor: impl FnMut(Destination, u32, Details)) {
        for range in &self.routes {
            read_routes(&self.file[range.clone()], &mut visitor).expect("decoding checked them");
        }
    }
}
