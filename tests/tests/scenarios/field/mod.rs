//! Faults known from other dataplanes.
