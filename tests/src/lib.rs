//! The harness under the end-to-end tests, the demo and the benchmarks.
//!
//! Whatever cannot be done panics with its cause, so a scenario reads as a list of steps.
//! Nothing outlives the program, however it ends: a [`Netns`] has no name and is held by file
//! descriptors only, and a watchdog kills every [`Process`] once the program is gone.
//!
//! ```no_run
//! use holdfast_tests::{Holdfastd, Netns, Veth};
//!
//! let (router, host) = (Netns::new("router"), Netns::new("host"));
//! Veth::new(&router, "eth1", &host, "eth0").create();
//! router.ip("address add 192.0.2.1/24 dev eth1");
//! let daemon = Holdfastd::builder().netns(&router).port("eth1").start();
//! assert!(daemon.cli("route show").contains("192.0.2.0/24"));
//! daemon.stop();
//! ```
#![forbid(unsafe_code)]

pub mod lab;
pub mod made_up;
pub mod packet;
pub mod soak;

mod bgp;
mod fpm_server;
mod frr;
mod holdfast_rib;
mod holdfastd;
mod netns;
mod process;
mod tap;
mod veth;
mod wait;
mod watchdog;

pub use bgp::BgpSpeaker;
pub use fpm_server::{FpmReceiver, FpmServer, ReceivedFrame};
pub use frr::{FpmMode, Frr, FrrBuilder};
pub use holdfast_rib::{HoldfastRib, HoldfastRibBuilder};
pub use holdfastd::{FpmSender, Holdfastd, HoldfastdBuilder};
pub use netns::Netns;
pub use process::{Finished, Process, binary, command, run, tool};
pub use tap::Tap;
pub use veth::Veth;
pub use wait::{DEADLINE, wait_for, wait_until, wait_within};
pub use watchdog::scratch_dir;
