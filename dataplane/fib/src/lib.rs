//! The forwarding tables: one writer, any number of readers that never wait.
//!
//! A packet goes from array to array by index:
//!
//! ```text
//! prefix trie --+
//!               +--> leaf --hash--> bucket --> member --> adjacency
//! label array --+
//! ```
//!
//! | term | meaning |
//! |---|---|
//! | leaf | what a lookup gives: a bucket table, with the hash and the MTU of its routes |
//! | bucket | an equal share of the hash's range, which one member holds |
//! | member | one next hop in one bucket table, with its packet count |
//! | pin | ties one flow to a member, while its bucket changes hands |
//! | adjacency | a next hop joined with its interface and neighbour: next step, port, MTU, rewrite |
//!
//! [`Fib`] is the writer. It keeps what the RIB said and what Linux knows of interfaces and
//! neighbours, and compiles both into those arrays. A [`FibReader`] sees only the arrays. The crate
//! does no I/O and reads no clock.
//!
//! **No update moves a flow whose member is still there.** With handover a busy bucket moves and
//! its flows are pinned. Without, it stays until the unbalanced timer or the operator moves it. The
//! `groups` module upholds that.

mod adjacencies;
mod adjacency;
mod changes;
mod destination;
mod details;
mod fib;
mod groups;
mod hash;
mod interface;
mod limits;
mod members;
#[cfg(test)]
mod models;
mod next_hop;
mod objects;
mod pbr;
mod policy;
mod refusal;
mod routes;
pub mod saved;
mod shared;
mod table_indices;
mod time;
mod traffic;
mod trie;

pub use adjacency::{Adjacency, Health, NextStep};
pub use changes::{Changes, LeafHandle, Proposal, TableHandle};
pub use destination::Destination;
pub use details::Details;
pub use fib::{
    BucketView, CopyCursor, DrainView, Fib, HandoverTotals, MemberState, MemberView, Outcome,
    PinView, RouteView, ServiceCursor, TableView, Totals,
};
pub use groups::{MemberSpec, Migrations, PathListSpec};
pub use hash::{HashFields, HashProfile};
pub use interface::{Attachment, Interface, Interfaces, Lower, Neighbour, NeighbourKey};
pub use limits::Limits;
pub use members::{Drain, NamedMember};
pub use next_hop::{EncapAction, NextHop, Outlet};
pub use pbr::RuleView;
pub use policy::{Handover, Mode, Origin, Overrides, Policy, Setting, Settings};
pub use refusal::Refusal;
pub use routes::{OwnRoute, RouteCounts};
pub use shared::{
    AddressFilter, AdjacencyRef, AdjacencySlot, Array, Digest, EncapKind, FibReader, HandoverWord,
    Hosts, Ingress, LeafId, MAX_PORTS, MemberIndex, PacketKind, PinKey, PinLines, PinState, Pins,
    Selector, TableIndex, View, classifier, mix, node,
};
pub use time::{Tick, Time};
pub use traffic::Traffic;
