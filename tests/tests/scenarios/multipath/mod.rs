//! How flows are spread over a route's paths, and stay on them.

mod anycast;
mod dead_member;
mod spread;
