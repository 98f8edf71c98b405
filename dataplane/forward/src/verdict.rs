//! How a packet's way through the pipeline ends.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! verdicts {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
    #[default]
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

impl Verdict {
    pub fn is_drop(self) -> bool {
        self.cause_of_drop().is_some()
    }

    /// In an operator's words. `None` if the packet goes on.
    pub fn cause_of_drop(self) -> Option<&'static str> {
        Some(match self {
            Self::Forwarded | Self::Local | Self::NotTransit | Self::SlowPath => return None,
            Self::SlowPathFull => "the queue for unresolved or unusual packets was full",
            Self::Truncated => "the frame is shorter than its IP header says",
            Self::BadHeader => "an IP header is impossible, or an SRv6 one does not suit its SID",
            Self::BadChecksum => "the IPv4 header's checksum is wrong",
            Self::BadOption => "an IP option is malformed, or unknown and may not be skipped",
            Self::SourceRouted => "the packet has an IPv4 source route",
            Self::Martian => "an address may not be forwarded, or the source is our own",
            Self::TtlExpired => "the TTL or hop limit ran out: a loop, or traceroute",
            Self::TooBig => "it exceeds the MTU, and may not be fragmented",
            Self::NoRoute => "no route or label matches; try `holdfast check`",
            Self::Blackhole => "it matched a blackhole route",
            Self::Unreachable => "it matched an unreachable route",
            Self::Prohibit => "it matched a prohibit route",
            Self::LinkDown => "none of its route's links is up",
            Self::UnsupportedEncap => "its path needs an encapsulation that Holdfast lacks",
        })
    }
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
