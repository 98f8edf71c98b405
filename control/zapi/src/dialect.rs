//! The three dialects.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, derive_more::Display)]
#[non_exhaustive]
pub enum Dialect {
    /// Version 6 as FRR 8.4 speaks it.
    #[display("FRR 8.4")]
    Frr8,
    /// Version 6 as FRR 10.3 speaks it.
    #[display("FRR 10.3")]
    Frr10,
    /// Quagga's version 3, as GoBGP speaks it.
    Quagga,
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Frr8, Self::Frr10, Self::Quagga];

    pub fn version(self) -> u8 {
        match self {
            Self::Frr8 | Self::Frr10 => 6,
            Self::Quagga => 3,
        }
    }

    /// This dialect's entry in a table laid out like [`Self::ALL`].
    pub(crate) fn pick<T>(self, [frr8, frr10, quagga]: [T; 3]) -> T {
        match self {
            Self::Frr8 => frr8,
            Self::Frr10 => frr10,
            Self::Quagga => quagga,
        }
    }
}
