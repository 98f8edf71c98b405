//! The configuration of SRv6.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use super::StaticRoute;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Srv6Config {
    pub locators: BTreeMap<String, Locator>,
    pub sids: BTreeMap<Ipv6Net, Sid>,
    /// The segment lists of static routes, by VRF and line.
    pub segments: BTreeMap<(String, StaticRoute), Segments>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Segments {
    /// First hop first.
    pub list: Vec<Ipv6Addr>,
    /// H.Encaps.Red.
    pub reduced: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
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
pub struct Sid {
    pub locator: String,
    pub function: SidFunction,
    /// uN, uA or uDT.
    pub micro: bool,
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
