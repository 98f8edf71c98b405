//! Reading one command word by word.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use holdfast_fpm::Family;
use holdfast_rib_core::default_prefix;
use ipnet::IpNet;
use itertools::Itertools;

use crate::CommandError;
use crate::decode::STRAY_MARKS;
use crate::error::Parsed;

const MAX_INTERFACE_NAME: usize = 15;

/// A word that starts with `!` or `#` ends the line, except in [`Words::text`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Words<'a> {
    word: &'a str,
    rest: &'a str,
    from_word: &'a str,
}

/// A file's lines lose these marks at their ends, so a name that kept one would not read back.
fn is_space(c: char) -> bool {
    c.is_whitespace() || STRAY_MARKS.contains(&c)
}

pub(crate) fn is_blank(line: &str) -> bool {
    Words::new(line).peek().is_none()
}

/// The word that starts a family's commands.
pub(crate) fn ip_word(family: Family) -> &'static str {
    match family {
        Family::Ipv4 => "ip",
        Family::Ipv6 => "ipv6",
    }
}

pub(crate) fn family_name(family: Family) -> &'static str {
    match family {
        Family::Ipv4 => "IPv4",
        Family::Ipv6 => "IPv6",
    }
}

pub(crate) fn max_length(family: Family) -> u8 {
    default_prefix(family).max_prefix_len()
}

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        let from_word = line.trim_start_matches(is_space);
        let end = from_word.find(is_space);
        let (word, rest) = from_word.split_at(end.unwrap_or(from_word.len()));
        Self {
            word,
            rest,
            from_word,
        }
    }

    pub fn peek(&self) -> Option<&'a str> {
        Some(self.word).filter(|word| !word.is_empty() && !word.starts_with(['!', '#']))
    }

    pub fn next(&mut self) -> Option<&'a str> {
        let word = self.peek()?;
        *self = Self::new(self.rest);
        Some(word)
    }

    pub fn has_two(mut self) -> bool {
        self.next().is_some() && self.next().is_some()
    }

    /// The remaining words, one space apart.
    pub fn joined(mut self) -> String {
        std::iter::from_fn(|| self.next()).join(" ")
    }

    /// The rest of the line, as it is.
    pub fn text(&mut self, what: &str) -> Parsed<String> {
        let text = std::mem::replace(self, Self::new("")).from_word;
        match text.trim_end_matches(is_space) {
            "" => Err(self.expected(what)),
            text => Ok(text.into()),
        }
    }

    /// Takes these very words, or none.
    pub fn take(&mut self, phrase: &str) -> bool {
        let mut ahead = *self;
        let found = phrase.split(' ').all(|word| ahead.next() == Some(word));
        if found {
            *self = ahead;
        }
        found
    }

    /// Takes `keyword` or an abbreviation of at least `shortest` letters.
    pub fn take_from(&mut self, shortest: usize, keyword: &str) -> bool {
        let found = self.word.len() >= shortest && keyword.starts_with(self.word);
        found && self.next().is_some()
    }

    /// Takes the one keyword that the next word is or abbreviates, if there is any.
    pub fn option(&mut self, keywords: &[&'static str]) -> Parsed<Option<&'static str>> {
        let Some(word) = self.peek() else {
            return Ok(None);
        };
        let mut fitting = keywords.iter().filter(|it| it.starts_with(word));
        let found = match fitting.clone().find(|&&it| it == word) {
            Some(exact) => exact,
            None => match (fitting.next(), fitting.next()) {
                (None, _) => return Ok(None),
                (Some(only), None) => only,
                (Some(one), Some(other)) => {
                    return Err(format!("`{word}` is ambiguous: `{one}` or `{other}`?").into());
                }
            },
        };
        self.next();
        Ok(Some(found))
    }

    pub fn keyword(&mut self, keywords: &[&'static str]) -> Parsed<&'static str> {
        self.option(keywords)?.ok_or_else(|| match keywords {
            [only] => self.expected(&format!("`{only}`")),
            _ => self.expected(&format!("one of `{}`", keywords.join("`, `"))),
        })
    }

    /// Takes the value that the next word names or abbreviates.
    pub fn choice<T: Copy>(&mut self, values: &[T], name: fn(T) -> &'static str) -> Parsed<T> {
        let names = Vec::from_iter(values.iter().copied().map(name));
        let word = self.keyword(&names)?;
        Ok(values[names.iter().take_while(|&&it| it != word).count()])
    }

    /// What `read` takes after `keyword`, if that comes next.
    pub fn after<T>(
        &mut self,
        shortest: usize,
        keyword: &str,
        read: impl FnOnce(&mut Self) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        let found = self.take_from(shortest, keyword);
        found.then(|| read(self)).transpose()
    }

    pub fn expect(&mut self, keyword: &'static str) -> Parsed {
        self.keyword(&[keyword]).map(drop)
    }

    pub fn end(&self) -> Parsed {
        match self.peek() {
            Some(word) => Err(format!("unexpected `{}`", printable(word)).into()),
            None => Ok(()),
        }
    }

    pub fn expected(&self, what: &str) -> CommandError {
        match self.peek() {
            Some(word) => format!("expected {what}, found `{}`", printable(word)).into(),
            None => format!("expected {what} at the end").into(),
        }
    }

    pub fn name(&mut self, what: &str) -> Parsed<&'a str> {
        self.next().ok_or_else(|| self.expected(what))
    }

    /// Refuses what can only be a mistyped address, which would else wait for ever for its link.
    pub fn interface(&mut self) -> Parsed<&'a str> {
        let word = self.word;
        let numeric = word.starts_with(|c: char| c.is_ascii_digit()) && word.contains('.');
        if numeric || word.contains([':', '/']) || word.len() > MAX_INTERFACE_NAME {
            return Err(self.expected("an interface's name"));
        }
        self.name("an interface's name")
    }

    /// Takes the next word if it is a `T`.
    pub fn parsed<T: FromStr>(&mut self) -> Option<T> {
        let value = self.peek()?.parse().ok()?;
        self.next();
        Some(value)
    }

    pub fn at_number(&self) -> bool {
        !self.word.is_empty() && self.word.bytes().all(|byte| byte.is_ascii_digit())
    }

    pub fn number<T>(&mut self, what: &str, range: RangeInclusive<T>) -> Parsed<T>
    where
        T: FromStr + PartialOrd + Display,
    {
        let before = *self;
        let number = self.parsed().filter(|number| range.contains(number));
        let (low, high) = (range.start(), range.end());
        number.ok_or_else(|| before.expected(&format!("{what} from {low} to {high}")))
    }

    pub fn address(&mut self, family: Family) -> Parsed<IpAddr> {
        let before = *self;
        let address = self.parsed().filter(|&it| Family::of(it) == family);
        address.ok_or_else(|| before.expected(&format!("an {} address", family_name(family))))
    }

    pub fn any_address(&mut self) -> Parsed<IpAddr> {
        self.parsed().ok_or_else(|| self.expected("an IP address"))
    }

    /// Keeps the host bits.
    pub fn prefix(&mut self, family: Family) -> Parsed<IpNet> {
        // The standard parser refuses leading zeros, which some read as octal.
        let prefix = self.word.split_once('/').and_then(|(address, length)| {
            IpNet::new(address.parse().ok()?, length.parse().ok()?).ok()
        });
        let prefix = prefix.filter(|prefix| Family::of(prefix.addr()) == family);
        let prefix =
            prefix.ok_or_else(|| self.expected(&format!("an {} prefix", family_name(family))))?;
        self.next();
        Ok(prefix)
    }
}

/// Short, and free of control characters, for a message.
pub(crate) fn printable(text: &str) -> String {
    const LONGEST: usize = 120;
    let visible = |c: char| if c.is_control() { ' ' } else { c };
    let mut short: String = text.chars().take(LONGEST).map(visible).collect();
    if text.chars().nth(LONGEST).is_some() {
        short.push_str("...");
    }
    short
}
