//! Chooses the lanes at run time, and compiles each entry point once for each kind.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use holdfast_fib::{Root, SetId, View};

use crate::burst::{Burst, Context, Upcoming};

/// A set of vector instructions that this CPU has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Simd(Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

impl Simd {
    /// Widest first.
    pub fn available() -> Vec<Self> {
        let mut all = vec![Self(Kind::Portable)];
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::is_x86_feature_detected as has;
            if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt") {
                all.insert(0, Self(Kind::Avx2));
                if has!("avx512f") && has!("avx512bw") && has!("avx512vpopcntdq") {
                    all.insert(0, Self(Kind::Avx512));
                }
            }
        }
        all
    }

    pub fn best() -> Self {
        Self::available()[0]
    }
}

impl fmt::Display for Simd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self.0 {
            #[cfg(target_arch = "x86_64")]
            Kind::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Kind::Avx2 => "avx2",
            Kind::Portable => "portable",
        })
    }
}

impl FromStr for Simd {
    type Err = String;

    /// Takes `auto`, or the name of one of [`Self::available`].
    fn from_str(name: &str) -> Result<Self, String> {
        let available = Self::available();
        let mut all = available.iter().copied();
        all.find(|simd| name == "auto" || simd.to_string() == name)
            .ok_or_else(|| {
                let names: Vec<_> = available.iter().map(Self::to_string).collect();
                format!("this CPU has no {name:?}; use auto, {}", names.join(", "))
            })
    }
}

macro_rules! entry_points {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        pub fn $name(simd: Simd, burst: &mut Burst, $($argument: $type),*) $(-> $result)? {
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt,avx512f,avx512bw,avx512vpopcntdq")]
            fn avx512(burst: &mut Burst, $($argument: $type),*) $(-> $result)? {
                burst.$name::<super::avx512::Avx512>($($argument),*)
            }

            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
            fn avx2(burst: &mut Burst, $($argument: $type),*) $(-> $result)? {
                burst.$name::<super::avx2::Avx2>($($argument),*)
            }

            match simd.0 {
                #[cfg(target_arch = "x86_64")]
                // SAFETY: only `Simd::available` makes this kind, having detected its features.
                Kind::Avx512 => unsafe { avx512(burst, $($argument),*) },
                #[cfg(target_arch = "x86_64")]
                // SAFETY: as above.
                Kind::Avx2 => unsafe { avx2(burst, $($argument),*) },
                Kind::Portable => burst.$name::<u32>($($argument),*),
            }
        }
    )*};
}

entry_points! {
    fn forward(context: &Context, frames: &mut [&mut [u8]], egress: &mut [u16], next: Upcoming) -> u64;
    fn lookup_ipv4(view: &View, root: Root, addresses: &[Ipv4Addr], sets: &mut [SetId]);
    fn lookup_ipv6(view: &View, root: Root, addresses: &[Ipv6Addr], sets: &mut [SetId]);
}
