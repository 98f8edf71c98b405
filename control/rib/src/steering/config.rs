//! Policy routing, label switching and SRv6, as plain data.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use holdfast_fpm::{Family, Label, TableId};
use ipnet::{IpNet, Ipv6Net};

use crate::{ConfiguredHop, StaticRoute};

/// The first and the last, as in pbrd.
pub const PBR_TABLES: [u32; 2] = [10_000, 11_000];

/// It goes with a [`RoutingConfig`](crate::RoutingConfig), whose routes, groups and VRFs it names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Steering {
    /// By name and sequence number.
    pub pbr_maps: BTreeMap<String, BTreeMap<u16, PbrClause>>,
    /// The map of each interface.
    pub pbr_policies: BTreeMap<String, String>,
    /// [`PBR_TABLES`] if unset.
    pub pbr_tables: Option<[u32; 2]>,
    /// By incoming label and gateway, the outgoing label.
    pub lsps: BTreeMap<Label, BTreeMap<IpAddr, Label>>,
    pub locators: BTreeMap<String, Locator>,
    pub sids: BTreeMap<Ipv6Net, Sid>,
    /// By VRF and line.
    pub segments: BTreeMap<(String, StaticRoute), Segments>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PbrClause {
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub ip_protocol: Option<u8>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    pub dscp: Option<u8>,
    pub action: Option<PbrAction>,
}

impl PbrClause {
    /// The priority of a clause's rules, as in pbrd.
    pub fn priority(sequence: u16) -> u32 {
        u32::from(sequence) + 299
    }

    /// That of the addresses, if it matches any.
    pub fn family(&self) -> Option<Family> {
        Some(Family::of(self.source.or(self.destination)?.addr()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PbrAction {
    Vrf(String),
    /// The interface's own VRF, which exempts a packet from later clauses.
    VrfUnchanged,
    Table(TableId),
    Nexthop(ConfiguredHop),
    Blackhole,
    Group(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segments {
    /// First hop first.
    pub list: Vec<Ipv6Addr>,
    /// H.Encaps.Red.
    pub reduced: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Locator {
    pub prefix: Option<Ipv6Net>,
    pub block_bits: Option<u8>,
    pub node_bits: Option<u8>,
    pub function_bits: Option<u8>,
    /// `behavior usid`.
    pub micro: bool,
    /// `flavor psp`.
    pub psp: bool,
}

impl Locator {
    /// Of the block, the node and the function. `None` unless they fit the prefix.
    pub fn lengths(&self) -> Option<[u8; 3]> {
        let length = self.prefix?.prefix_len();
        let node = match (self.node_bits, self.block_bits) {
            (Some(node), _) => node,
            (None, Some(block)) => length.checked_sub(block)?,
            (None, None) if self.micro => 16,
            (None, None) => 24,
        };
        let block = length.checked_sub(node).filter(|&block| block > 0)?;
        let function = self.function_bits.unwrap_or(16);
        let fits = self.block_bits.is_none_or(|given| given == block)
            && length.saturating_add(function) <= 128;
        fits.then_some([block, node, function])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sid {
    pub locator: String,
    pub function: SidFunction,
    /// uN, uA or uDT.
    pub micro: bool,
}

impl Sid {
    pub fn new(locator: String, function: SidFunction, micro: bool) -> Self {
        Self {
            locator,
            function,
            micro,
        }
    }
}

/// With an interface and a neighbour, or a VRF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SidFunction {
    End,
    EndX(String, Ipv6Addr),
    EndDt4(String),
    EndDt6(String),
    EndDt46(String),
}
