//! The plumbing that `holdfastd` and `holdfast-rib` share. It runs on a tokio `LocalSet`.

mod control_socket;
mod listen;
pub mod log;
pub mod metrics;
pub mod netlink;
mod sys;

pub use control_socket::ControlSocket;
pub use listen::{accept, listen};
pub use sys::watch;
