//! How a packet's way through the pipeline ends.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! verdicts {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Verdict {
            $($(#[$doc])* $variant,)*
        }

        impl Verdict {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The one spelling for the CLI, the metrics and the docs.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

verdicts! {
    Forwarded = "forwarded",
    /// Addressed to the router, and given to Linux.
    Local = "local",
    /// Not IP unicast to the port's MAC, and given to Linux.
    NotTransit = "not_transit",
    /// Waits for a neighbour, leaves by an interface that is no port, is fragmented, or has IPv4
    /// options.
    SlowPath = "slow_path",
    SlowPathFull = "slow_path_full",
    Truncated = "truncated",
    BadHeader = "bad_header",
    BadChecksum = "bad_checksum",
    BadOption = "bad_option",
    SourceRouted = "source_routed",
    /// An address that no router may forward.
    Martian = "martian",
    TtlExpired = "ttl_expired",
    TooBig = "too_big",
    NoRoute = "no_route",
    Blackhole = "blackhole",
    Unreachable = "unreachable",
    Prohibit = "prohibit",
    LinkDown = "link_down",
    UnsupportedEncap = "unsupported_encap",
}

/// One worker's packets by verdict. Only that worker writes them.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct VerdictCounters([AtomicU64; Verdict::ALL.len()]);

impl VerdictCounters {
    pub fn get(&self, verdict: Verdict) -> u64 {
        self.0[verdict as usize].load(Relaxed)
    }

    #[inline]
    pub(crate) fn add(&self, verdict: Verdict, packets: u32) {
        self.0[verdict as usize].store(self.get(verdict) + u64::from(packets), Relaxed);
    }
}
