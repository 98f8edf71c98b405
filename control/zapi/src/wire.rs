//! Checked reading and writing of fields. Numbers are big-endian unless wrapped in [`Native`].

mod fields;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::Family;
use ipnet::IpNet;

pub(crate) use self::fields::{Dscp, Native, coded, flagged, record};
use crate::{Cause, Dialect, EncodeError};

pub(crate) trait Wire: Sized {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause>;
    fn write(&self, w: &mut Writer<'_>);
}

pub(crate) struct Reader<'a> {
    pub dialect: Dialect,
    pub rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn get<T: Wire>(&mut self) -> Result<T, Cause> {
        T::read(self)
    }

    pub fn get_if<T: Wire>(&mut self, present: bool) -> Result<Option<T>, Cause> {
        present.then(|| self.get()).transpose()
    }

    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Cause> {
        let split = self.rest.split_at_checked(count);
        let (bytes, rest) = split.ok_or_else(|| Cause::Truncated(count - self.rest.len()))?;
        self.rest = rest;
        Ok(bytes)
    }

    pub fn remainder(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.rest).to_vec()
    }

    /// Grows with what is read, so a false count reserves nothing.
    pub fn list<T: Wire>(&mut self, count: impl Into<u64>) -> Result<Vec<T>, Cause> {
        (0..count.into()).map(|_| self.get()).collect()
    }

    /// A list behind an 8-bit count.
    pub fn short_list<T: Wire>(&mut self, field: &'static str, limit: u8) -> Result<Vec<T>, Cause> {
        let count = self.count(field, limit)?;
        self.list(count)
    }

    pub fn count(&mut self, field: &'static str, limit: u8) -> Result<u8, Cause> {
        match self.get()? {
            count if count > limit => Err(Cause::invalid(field, count)),
            count => Ok(count),
        }
    }

    pub fn name(&mut self, width: usize) -> Result<String, Cause> {
        let name = self.bytes(width)?.iter().take_while(|&&byte| byte != 0);
        String::from_utf8(name.copied().collect()).map_err(|_| Cause::Name)
    }

    pub fn wide_family(&mut self) -> Result<Family, Cause> {
        family(self.get()?)
    }

    pub fn address(&mut self, family: Family) -> Result<IpAddr, Cause> {
        Ok(match family {
            Family::Ipv4 => IpAddr::V4(self.get()?),
            Family::Ipv6 => IpAddr::V6(self.get()?),
        })
    }

    /// A length, then the whole address.
    pub fn prefix(&mut self, family: Family) -> Result<IpNet, Cause> {
        let length = self.get()?;
        net(self.address(family)?, length)
    }

    /// A length, then the bytes that it covers.
    pub fn packed_prefix(&mut self, family: Family) -> Result<IpNet, Cause> {
        let longest = if family == Family::Ipv4 { 32 } else { 128 };
        let length = self.count("prefix length", longest)?;
        let bytes = self.bytes(length.div_ceil(8).into())?;
        let mut padded = [0; 16];
        padded[..bytes.len()].copy_from_slice(bytes);
        let (dialect, rest) = (self.dialect, &padded[..]);
        let address = Reader { dialect, rest }.address(family)?;
        Ok(net(address, length)?.trunc())
    }
}

pub(crate) fn family(number: u16) -> Result<Family, Cause> {
    match number {
        2 => Ok(Family::Ipv4),
        10 => Ok(Family::Ipv6),
        _ => Err(Cause::invalid("address family", number)),
    }
}

pub(crate) fn family_of(prefix: &IpNet) -> Family {
    Family::of(prefix.addr())
}

pub(crate) fn unspecified(family: Family) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
        Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
    }
}

fn net(address: IpAddr, length: u8) -> Result<IpNet, Cause> {
    IpNet::new(address, length).map_err(|_| Cause::invalid("prefix length", length))
}

/// The flag word in which bit n says whether `present[n]` holds.
pub(crate) fn bits<const N: usize>(present: [bool; N]) -> u32 {
    present
        .iter()
        .rev()
        .fold(0, |word, &bit| word << 1 | u32::from(bit))
}

/// The reverse of [`bits`]. An unknown bit may announce a field, so it cannot be passed over.
pub(crate) fn unpack<const N: usize>(
    field: &'static str,
    word: impl Into<u32>,
) -> Result<[bool; N], Cause> {
    let word = word.into();
    if word >> N != 0 {
        return Err(Cause::invalid(field, word));
    }
    Ok(std::array::from_fn(|bit| word >> bit & 1 == 1))
}

/// Remembers the first error, so that writing a field cannot fail.
pub(crate) struct Writer<'a> {
    pub dialect: Dialect,
    pub out: &'a mut Vec<u8>,
    /// Where the frame starts in `out`.
    pub start: usize,
    /// With a limit, paths that do not fit are left out and counted in `cut`.
    pub path_limit: Option<usize>,
    pub cut: usize,
    pub error: Option<EncodeError>,
}

impl Writer<'_> {
    pub fn put<T: Wire>(&mut self, value: &T) -> &mut Self {
        value.write(self);
        self
    }

    pub fn put_some<T: Wire>(&mut self, value: &Option<T>) -> &mut Self {
        self.list(value.as_slice())
    }

    pub fn list<T: Wire>(&mut self, values: &[T]) -> &mut Self {
        values.iter().for_each(|value| value.write(self));
        self
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    pub fn fail(&mut self, error: EncodeError) {
        self.error.get_or_insert(error);
    }

    pub fn require(&mut self, holds: bool, otherwise: &'static str) {
        if !holds {
            self.fail(EncodeError::Unrepresentable(otherwise));
        }
    }

    pub fn limit(&mut self, what: &'static str, count: usize, limit: usize) {
        if count > limit {
            self.fail(EncodeError::TooMany { what, count, limit });
        }
    }

    pub fn count(&mut self, what: &'static str, count: usize, limit: u8) -> &mut Self {
        self.limit(what, count, limit.into());
        self.put(&(count as u8))
    }

    pub fn name(&mut self, name: &str, width: usize) -> &mut Self {
        self.limit("bytes of a name", name.len(), width);
        let end = self.out.len() + width;
        self.bytes(name.as_bytes()).out.resize(end, 0);
        self
    }

    pub fn wide_family(&mut self, prefix: &IpNet) -> &mut Self {
        self.put(&0u8).put(&family_of(prefix))
    }

    pub fn address(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => self.put(&address),
            IpAddr::V6(address) => self.put(&address),
        }
    }

    pub fn prefix(&mut self, prefix: &IpNet) -> &mut Self {
        self.put(&prefix.prefix_len()).address(prefix.addr())
    }

    pub fn packed_prefix(&mut self, prefix: &IpNet) -> &mut Self {
        let end = self.out.len() + 1 + usize::from(prefix.prefix_len().div_ceil(8));
        self.prefix(&prefix.trunc()).out.truncate(end);
        self
    }
}
