//! IP forwarding, and the router's own traffic beside it.

mod flood;
mod frr_routes;
mod routing_sessions;
mod unnumbered;

pub use frr_routes::{echo_streams, far_address};
