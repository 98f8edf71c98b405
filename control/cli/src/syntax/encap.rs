//! The words after `encap`, for routes and next hops alike.

use std::net::Ipv6Addr;

use holdfast_fpm::{Behaviour, Encap, Endpoint, MicroSid};

use super::number::number;
use super::words::Words;
use crate::error::{Error, Result};

const LABEL_LIMIT: u32 = 1 << 20;
const IMPLICIT_NULL: u32 = 3;
/// Linux's limit.
const MAX_LABELS: usize = 30;
/// What the dataplane takes.
const MAX_SEGMENTS: usize = 16;
const OTHER_TYPES: [&str; 7] = ["ip", "ip6", "ila", "bpf", "rpl", "ioam6", "xfrm"];

pub fn parse(words: &mut Words) -> Result<Encap> {
    match words.value()? {
        "mpls" => {}
        "seg6" => return parse_seg6(words),
        "seg6local" => return parse_seg6local(words),
        kind if OTHER_TYPES.contains(&kind) => {
            return Err(Error::unsupported(&format!("encap {kind}")));
        }
        kind => return Err(Error::wrong(kind, "\"encap type\" value is invalid")),
    }
    let stack = words.value()?;
    let label = |word| number(word).filter(|&label| label < LABEL_LIMIT);
    let Some(labels) = stack.split('/').map(label).collect::<Option<Vec<u32>>>() else {
        let message = format!("Error: mpls address is expected rather than \"{stack}\".");
        return Err(Error::Input(message));
    };
    if labels.contains(&IMPLICIT_NULL) {
        return Err(Error::refused("Label 3, implicit null, cannot be pushed"));
    }
    if labels.len() > MAX_LABELS {
        return Err(Error::refused("Too many labels"));
    }
    let ttl = match words.take_if("ttl") {
        true => words.parsed("\"ttl\" value is invalid", number)?,
        false => 0,
    };
    // 0 takes the packet's own.
    let ttl = Some(ttl).filter(|&ttl| ttl != 0);
    Ok(Encap::Mpls { labels, ttl })
}

fn ipv6(word: &str) -> Option<Ipv6Addr> {
    word.parse().ok()
}

fn parse_seg6(words: &mut Words) -> Result<Encap> {
    let (mut mode, mut segments) = (None, None);
    loop {
        if words.take_if("mode") {
            mode = Some(match words.value()? {
                "encap" => 1,
                "encap.red" => 3,
                other @ ("inline" | "l2encap" | "l2encap.red") => {
                    return Err(Error::unsupported(&format!("mode {other}")));
                }
                other => return Err(Error::wrong(other, "\"mode\" value is invalid")),
            });
        } else if words.take_if("segs") {
            let list = |word: &str| word.split(',').map(ipv6).collect::<Option<Vec<_>>>();
            segments = Some(words.parsed("\"segs\" value is invalid", list)?);
        } else if words.take_if("hmac") {
            return Err(Error::unsupported("hmac"));
        } else {
            break;
        }
    }
    match mode.zip(segments) {
        None => Err(Error::refused("seg6 needs \"mode\" and \"segs\"")),
        Some((_, segments)) if segments.len() > MAX_SEGMENTS => {
            Err(Error::refused("Too many segments"))
        }
        Some((mode, segments)) => Ok(Encap::Seg6 { mode, segments }),
    }
}

fn parse_seg6local(words: &mut Words) -> Result<Encap> {
    let (mut action, mut table, mut neighbour) = (None, None, None);
    let (mut flavors, mut micro_sid) = (Vec::new(), MicroSid::default());
    let bits = |word: &str| number::<u8>(word).filter(|&bits| bits > 0 && bits.is_multiple_of(8));
    while let Some(word) = words.peek() {
        let mut ahead = words.clone();
        ahead.next();
        match word {
            "action" => action = Some(ahead.value()?),
            // A second table is the route's own.
            "table" | "vrftable"
                if table.is_none() && action.is_none_or(|it| it.contains("DT")) =>
            {
                table = Some(ahead.table()?).filter(|table| table.0 != 0);
            }
            "nh6" => neighbour = Some(ahead.parsed("\"nh6\" value is invalid", ipv6)?),
            "flavors" => flavors = ahead.value()?.split(',').collect(),
            "lblen" => micro_sid.block = ahead.parsed("\"lblen\" value is invalid", bits)?,
            "nflen" => micro_sid.function = ahead.parsed("\"nflen\" value is invalid", bits)?,
            "oif" | "iif" | "nh4" | "srh" | "endpoint" | "count" => {
                return Err(Error::unsupported(&format!("seg6local {word}")));
            }
            _ => break,
        }
        *words = ahead;
    }
    let mut endpoint = Endpoint::new(match (action, table, neighbour) {
        (Some("End"), None, None) => Behaviour::End,
        (Some("End.X"), None, Some(neighbour)) => Behaviour::EndX(neighbour, None),
        (Some("End.DT4"), Some(table), None) => Behaviour::EndDt4(table),
        (Some("End.DT6"), Some(table), None) => Behaviour::EndDt6(table),
        (Some("End.DT46"), Some(table), None) => Behaviour::EndDt46(table),
        (None | Some("End" | "End.X" | "End.DT4" | "End.DT6" | "End.DT46"), ..) => {
            let usage =
                "The action is End, End.X with \"nh6\", or End.DT4, DT6 or DT46 with a table";
            return Err(Error::refused(usage));
        }
        (Some(other), ..) => return Err(Error::unsupported(&format!("action {other}"))),
    });
    for flavor in flavors {
        match flavor {
            "next-csid" => endpoint.micro_sid = Some(micro_sid),
            "psp" => endpoint.pops_header = true,
            other => return Err(Error::unsupported(&format!("flavor {other}"))),
        }
    }
    let encap = endpoint.encap();
    match Endpoint::of(&encap) {
        Some(_) => Ok(encap),
        None => Err(Error::refused("\"lblen\" and \"nflen\" exceed an address")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Result<Encap, u8> {
        let words: Vec<_> = line.split(' ').map(String::from).collect();
        parse(&mut Words::new(&words, None)).map_err(|error| error.exit_code())
    }

    #[test]
    fn labels_and_ttl_are_read_and_bounded() {
        for (line, labels, ttl) in [
            ("mpls 200/300", vec![200, 300], None),
            ("mpls 1048575 ttl 9", vec![1_048_575], Some(9)),
            ("mpls 16 ttl 0", vec![16], None),
        ] {
            assert_eq!(read(line), Ok(Encap::Mpls { labels, ttl }));
        }
        for (line, code) in [
            ("mpls 1048576", 1),
            ("mpls 16/", 1),
            ("mpls 3", 2),
            (&format!("mpls 16{}", "/16".repeat(MAX_LABELS)), 2),
            ("mpls 16 ttl 256", 255),
            ("mpls", 255),
            ("seg6 mode encap", 2),
            ("seg6 mode inline segs 2001:db8::1", 2),
            ("seg6 mode encap segs 192.0.2.1", 255),
            ("seg6local action End.X", 2),
            ("seg6local action End.B6", 2),
            ("seg6local action End flavors usd", 2),
            ("seg6local action End flavors next-csid lblen 120", 2),
            ("paper", 255),
        ] {
            assert_eq!(read(line), Err(code), "{line}");
        }
    }
}
