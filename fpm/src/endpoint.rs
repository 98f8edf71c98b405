//! The SRv6 endpoint behaviours (RFC 8986, RFC 9800) that an [`Encap::Seg6Local`] can stand for.

use std::net::Ipv6Addr;

use crate::netlink::attributes;
use crate::{Encap, IfIndex, TableId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Endpoint {
    pub behaviour: Behaviour,
    /// Set for the micro-SID form: Linux's flavor `next-csid`.
    pub micro_sid: Option<MicroSid>,
    /// The routing header is removed at its last segment: the flavor `psp`.
    pub pops_header: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Behaviour {
    End,
    /// With the neighbour, and its interface if that is not the route's.
    EndX(Ipv6Addr, Option<IfIndex>),
    EndDt4(TableId),
    EndDt6(TableId),
    EndDt46(TableId),
}

/// In bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MicroSid {
    pub block: u8,
    /// Of the node and the function together, which is how far the address shifts.
    pub function: u8,
}

impl Default for MicroSid {
    fn default() -> Self {
        Self {
            block: 32,
            function: 16,
        }
    }
}

const END: u32 = 1;
const END_X: u32 = 2;
const END_DT6: u32 = 7;
const END_DT4: u32 = 8;
const END_DT46: u32 = 16;

const TABLE: u16 = 3;
const NH6: u16 = 5;
const OIF: u16 = 7;
const VRF_TABLE: u16 = 9;
const COUNTERS: u16 = 10;
const FLAVORS: u16 = 11;

const OPERATIONS: u16 = 1;
const BLOCK_BITS: u16 = 2;
const FUNCTION_BITS: u16 = 3;
const PSP: u32 = 1 << 1;
const NEXT_CSID: u32 = 1 << 4;

impl Endpoint {
    pub fn new(behaviour: Behaviour) -> Self {
        Self {
            behaviour,
            micro_sid: None,
            pops_header: false,
        }
    }

    /// `None` for any other behaviour, flavor or parameter.
    pub fn of(encap: &Encap) -> Option<Self> {
        let Encap::Seg6Local { action, parameters } = encap else {
            return None;
        };
        let (mut table, mut neighbour, mut interface) = (None, None, None);
        let (mut operations, mut micro_sid) = (0, MicroSid::default());
        for (kind, value) in parameters {
            let number = || value[..].try_into().ok().map(u32::from_ne_bytes);
            match *kind {
                TABLE | VRF_TABLE => table = Some(TableId(number().filter(|&it| it != 0)?)),
                NH6 => neighbour = Some(<[u8; 16]>::try_from(&value[..]).ok()?.into()),
                OIF => interface = Some(IfIndex(number()?)).filter(|it| it.0 != 0),
                COUNTERS => {}
                FLAVORS => operations = read_flavors(value, &mut micro_sid)?,
                _ => return None,
            }
        }
        let behaviour = match *action {
            END => Behaviour::End,
            END_X => Behaviour::EndX(neighbour?, interface),
            END_DT4 => Behaviour::EndDt4(table?),
            END_DT6 => Behaviour::EndDt6(table?),
            END_DT46 => Behaviour::EndDt46(table?),
            _ => return None,
        };
        let MicroSid { block, function } = micro_sid;
        let fits = block > 0 && function > 0 && block.saturating_add(function) <= 128;
        (operations & !(PSP | NEXT_CSID) == 0 && fits).then_some(Self {
            behaviour,
            micro_sid: (operations & NEXT_CSID != 0).then_some(micro_sid),
            pops_header: operations & PSP != 0,
        })
    }

    /// With the parameters that Linux wants for the behaviour.
    pub fn encap(self) -> Encap {
        let number = |kind, number: u32| (kind, number.to_ne_bytes().to_vec());
        let (action, mut parameters) = match self.behaviour {
            Behaviour::End => (END, Vec::new()),
            Behaviour::EndX(neighbour, interface) => {
                let mut parameters = vec![(NH6, neighbour.octets().to_vec())];
                parameters.extend(interface.map(|interface| number(OIF, interface.0)));
                (END_X, parameters)
            }
            Behaviour::EndDt4(table) => (END_DT4, vec![number(VRF_TABLE, table.0)]),
            Behaviour::EndDt6(table) => (END_DT6, vec![number(TABLE, table.0)]),
            Behaviour::EndDt46(table) => (END_DT46, vec![number(VRF_TABLE, table.0)]),
        };
        let operations =
            self.micro_sid.map_or(0, |_| NEXT_CSID) | if self.pops_header { PSP } else { 0 };
        if operations != 0 {
            let mut flavors = Vec::new();
            let mut put = |kind, value: &[u8]| {
                crate::netlink::put(&mut flavors, kind, value).expect("a few bytes fit");
            };
            put(OPERATIONS, &operations.to_ne_bytes());
            if let Some(MicroSid { block, function }) = self.micro_sid {
                put(BLOCK_BITS, &[block]);
                put(FUNCTION_BITS, &[function]);
            }
            parameters.push((FLAVORS, flavors));
        }
        Encap::Seg6Local { action, parameters }
    }
}

/// Returns the operations, a bit each.
fn read_flavors(nested: &[u8], micro_sid: &mut MicroSid) -> Option<u32> {
    let mut operations = 0;
    for attribute in attributes(nested) {
        let attribute = attribute.ok()?;
        match (attribute.kind, attribute.value) {
            (OPERATIONS, value) => operations = u32::from_ne_bytes(value.try_into().ok()?),
            (BLOCK_BITS, &[bits]) => micro_sid.block = bits,
            (FUNCTION_BITS, &[bits]) => micro_sid.function = bits,
            _ => return None,
        }
    }
    Some(operations)
}
