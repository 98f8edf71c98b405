//! Attaching to one interface.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use aya::programs::XdpMode as AttachMode;
use aya::programs::xdp::XdpLink;

use super::driver::{RxQueue, TxQueue};
use super::program::Program;
use super::socket::Socket;
use super::umem::Umem;
use crate::error::Context;
use crate::sys::interface::{Interface, Offload, WithoutOffloads};
use crate::{PortError, XdpMode};

pub(super) struct XdpPort {
    /// First, so that Linux has the traffic back before the sockets close.
    _link: XdpLink,
    /// Native or generic.
    mode: XdpMode,
    pub sockets: Vec<Arc<Socket>>,
    pub interface: WithoutOffloads,
}

impl XdpPort {
    /// Attaches the program, which leaves the traffic of a queue to Linux until it has a socket.
    pub fn attach(
        interface: Interface,
        program: &mut Program,
        mode: XdpMode,
    ) -> Result<Self, PortError> {
        let (link, mode) = attach_program(&interface, program, mode)?;
        // A tag that the device has stripped is hidden from XDP, so the frame would pass for untagged.
        let interface = WithoutOffloads::new(interface, &[Offload::VLAN_STRIPPING]);
        Ok(Self {
            _link: link,
            mode,
            sockets: Vec::new(),
            interface,
        })
    }

    /// Opens the socket of the next queue. `fill` stocks it before any traffic is sent its way.
    pub fn open_queue(
        &mut self,
        program: &mut Program,
        umem: &Arc<Umem>,
        depth: usize,
        fill: impl FnOnce(&mut RxQueue),
    ) -> Result<(RxQueue, TxQueue), PortError> {
        let (name, ifindex) = (self.interface.name(), self.interface.index());
        let queue = self.sockets.len() as u32;
        let socket = Socket::new().map_err(|error| match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT) => PortError::unusable(
                name,
                "this kernel has no AF_XDP",
                "use one with CONFIG_XDP_SOCKETS",
            ),
            _ => PortError::from_io(name, "open an AF_XDP socket", error),
        })?;
        let (mut rx, tx) = socket
            .create_rings(umem, depth)
            .context(name, "create the AF_XDP rings")?;
        fill(&mut rx);
        // Sockets that share a registration share its mode, so each port registers the memory
        // anew: a port that has to copy then does not take zero-copy away from the others.
        match self.sockets.first() {
            Some(first) => socket.bind_like(first, ifindex, queue),
            None => {
                socket
                    .register(umem)
                    .map_err(|error| registration_error(name, umem, error))?;
                socket.bind(ifindex, queue, self.mode == XdpMode::Native)
            }
        }
        .context(name, "bind an AF_XDP socket")?;
        program
            .set_socket(queue, socket.as_raw_fd())
            .context(name, "give the XDP program a socket")?;
        self.sockets.push(socket);
        Ok((rx, tx))
    }

    /// Frames that Linux could not deliver to the sockets.
    pub fn missed(&self) -> u64 {
        self.sockets.iter().map(|socket| socket.missed()).sum()
    }

    pub fn is_zero_copy(&self) -> bool {
        self.sockets.iter().all(|socket| socket.is_zero_copy())
    }

    pub fn mode_in_words(&self) -> String {
        let zero_copy = self.is_zero_copy();
        format!(
            "{}, {}",
            self.mode,
            if zero_copy { "zero-copy" } else { "copy" }
        )
    }
}

fn attach_program(
    interface: &Interface,
    program: &mut Program,
    mode: XdpMode,
) -> Result<(XdpLink, XdpMode), PortError> {
    const ACTION: &str = "attach an XDP program";
    let name = interface.name();
    if mode != XdpMode::Generic {
        let error = match program.attach(interface.index(), AttachMode::Driver) {
            Ok(link) => return Ok((link, XdpMode::Native)),
            Err(error) => error,
        };
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES | libc::EBUSY | libc::EEXIST) => {
                return Err(PortError::from_io(name, ACTION, error));
            }
            Some(libc::ERANGE) if interface.driver() == "veth" => {
                return Err(PortError::veth_peer_mtu(name));
            }
            _ if mode == XdpMode::Native => {
                let mtu = interface.mtu().context(name, "read the MTU")?;
                let cause = format!("the driver refuses native XDP at MTU {mtu}: {error}");
                return Err(PortError::unusable(
                    name,
                    cause,
                    "use generic mode, or an MTU of 1500",
                ));
            }
            _ => tracing::info!(port = name, %error, "no native XDP, so using generic XDP"),
        }
    }
    let link = program
        .attach(interface.index(), AttachMode::Skb)
        .context(name, ACTION)?;
    if interface.driver() == "veth" {
        tracing::warn!(
            port = name,
            "generic XDP leaves the peer's GSO frames to Linux; use native mode, or run \
             'ethtool -K PEER tso off tx-udp-segmentation off'"
        );
    }
    Ok((link, XdpMode::Generic))
}

fn registration_error(port: &str, umem: &Umem, error: io::Error) -> PortError {
    match error.raw_os_error() {
        Some(libc::ENOBUFS | libc::ENOMEM) => PortError::unusable(
            port,
            format!(
                "cannot lock {} MiB of frame memory",
                umem.memory.len() >> 20
            ),
            "grant CAP_IPC_LOCK, or raise 'ulimit -l'",
        ),
        _ => PortError::from_io(port, "register the frame memory", error),
    }
}
