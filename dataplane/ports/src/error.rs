//! Why a port cannot be used. Each message is one line, with the cause and the remedy.

use std::io;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PortError {
    #[error("invalid port '{spec}': {reason}; write [xdp:]IFNAME or dpdk:NAME=DEVARGS")]
    InvalidSpec { spec: String, reason: &'static str },
    #[error("invalid XDP mode '{0}'; write auto, native or generic")]
    InvalidXdpMode(String),
    #[error("{0} is used by two ports; name each interface and device once")]
    Duplicate(String),
    #[error("{0} ports are too many; use at most {1}")]
    TooManyPorts(usize, usize),
    #[error("there is no worker to serve the ports; give at least one")]
    NoWorkers,
    #[error("interface {0} does not exist; create it, or pick a name from 'ip link'")]
    NoInterface(String),
    #[error("interface {0} is not Ethernet; use an Ethernet interface")]
    NotEthernet(String),
    #[error(
        "port {port}: not permitted to {action}; run as root, or with CAP_NET_ADMIN, CAP_NET_RAW, \
         CAP_BPF, CAP_PERFMON and CAP_IPC_LOCK"
    )]
    Permission { port: String, action: &'static str },
    #[error(
        "port {port}: cannot {action}, as the interface is in use; stop the other daemon, or remove \
         its XDP program ('ip link show' lists it)"
    )]
    Busy { port: String, action: &'static str },
    #[error("port {port}: MTU {mtu} is above the limit of {limit}; {remedy}")]
    Mtu {
        port: String,
        mtu: u32,
        limit: u32,
        remedy: &'static str,
    },
    #[error("port {port}: {cause}; {remedy}")]
    Unusable {
        port: String,
        cause: String,
        remedy: String,
    },
    #[error("port {0}: this build has no DPDK; rebuild with '--features dpdk', or use an xdp port")]
    DpdkNotBuilt(String),
    #[error("cannot start DPDK: {cause}; {remedy}")]
    Eal { cause: String, remedy: &'static str },
    #[error("port {port}: cannot {action}: {cause}")]
    System {
        port: String,
        action: &'static str,
        cause: io::Error,
    },
}

impl PortError {
    pub(crate) fn unusable(
        port: &str,
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self::Unusable {
            port: port.to_owned(),
            cause: cause.into(),
            remedy: remedy.into(),
        }
    }

    /// A veth takes a native XDP program only if its peer's frames fit in a page with Linux's own data.
    pub(crate) fn veth_peer_mtu(port: &str) -> Self {
        let cause = "the MTU of the veth's peer is above XDP's limit of 3506";
        Self::unusable(port, cause, "lower it with 'ip link set PEER mtu 3500'")
    }

    pub(crate) fn from_io(port: &str, action: &'static str, cause: io::Error) -> Self {
        let port = port.to_owned();
        match cause.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => Self::Permission { port, action },
            Some(libc::EBUSY | libc::EEXIST) => Self::Busy { port, action },
            _ => Self::System {
                port,
                action,
                cause,
            },
        }
    }
}

/// Says which port was doing what when a system call failed.
pub(crate) trait Context<T> {
    fn context(self, port: &str, action: &'static str) -> Result<T, PortError>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, port: &str, action: &'static str) -> Result<T, PortError> {
        self.map_err(|cause| PortError::from_io(port, action, cause))
    }
}
