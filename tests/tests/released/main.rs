//! What release 2b2bd5c stored, and programs written against its public crates.
//!
//! Never edit these tests or their files in `fixtures/2b2bd5c`: if one fails, the change has broken
//! a user. A later release adds its own.

mod api;
mod fpm;
mod rib_api;
mod stored;
mod zapi;
