//! What the flow hash reads, and its seed.

/// The set of header fields that the flow hash reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashFields(pub(crate) u8);

impl HashFields {
    pub const NONE: Self = Self(0);
    pub const SOURCE: Self = Self(1);
    pub const DESTINATION: Self = Self(2);
    pub const PROTOCOL: Self = Self(4);
    pub const SOURCE_PORT: Self = Self(8);
    pub const DESTINATION_PORT: Self = Self(16);
    pub const FLOW_LABEL: Self = Self(32);
    /// The protocol, for IPv6 alone.
    pub const NEXT_HEADER: Self = Self(64);

    pub const FIVE_TUPLE: Self = Self(31);
    /// What tells one connection to a service from another.
    pub(crate) const CLIENT_AND_PORTS: Self = Self(1 | 8 | 16);
    /// Linux's layer-3 policy: the addresses, and for IPv6 the flow label and next header.
    pub const LAYER_3: Self = Self(1 | 2 | 32 | 64);

    pub const NAMES: [(&str, Self); 7] = [
        ("src", Self::SOURCE),
        ("dst", Self::DESTINATION),
        ("ipproto", Self::PROTOCOL),
        ("sport", Self::SOURCE_PORT),
        ("dport", Self::DESTINATION_PORT),
        ("flowlabel", Self::FLOW_LABEL),
        ("nexthdr", Self::NEXT_HEADER),
    ];

    #[inline]
    pub const fn bits(self) -> u32 {
        self.0 as u32
    }

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub fn has_any(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) fn has_all(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let named = Self::NAMES.into_iter();
        named.filter_map(move |(name, field)| self.has_any(field).then_some(name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashProfile {
    pub fields: HashFields,
    pub seed: u32,
}
