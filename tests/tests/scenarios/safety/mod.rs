//! What stays safe when the daemon is down, stalls or is misused.
