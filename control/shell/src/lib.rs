//! zebra's command language over the RIB, with no I/O.
//!
//! [`Config::parse`] reads an `frr.conf`. [`Command::parse_all`] sorts what an operator typed into
//! edits for [`Config::edited`], [`Show`]s, which stream their text, and [`Clear`]s.

#![forbid(unsafe_code)]

mod command;
mod config;
mod decode;
mod edit;
mod error;
mod extras;
mod running;
mod show;
mod words;

pub use command::{Clear, Command};
pub use config::{Address, Config, FpmConfig, InterfaceConfig, Profile};
pub use edit::OpenBlock;
pub use error::{CommandError, ConfigError, Warning};
pub use extras::{Extras, FpmCounters, FpmPeer, LinkDetails};
pub use show::{Show, ZapiClient};
