//! Chooses the lanes at run time, and compiles each [`Kernel`] once for each kind.

use std::fmt;
use std::str::FromStr;

use super::Lanes;

/// Work on a `T` that is written once for all kinds of lanes. `run` must be `#[inline(always)]`.
pub trait Kernel<T> {
    fn run<L: Lanes>(self, on: &mut T);
}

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
    pub const PORTABLE: Self = Self(Kind::Portable);

    /// Widest first.
    pub fn available() -> Vec<Self> {
        let mut all = vec![Self::PORTABLE];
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

    #[inline(always)]
    pub(crate) fn run<T>(self, on: &mut T, kernel: impl Kernel<T>) {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt,avx512f,avx512bw,avx512vpopcntdq")]
        #[inline(never)]
        fn avx512<T>(on: &mut T, kernel: impl Kernel<T>) {
            kernel.run::<super::avx512::Avx512>(on);
        }

        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        #[inline(never)]
        fn avx2<T>(on: &mut T, kernel: impl Kernel<T>) {
            kernel.run::<super::avx2::Avx2>(on);
        }

        #[inline(never)]
        fn portable<T>(on: &mut T, kernel: impl Kernel<T>) {
            kernel.run::<u32>(on);
        }

        match self.0 {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: only `Simd::available` makes this kind, having detected its features.
            Kind::Avx512 => unsafe { avx512(on, kernel) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Kind::Avx2 => unsafe { avx2(on, kernel) },
            Kind::Portable => portable(on, kernel),
        }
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
