//! Why a port cannot be used. Each message is one line, with the cause and the remedy.

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PortError {
    #[error("invalid port '{spec}': {reason}; write [xdp:]IFNAME or dpdk:NAME=DEVARGS")]
    InvalidSpec { spec: String, reason: &'static str },
    #[error("invalid XDP mode '{0}'; write auto, native or generic")]
    InvalidXdpMode(String),
    #[error("port {0}: this build has no driver for it")]
    NoDriver(String),
}
