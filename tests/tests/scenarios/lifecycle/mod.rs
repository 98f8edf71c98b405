//! `holdfastd` as a process: starting, idling and stopping.

mod filter_warning;
mod idle;
mod shutdown;
mod startup;
