//! How much a RIB may ask the tables to hold.

/// An update that would pass one of these is refused, and changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Held routes count too.
    pub routes: u64,
    /// Next-hop objects that are not groups.
    pub nexthops: u64,
    /// Group objects, and distinct lists of inline paths.
    pub groups: u64,
    /// Of all group objects together.
    pub group_members: u64,
    /// In bytes, of the tables that have more than one bucket.
    pub bucket_memory: u64,
}

impl Limits {
    /// The workers' member and stamp, and the writer's owner and time of migration.
    pub const BYTES_A_BUCKET: u64 = 14;
    /// The room for pins is no field here, because it is fixed at the start.
    pub const DEFAULT_PINS: u32 = 1_000_000;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            routes: 16_000_000,
            nexthops: 1_000_000,
            groups: 1_000_000,
            group_members: 8_000_000,
            bucket_memory: 512 << 20,
        }
    }
}
