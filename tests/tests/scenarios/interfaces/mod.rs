//! The daemon follows Linux's interfaces: their changes, VLANs and VRFs.

mod live_changes;
mod lost_events;
mod vlan;
mod vrf;
