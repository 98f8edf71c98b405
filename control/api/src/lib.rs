//! The control socket of `holdfast-rib`: typed requests and replies, and a blocking client.
//!
//! The socket is a Unix stream named [`SOCKET_NAME`] in the run directory. A client writes each
//! [`Request`] as a line of JSON, and need not wait for one answer before its next request. The
//! daemon answers in order, with one [`Reply`] a line, and ends each answer with [`Reply::Done`]
//! or [`Reply::Error`]. An answer to a change means that the RIB has it, not yet its outputs.
//!
//! Later releases add variants and fields, so every record is built from its default: see
//! [`record!`].
#![forbid(unsafe_code)]

/// Declares records that can gain fields without breaking a program or an older peer. A field at
/// its default is left out, which keeps a table of a million routes short.
macro_rules! records {
    ($($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$field_meta:meta])* pub $field:ident: $kind:ty,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct $name {$(
            $(#[$field_meta])*
            #[serde(skip_serializing_if = "crate::is_default")]
            pub $field: $kind,
        )*}
    )*};
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

mod client;
mod reply;
mod request;

pub use client::{Client, ClientError, PIPELINE_DEPTH};
pub use holdfast_api::{DEFAULT_RUN_DIR, record};
pub use reply::*;
pub use request::*;

/// The socket's name in the run directory.
pub const SOCKET_NAME: &str = "holdfast-rib.sock";
