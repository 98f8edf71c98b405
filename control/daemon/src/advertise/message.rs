//! The messages of RFC 4861, sections 4.1 and 4.2, and the checks of section 6.1.
//!
//! Linux writes and verifies the checksum.

use std::net::Ipv6Addr;
use std::time::Duration;

pub const SOLICITATION: u8 = 133;
pub const ADVERTISEMENT: u8 = 134;
/// Proves that no router has forwarded the packet.
pub const HOP_LIMIT: u8 = 255;

const HOP_LIMIT_FOR_HOSTS: u8 = 64;
const SOURCE_LINK_ADDRESS: u8 = 1;
const OPTION_UNIT: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Heard {
    Solicitation,
    Advertisement,
}

pub fn advertisement(lifetime: Duration, mac: Option<[u8; 6]>) -> Vec<u8> {
    let lifetime = u16::try_from(lifetime.as_secs()).unwrap_or(u16::MAX);
    let mut bytes = vec![ADVERTISEMENT, 0, 0, 0, HOP_LIMIT_FOR_HOSTS, 0];
    bytes.extend(lifetime.to_be_bytes());
    // The reachable time and the retransmission timer are left to the hosts.
    bytes.extend([0; 8]);
    if let Some(mac) = mac {
        bytes.extend([SOURCE_LINK_ADDRESS, 1]);
        bytes.extend(mac);
    }
    bytes
}

pub fn check(source: Ipv6Addr, hop_limit: u8, bytes: &[u8]) -> Result<Heard, &'static str> {
    let (heard, fixed_length) = match bytes {
        [SOLICITATION, 0, ..] => (Heard::Solicitation, 8),
        [ADVERTISEMENT, 0, ..] => (Heard::Advertisement, 16),
        _ => return Err("its type or code is unknown"),
    };
    if hop_limit != HOP_LIMIT {
        return Err("its hop limit is not 255");
    }
    if heard == Heard::Advertisement && !source.is_unicast_link_local() {
        return Err("its source is not link-local");
    }
    let mut options = bytes.get(fixed_length..).ok_or("it is too short")?;
    while let Some(&kind) = options.first() {
        let length = options
            .get(1)
            .map_or(0, |&it| usize::from(it) * OPTION_UNIT);
        let rest = options.get(length..).filter(|_| length > 0);
        options = rest.ok_or("an option has a bad length")?;
        if kind == SOURCE_LINK_ADDRESS && source.is_unspecified() {
            return Err("it has a link address but no source");
        }
    }
    Ok(heard)
}
