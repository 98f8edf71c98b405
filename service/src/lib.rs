//! The plumbing that `holdfastd` and `holdfast-rib` share. It runs on a tokio `LocalSet`.

mod arguments;
pub mod clients;
pub mod fatal;
mod listen;
pub mod log;
pub mod metrics;
pub mod privileges;
pub mod rpc;
mod sys;
pub mod text;

pub use arguments::parse_arguments;
pub use listen::{accept, listen};
pub use rpc::ControlSocket;

/// Tells systemd that start-up is over, if systemd is listening.
pub fn announce_ready() {
    if let Err(error) = sd_notify::notify(false, &[sd_notify::NotifyState::Ready]) {
        tracing::warn!("cannot tell the service manager of readiness: {error}");
    }
}
