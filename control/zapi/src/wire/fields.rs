//! The wire forms of simple values, and macros for the types made of them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use derive_more::{From, Into};
use holdfast_fpm::{Family, IfIndex, Label, NexthopId, TableId};
use ipnet::IpNet;

use super::{Reader, Wire, Writer, family, net};
use crate::{Cause, VrfId};

/// A number that FRR copies from memory, and so sends in the host's byte order.
#[derive(From, Into)]
#[from(u8)]
pub(crate) struct Native(pub u32);

/// A code point, which travels in its place in the traffic class.
pub(crate) struct Dscp(pub u8);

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
    VrfId: u32, VrfId, |id| id.0;
    Dscp: u8, |field| Dscp(field >> 2), |dscp| dscp.0 << 2;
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

/// A struct that travels as its fields, in order. A field that says `where` is only in those
/// dialects, and in the others reads as its default.
macro_rules! record {
    ($(#[$meta:meta])* $name:ident {
        $($(#[$doc:meta])* $field:ident: $type:ty $(where $($dialect:ident)|+)?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$doc])* pub $field: $type,)*
        }

        impl Wire for $name {
            fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
                Ok(Self {$(
                    $field: $(if !matches!(r.dialect, $(Dialect::$dialect)|+) {
                        Default::default()
                    } else)? { r.get()? },
                )*})
            }

            fn write(&self, w: &mut Writer<'_>) {
                $($(if matches!(w.dialect, $(Dialect::$dialect)|+))? { w.put(&self.$field); })*
            }
        }
    };
}
pub(crate) use record;

/// A struct that travels as a 32-bit word of flags, and then the optional fields that they
/// announce, in order. Each field gives its bit, and with `as` the type that it travels as.
macro_rules! flagged {
    ($(#[$meta:meta])* $name:ident, $what:literal, $bit_count:literal bits {
        $($(#[$doc:meta])* $field:ident: Option<$type:ty> $(as $form:ident)? = $bit:literal,)*
    } $(and { $($flag:ident: bool = $flag_bit:literal,)* })?) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name {
            $($(#[$doc])* pub $field: Option<$type>,)*
            $($(pub $flag: bool,)*)?
        }

        impl Wire for $name {
            fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
                let flags: [bool; $bit_count] = unpack($what, r.get::<u32>()?)?;
                Ok(Self {
                    $($field: r.get_if(flags[$bit])?$(.map(|$form(value)| value))?,)*
                    $($($flag: flags[$flag_bit],)*)?
                })
            }

            fn write(&self, w: &mut Writer<'_>) {
                let mut flags = [false; $bit_count];
                $(flags[$bit] = self.$field.is_some();)*
                $($(flags[$flag_bit] = self.$flag;)*)?
                w.put(&bits(flags))$(.put_some(&self.$field$(.map($form))?))*;
            }
        }
    };
}
pub(crate) use flagged;

/// An enum that all dialects number alike, and that travels as the number that it names.
macro_rules! coded {
    ($(#[$meta:meta])* $name:ident as $raw:ty, $field:literal { $($(#[$doc:meta])* $variant:ident = $code:literal,)* }) => {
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
                Self::from_code(r.get::<$raw>()?)
            }

            fn write(&self, w: &mut Writer<'_>) {
                w.put(&<$raw>::from(*self as u8));
            }
        }
    };
}
pub(crate) use coded;
