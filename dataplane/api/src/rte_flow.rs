//! `dpdk` ports, and the policy rules that their devices carry out.

use std::net::IpAddr;

use holdfast_fpm::{IfIndex, PolicyRule};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FlowState {
    Installed,
    /// The device was not asked.
    #[default]
    Ineligible,
    Refused,
}

records! {
    pub struct DpdkPortInfo {
        pub name: String,
        pub ifindex: Option<IfIndex>,
        /// DPDK's number. `None` while the port has no device.
        pub number: Option<u16>,
        pub device: Option<String>,
        pub driver: String,
        pub queues: u64,
        /// The name, domain and port of the embedded switch.
        pub switch: Option<(String, u16, u16)>,
        pub flows: u64,
        pub guards: u64,
    }

    /// One rule on one interface.
    pub struct FlowInfo {
        /// Always set.
        pub rule: Option<PolicyRule>,
        pub input: String,
        pub gateway: Option<IpAddr>,
        pub output: Option<String>,
        /// The gateway's.
        pub mac: Option<[u8; 6]>,
        pub state: FlowState,
        /// Why the rule runs in software.
        pub reason: Option<String>,
        /// What the device has forwarded.
        pub packets: u64,
        pub bytes: u64,
    }

    pub struct FlowCounters {
        /// Rules that have come and gone since the start.
        pub rule_adds: u64,
        pub rule_deletes: u64,
        /// The [`FlowInfo`]s that are now in each state.
        pub installed: u64,
        pub ineligible: u64,
        pub refused: u64,
        /// Calls to the devices since the start, those for guards included.
        pub flow_creates: u64,
        pub flow_destroys: u64,
        pub create_failures: u64,
        pub destroy_failures: u64,
    }
}
