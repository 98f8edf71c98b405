//! Loom models: the real writer against a real reader, in each order that loom can make.
//!
//! A model lists all of its outcomes, and the orderings without which it must find another.

mod explore;
mod migration;
mod pins;
mod publication;
mod reclamation;
mod router;
