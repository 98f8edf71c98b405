//! `holdfast-rib` against zebra with staticd: the same configuration and the same link events must
//! leave their FPM streams at the same table.

mod random;
mod scripted;
mod stream;
mod twins;
