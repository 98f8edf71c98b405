//! The wire forms of simple values, and macros for the types made of them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{Family, IfIndex, Label, NexthopId, TableId};
use ipnet::IpNet;

use super::{Reader, Wire, Writer, family, net};
use crate::Cause;

/// A number that FRR copies from memory, and so sends in the host's byte order.
pub(crate) struct Native(pub u32);

/// Implements [`Wire`] for a type by way of another.
macro_rules! convert {
    ($($name:ty: $raw:ty, $from:expr, $into:expr;)*) => {$(
        impl Wire for $name {
            fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
                r.get::<$raw>().map($from)
            }

            fn write(&self, w: &mut Writer<'_>) {
                let into: fn(&Self) -> $raw = $into;
                w.put(&into(self));
            }
        }
    )*};
}

convert! {
    u8: [u8; 1], u8::from_be_bytes, |n| n.to_be_bytes();
    u16: [u8; 2], u16::from_be_bytes, |n| n.to_be_bytes();
    u32: [u8; 4], u32::from_be_bytes, |n| n.to_be_bytes();
    u64: [u8; 8], u64::from_be_bytes, |n| n.to_be_bytes();
    bool: u8, |n| n != 0, |&b| b.into();
    Native: [u8; 4], |bytes| Native(u32::from_ne_bytes(bytes)), |n| n.0.to_ne_bytes();
    Ipv4Addr: [u8; 4], Ipv4Addr::from, |a| a.octets();
    Ipv6Addr: [u8; 16], Ipv6Addr::from, |a| a.octets();
    IfIndex: u32, IfIndex, |id| id.0;
    Label: u32, Label, |id| id.0;
    NexthopId: u32, NexthopId, |id| id.0;
    TableId: u32, TableId, |id| id.0;
}

impl<const N: usize> Wire for [u8; N] {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let mut array = [0; N];
        array.copy_from_slice(r.bytes(N)?);
        Ok(array)
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.bytes(self);
    }
}

impl Wire for Family {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        family(r.get::<u8>()?.into())
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&if *self == Self::Ipv4 { 2u8 } else { 10 });
    }
}

/// Family, then address.
impl Wire for IpAddr {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let family = r.get()?;
        r.address(family)
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&Family::of(*self)).address(*self);
    }
}

/// Family, address, then length: the form of an interface's address.
impl Wire for IpNet {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        net(r.get()?, r.get()?)
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&self.addr()).put(&self.prefix_len());
    }
}

/// A struct that travels as its fields, in order.
macro_rules! record {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$doc])* pub $field: $type,)*
        }

        impl Wire for $name {
            fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
                Ok(Self { $($field: r.get()?,)* })
            }

            fn write(&self, w: &mut Writer<'_>) {
                $(w.put(&self.$field);)*
            }
        }
    };
}
pub(crate) use record;

/// An enum that all dialects number alike, and that travels as one byte unless it says otherwise.
macro_rules! coded {
    ($(#[$meta:meta])* $name:ident, $field:literal { $($(#[$doc:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$doc])* $variant = $code,)*
        }

        impl $name {
            pub(crate) fn from_code(code: impl Into<u32>) -> Result<Self, Cause> {
                match code.into() {
                    $($code => Ok(Self::$variant),)*
                    other => Err(Cause::invalid($field, other)),
                }
            }
        }

        impl Wire for $name {
            fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
                Self::from_code(r.get::<u8>()?)
            }

            fn write(&self, w: &mut Writer<'_>) {
                w.put(&(*self as u8));
            }
        }
    };
}
pub(crate) use coded;
