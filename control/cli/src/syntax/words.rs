//! A cursor over the words of a command, and the values that they spell.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{Family, NexthopId, TableId};
use ipnet::IpNet;

use super::names;
use super::number::number;
use crate::error::{Error, Result};

pub fn abbreviates(word: &str, keyword: &str) -> bool {
    !word.is_empty() && keyword.starts_with(word)
}

pub fn is_show(verb: &str) -> bool {
    is_any(verb, &["list", "show", "lst"])
}

pub fn is_any(word: &str, keywords: &[&str]) -> bool {
    keywords.iter().any(|keyword| abbreviates(word, keyword))
}

pub fn is_default(word: &str) -> bool {
    matches!(word, "default" | "all" | "any")
}

#[derive(Clone, Debug)]
pub struct Words<'a> {
    rest: &'a [String],
    /// Given by `-4` or `-6`, or else by the first address. Later addresses must agree.
    pub family: Option<Family>,
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        self.rest.split_off_first().map(String::as_str)
    }
}

impl<'a> Words<'a> {
    pub fn new(rest: &'a [String], family: Option<Family>) -> Self {
        Self { rest, family }
    }

    pub fn with_family(self, family: Option<Family>) -> Self {
        Self { family, ..self }
    }

    pub fn peek(&self) -> Option<&'a str> {
        self.rest.first().map(String::as_str)
    }

    /// Takes the next word if it is `keyword`.
    pub fn take_if(&mut self, keyword: &str) -> bool {
        self.peek() == Some(keyword) && self.next().is_some()
    }

    pub fn asks_for_help(&self) -> bool {
        let last = self.rest.last().map(String::as_str);
        self.peek().is_some_and(|verb| abbreviates(verb, "help"))
            || matches!(last, Some("help" | "-h" | "-help" | "--help"))
    }

    /// The word that a keyword requires.
    pub fn value(&mut self) -> Result<&'a str> {
        let incomplete = "Command line is not complete. Try option \"help\"";
        self.next().ok_or_else(|| Error::Usage(incomplete.into()))
    }

    pub fn finish(mut self) -> Result {
        match self.next() {
            Some(extra) => Err(Error::wrong(extra, "nothing more is expected")),
            None => Ok(()),
        }
    }

    /// The next word as `parse` reads it, or an error that says `why` it is wrong.
    pub fn parsed<T>(&mut self, why: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let word = self.value()?;
        parse(word).ok_or_else(|| Error::wrong(word, why))
    }

    pub fn nexthop_id(&mut self) -> Result<NexthopId> {
        self.parsed("invalid id value", number).map(NexthopId)
    }

    pub fn table(&mut self) -> Result<TableId> {
        self.parsed("table id value is invalid", names::table_id)
    }

    pub fn prefix(&mut self) -> Result<IpNet> {
        let word = self.value()?;
        self.read_prefix(word)
    }

    /// Reads a word that has already been taken.
    pub fn read_prefix(&mut self, word: &str) -> Result<IpNet> {
        Ok(self.read_untruncated_prefix(word)?.trunc())
    }

    /// Keeps the host bits, which Linux refuses in a new IPv4 route.
    pub fn read_untruncated_prefix(&mut self, word: &str) -> Result<IpNet> {
        let prefix = parse_prefix(word, self.family).map(|prefix| (prefix.addr(), prefix));
        self.of_our_family(prefix, "prefix", word)
    }

    pub fn address(&mut self) -> Result<IpAddr> {
        let word = self.value()?;
        let address = parse_address(word).map(|address| (address, address));
        self.of_our_family(address, "address", word)
    }

    /// `[ FAMILY ] ADDRESS`. With its family named, it need not be of ours.
    pub fn gateway(&mut self) -> Result<IpAddr> {
        let Some(named) = self.peek().and_then(names::family_named) else {
            return self.address();
        };
        self.next();
        let ours = self.family.replace(named).or(Some(named));
        let address = self.address();
        self.family = ours;
        address
    }

    fn of_our_family<T>(&mut self, read: Option<(IpAddr, T)>, noun: &str, word: &str) -> Result<T> {
        if let Some((address, value)) = read
            && *self.family.get_or_insert(Family::of(address)) == Family::of(address)
        {
            return Ok(value);
        }
        let family = self.family.map_or("any valid", names::family);
        Err(Error::Input(format!(
            "Error: {family} {noun} is expected rather than \"{word}\"."
        )))
    }
}

/// An IPv4 address may leave out its trailing zeros, as in `10/8`.
pub fn parse_address(word: &str) -> Option<IpAddr> {
    let padding = || ".0".repeat(3usize.saturating_sub(word.matches('.').count()));
    word.parse()
        .or_else(|_| (word.to_owned() + &padding()).parse())
        .ok()
}

fn parse_prefix(word: &str, family: Option<Family>) -> Option<IpNet> {
    if is_default(word) {
        let zero = match family {
            Some(Family::Ipv6) => Ipv6Addr::UNSPECIFIED.into(),
            _ => Ipv4Addr::UNSPECIFIED.into(),
        };
        return IpNet::new(zero, 0).ok();
    }
    let Some((address, length)) = word.split_once('/') else {
        return parse_address(word).map(IpNet::from);
    };
    let address = parse_address(address)?;
    match length.parse::<Ipv4Addr>() {
        Ok(mask) if address.is_ipv4() => IpNet::with_netmask(address, mask.into()).ok(),
        _ => IpNet::new(address, length.parse().ok()?).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefix(word: &str, family: Option<Family>) -> Result<String, String> {
        let read = Words::new(&[], family).read_prefix(word);
        read.map(|net| net.to_string()).map_err(|e| e.to_string())
    }

    #[test]
    fn prefixes_take_the_short_forms_of_ip() {
        for (word, meaning) in [
            ("203.0.113/24", "203.0.113.0/24"),
            ("203.0.113.9/24", "203.0.113.0/24"),
            ("203.0.113.0/255.255.255.128", "203.0.113.0/25"),
            ("203.0.113.9", "203.0.113.9/32"),
            ("2001:db8::1", "2001:db8::1/128"),
            ("default", "0.0.0.0/0"),
        ] {
            assert_eq!(prefix(word, None).as_deref(), Ok(meaning));
        }
        assert_eq!(prefix("default", Some(Family::Ipv6)).as_deref(), Ok("::/0"));
    }

    #[test]
    fn a_bad_prefix_is_named() {
        for word in [
            "",
            "/",
            "192.0.2.0/33",
            "192.0.2.256",
            "1.2.3.4.5",
            "::/129",
            "é",
        ] {
            let expected = format!("Error: any valid prefix is expected rather than \"{word}\".");
            assert_eq!(prefix(word, None), Err(expected));
        }
        let error = prefix("192.0.2.0/24", Some(Family::Ipv6)).unwrap_err();
        assert!(error.starts_with("Error: inet6 prefix"), "{error}");
    }
}
