//! iproute2's grammar: options, abbreviated keywords, names and values.

pub mod encap;
pub mod help;
pub mod names;
mod number;
mod options;
mod words;

pub use number::number;
pub use options::{Action, Options};
pub use words::{Words, abbreviates, is_any, is_default, is_show, parse_address};
