//! The plumbing that `holdfastd` and `holdfast-rib` share. It runs on a tokio `LocalSet`.

pub mod clients;
mod control_socket;
pub mod fatal;
mod listen;
pub mod log;
pub mod metrics;
pub mod netlink;
pub mod privileges;
mod sys;
pub mod text;

pub use control_socket::ControlSocket;
pub use listen::{accept, listen};
pub use sys::watch;
