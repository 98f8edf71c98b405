//! The words after `encap`, for routes and next hops alike.

use holdfast_fpm::Encap;

use crate::error::{Error, Result};
use crate::words::{Words, number};

const LABEL_LIMIT: u32 = 1 << 20;
const IMPLICIT_NULL: u32 = 3;
/// Linux's limit.
const MAX_LABELS: usize = 30;
const OTHER_TYPES: [&str; 9] = [
    "ip",
    "ip6",
    "ila",
    "bpf",
    "seg6",
    "seg6local",
    "rpl",
    "ioam6",
    "xfrm",
];

pub fn parse(words: &mut Words) -> Result<Encap> {
    match words.value()? {
        "mpls" => {}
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
            ("paper", 255),
        ] {
            assert_eq!(read(line), Err(code), "{line}");
        }
    }
}
