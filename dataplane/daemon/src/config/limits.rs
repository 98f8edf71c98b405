//! The file's `[limits]`.

use std::num::NonZeroU64;

use holdfast_fib::Limits;
use serde::Deserialize;

const FPM_CONNECTIONS: usize = 16;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct LimitsSection {
    routes: Option<NonZeroU64>,
    nexthops: Option<NonZeroU64>,
    groups: Option<NonZeroU64>,
    group_members: Option<NonZeroU64>,
    /// In MiB.
    bucket_memory: Option<NonZeroU64>,
    fpm_connections: Option<std::num::NonZeroUsize>,
}

impl LimitsSection {
    pub fn of_tables(&self) -> Limits {
        let mut limits = Limits::default();
        for (limit, given, unit) in [
            (&mut limits.routes, self.routes, 1),
            (&mut limits.nexthops, self.nexthops, 1),
            (&mut limits.groups, self.groups, 1),
            (&mut limits.group_members, self.group_members, 1),
            (&mut limits.bucket_memory, self.bucket_memory, 1 << 20),
        ] {
            *limit = given.map_or(*limit, |given| given.get().saturating_mul(unit));
        }
        limits
    }

    pub fn fpm_connections(&self) -> usize {
        self.fpm_connections.map_or(FPM_CONNECTIONS, Into::into)
    }
}
