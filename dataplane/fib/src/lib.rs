//! The forwarding tables: one writer, any number of readers that never wait.
//!
//! A packet goes by index through four arrays:
//!
//! ```text
//! prefix trie --SetId--> Selector --hash--> bucket --HopId--> port and Ethernet header
//! ```
//!
//! [`Fib`] is the writer. It keeps what the RIB said and what Linux knows of links and neighbours,
//! and compiles both into those arrays. A [`FibReader`] sees only the arrays. The crate does no
//! I/O and reads no clock.
//!
//! **No update moves a busy bucket whose member is still there. Only the unbalanced timer or the
//! operator does.** The `groups` module upholds that.

mod adjacency;
mod fib;
mod groups;
mod inspect;
mod limits;
mod objects;
mod policy;
mod refusal;
mod routes;
pub mod saved;
mod shared;
mod time;
mod traffic;
mod trie;
mod watch;
mod way;

pub use adjacency::{Health, Link, Neighbour, NeighbourKey};
pub use fib::{Fib, LABELS, Outcome, RuleView, label_address, label_key, label_of};
pub use groups::{Migrations, Spec, SpecMember};
pub use inspect::{BucketView, MemberView, RouteView, TableView, Totals};
pub use limits::Limits;
pub use policy::{HashFields, HashProfile, Mode, Origin, Policy, Rule, Setting, Settings};
pub use refusal::Refusal;
pub use routes::{Details, OwnRoute, RouteCounts};
pub use shared::{
    Action, Arrays, FibReader, Headers, Hop, HopId, Host, MAX_PORTS, OwnAddresses, Port, Root,
    Selector, SetId, Steered, Steering, Treatment, View, Words, node,
};
pub use time::{Tick, Time};
pub use traffic::Traffic;
pub use watch::{Changes, LeafHandle, Proposal, TableHandle};
pub use way::{Outlet, Way};
