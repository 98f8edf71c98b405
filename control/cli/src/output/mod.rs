//! What a command prints, as text or as JSON.

pub mod handover;
pub mod path;
mod record;
mod writer;

pub use record::Record;
pub use writer::{Output, create_private};
