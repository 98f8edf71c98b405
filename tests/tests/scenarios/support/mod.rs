//! What the scenarios share, and the tests of the harness itself.

mod harness;
pub mod messages;
pub mod probes;
