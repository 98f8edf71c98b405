//! IPv6's hop-by-hop options (RFC 8200, section 4.2), with the limits of RFC 8504, section 5.3.

use crate::Verdict::BadOption;
use crate::icmp::{Dropped, Problem};
use crate::parse::HOP_BY_HOP;

const START: usize = 40;
const PAD_1: u8 = 0;
const PAD_N: u8 = 1;
const ROUTER_ALERT: u8 = 5;
const JUMBO: u8 = 0xc2;
const MAX_PADDING: usize = 7;
const MAX_OPTIONS: usize = 8;

pub fn check(packet: &[u8]) -> Result<(), Dropped> {
    if packet[6] != HOP_BY_HOP {
        return Ok(());
    }
    let malformed = || Dropped::quietly(BadOption);
    let units = *packet.get(START + 1).ok_or_else(malformed)?;
    let headers = packet.get(..START + (usize::from(units) + 1) * 8);
    let headers = headers.ok_or_else(malformed)?;
    let (mut at, mut padding, mut options) = (START + 2, 0, 0);
    while let Some(&kind) = headers.get(at) {
        let length = match kind {
            PAD_1 => 1,
            _ => 2 + usize::from(*headers.get(at + 1).ok_or_else(malformed)?),
        };
        let option = headers.get(at..at + length).ok_or_else(malformed)?;
        (padding, options) = match kind {
            PAD_1 | PAD_N => (padding + length, options),
            _ => (0, options + 1),
        };
        if padding > MAX_PADDING || options > MAX_OPTIONS {
            return Err(malformed());
        }
        check_option(option, at as u16)?;
        at += length;
    }
    Ok(())
}

fn check_option(option: &[u8], at: u16) -> Result<(), Dropped> {
    match *option {
        [PAD_N, _, ref rest @ ..] if rest.iter().any(|&byte| byte != 0) => {
            Err(Dropped::quietly(BadOption))
        }
        [ROUTER_ALERT, 2, ..] => Ok(()),
        // A jumbogram fits no Ethernet, so either its length or the option itself is wrong.
        [JUMBO, 4, 0, 0, ..] if at % 4 == 2 => {
            Err(Dropped::reporting(BadOption, Problem::BadField(at + 2)))
        }
        [JUMBO, 4, ..] if at % 4 == 2 => Err(Dropped::reporting(BadOption, Problem::BadField(at))),
        // The top two bits of an unknown type say: skip it, drop the packet, or also report it.
        [ROUTER_ALERT | JUMBO | 0x40..0x80, ..] => Err(Dropped::quietly(BadOption)),
        [0x80..=0xff, ..] => Err(Dropped::reporting(BadOption, Problem::UnknownOption(at))),
        _ => Ok(()),
    }
}
