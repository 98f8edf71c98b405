//! IPv4's options (RFC 791; RFC 1812, section 5.3.13).

use std::net::Ipv4Addr;

use crate::Verdict;
use crate::icmp::{Dropped, Problem};
use crate::parse::{ipv4_header_len, seal_ipv4};

const START: usize = 20;
const LONGEST_HEADER: usize = 60;

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const RECORD_ROUTE: u8 = 7;
const TIMESTAMP: u8 = 68;
const LOOSE_ROUTE: u8 = 131;
const STRICT_ROUTE: u8 = 137;
const ROUTER_ALERT: u8 = 148;

/// Offsets within an option.
const LENGTH: usize = 1;
const POINTER: usize = 2;
const FLAGS: usize = 3;

const TIME_ONLY: u8 = 0;
const ADDRESS_AND_TIME: u8 = 1;
const PRESPECIFIED: u8 = 3;

/// What this router writes into options.
pub struct Recorder<'a> {
    /// For a record of the route.
    pub outgoing: Ipv4Addr,
    /// For a timestamp.
    pub incoming: Ipv4Addr,
    /// Milliseconds since midnight UTC.
    pub time: u32,
    pub is_own: &'a dyn Fn(Ipv4Addr) -> bool,
}

pub(super) fn check(packet: &[u8]) -> Result<(), Dropped> {
    let length = ipv4_header_len(packet);
    let copy = &mut [0; LONGEST_HEADER][..length];
    copy.copy_from_slice(&packet[..length]);
    let nobody = Recorder {
        outgoing: Ipv4Addr::UNSPECIFIED,
        incoming: Ipv4Addr::UNSPECIFIED,
        time: 0,
        is_own: &|_| false,
    };
    match walk(copy, &nobody) {
        Ok(Seen {
            source_route: true, ..
        }) => Err(Dropped::quietly(Verdict::SourceRouted)),
        Ok(_) => Ok(()),
        Err(at) => Err(Dropped::reporting(
            Verdict::BadOption,
            Problem::BadField(at as u16),
        )),
    }
}

/// Fills in the route and timestamp options of a packet that the pipeline has accepted.
pub fn record(packet: &mut [u8], recorder: &Recorder) {
    let length = ipv4_header_len(packet);
    if walk(&mut packet[..length], recorder).is_ok() {
        seal_ipv4(packet);
    }
}

/// Blanks the options that only the first fragment carries: those whose top bit is clear.
pub(crate) fn keep_copied(header: &mut [u8]) {
    let mut rest = &mut header[START..];
    while let [kind @ NO_OPERATION..=0xff, length, ..] = *rest {
        let length = if kind == NO_OPERATION {
            1
        } else {
            length.max(1)
        };
        let Some((option, later)) = rest.split_at_mut_checked(length.into()) else {
            return;
        };
        if kind < 0x80 {
            option.fill(NO_OPERATION);
        }
        rest = later;
    }
}

/// Each of these may appear once.
#[derive(Default)]
struct Seen {
    source_route: bool,
    record_route: bool,
    timestamp: bool,
}

/// An error is the offset of the byte at fault.
fn walk(header: &mut [u8], recorder: &Recorder) -> Result<Seen, usize> {
    let (mut at, mut seen) = (START, Seen::default());
    while let Some(&kind) = header.get(at) {
        at += match kind {
            END => {
                header[at..].fill(END);
                break;
            }
            NO_OPERATION => 1,
            _ => {
                let length = usize::from(*header.get(at + LENGTH).ok_or(at)?);
                let option = header.get_mut(at..at + length).filter(|_| length >= 2);
                visit(option.ok_or(at)?, &mut seen, recorder).map_err(|within| at + within)?;
                length
            }
        };
    }
    Ok(seen)
}

fn visit(option: &mut [u8], seen: &mut Seen, recorder: &Recorder) -> Result<(), usize> {
    let (repeated, fixed_len) = match option[0] {
        LOOSE_ROUTE | STRICT_ROUTE => (&mut seen.source_route, 3),
        RECORD_ROUTE => (&mut seen.record_route, 3),
        TIMESTAMP => (&mut seen.timestamp, 4),
        ROUTER_ALERT if option.len() < 4 => return Err(LENGTH),
        _ => return Ok(()),
    };
    if std::mem::replace(repeated, true) {
        return Err(0);
    }
    if option.len() < fixed_len {
        return Err(LENGTH);
    }
    // The pointer counts from 1.
    let pointer = usize::from(option[POINTER]);
    if pointer <= fixed_len {
        return Err(POINTER);
    }
    match (option[0], pointer > option.len()) {
        (RECORD_ROUTE, false) => append(option, &recorder.outgoing.octets()),
        (TIMESTAMP, false) => stamp(option, recorder),
        (TIMESTAMP, true) if option[FLAGS] & 0xf != PRESPECIFIED => {
            // The top half counts the routers that found no room.
            option[FLAGS] = option[FLAGS].checked_add(0x10).ok_or(FLAGS)?;
            Ok(())
        }
        _ => Ok(()),
    }
}

fn slot(option: &mut [u8], length: usize) -> Result<&mut [u8], usize> {
    let start = usize::from(option[POINTER]) - 1;
    option.get_mut(start..start + length).ok_or(POINTER)
}

fn append(option: &mut [u8], entry: &[u8]) -> Result<(), usize> {
    slot(option, entry.len())?.copy_from_slice(entry);
    option[POINTER] += entry.len() as u8;
    Ok(())
}

fn stamp(option: &mut [u8], recorder: &Recorder) -> Result<(), usize> {
    let time = recorder.time.to_be_bytes();
    let address = match option[FLAGS] & 0xf {
        TIME_ONLY => return append(option, &time),
        ADDRESS_AND_TIME => recorder.incoming.octets(),
        PRESPECIFIED => match slot(option, 8)?.as_chunks().0[0] {
            named if (recorder.is_own)(named.into()) => named,
            _ => return Ok(()),
        },
        _ => return slot(option, 4).map(drop),
    };
    append(option, [address, time].as_flattened())
}
