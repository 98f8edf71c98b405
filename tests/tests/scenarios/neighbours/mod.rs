//! ARP and neighbour discovery for the fast path.

mod burst;
mod first_packet;
mod probing;
mod refresh;
pub mod scan;
