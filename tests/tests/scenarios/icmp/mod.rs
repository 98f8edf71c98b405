//! The ICMP errors that the router sends.

mod errors;
mod limits;
