//! Label routes and policy rules.

use holdfast_fpm::{Label, PolicyRule, Protocol};

use crate::PathInfo;

records! {
    pub struct LabelRouteInfo {
        pub label: Label,
        pub protocol: Protocol,
        /// A path's `encap` has the labels that replace this one.
        pub paths: Vec<PathInfo>,
        pub mark: Option<crate::hardware::Mark>,
        pub stale: bool,
    }

    pub struct RuleInfo {
        /// Always set.
        pub rule: Option<PolicyRule>,
        /// It names an interface that is not there.
        pub detached: bool,
        pub stale: bool,
        /// What the workers have routed by it.
        pub packets: u64,
        pub bytes: u64,
    }
}
