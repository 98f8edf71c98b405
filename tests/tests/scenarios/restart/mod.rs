//! Either process goes away, and comes back.
