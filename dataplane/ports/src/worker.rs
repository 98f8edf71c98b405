//! The packet path, the same for both port kinds.
//!
//! Every queue belongs to one worker. A worker has a poller for each kind in use. Within a poller
//! buffers pass from port to port as they are, and between pollers frames are copied.

pub(crate) mod assign;
pub(crate) mod driver;
pub(crate) mod handoff;
mod kernel_tx;
pub(crate) mod output;
pub(crate) mod poller;
pub(crate) mod queue_updates;
