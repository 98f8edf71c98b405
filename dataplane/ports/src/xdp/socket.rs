//! Setting up the AF_XDP socket of one queue.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::io::Errno;
use rustix::net::addr::SocketAddrArg;
use rustix::net::xdp::{self, SocketAddrXdp, SocketAddrXdpFlags as BindFlags, XdpOptionsFlags};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketType, sockopt};

use super::driver::{RxQueue, TxQueue};
use super::kernel_chunks::KernelChunks;
use super::ring::{Consumer, Producer, RING_SIZE, Ring};
use super::umem::Umem;
use crate::sys;

pub(super) struct Socket(OwnedFd);

impl Socket {
    pub fn new() -> io::Result<Arc<Self>> {
        sys::socket(AddressFamily::XDP, SocketType::RAW).map(|fd| Arc::new(Self(fd)))
    }

    pub fn register(&self, umem: &Umem) -> io::Result<()> {
        let registration = xdp::XdpUmemReg {
            addr: umem.memory.as_mut_ptr() as u64,
            len: umem.memory.len() as u64,
            chunk_size: umem.chunk_size as u32,
            headroom: 0,
            flags: xdp::XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        };
        Ok(sockopt::set_xdp_umem_reg(&self.0, registration)?)
    }

    /// `depth` is the number of chunks to keep ready for receiving.
    pub fn create_rings(
        self: &Arc<Self>,
        umem: &Arc<Umem>,
        depth: usize,
    ) -> io::Result<(RxQueue, TxQueue)> {
        let fd = self.0.as_fd();
        sockopt::set_xdp_rx_ring_size(fd, RING_SIZE)?;
        sockopt::set_xdp_tx_ring_size(fd, RING_SIZE)?;
        sockopt::set_xdp_umem_fill_ring_size(fd, RING_SIZE)?;
        sockopt::set_xdp_umem_completion_ring_size(fd, RING_SIZE)?;
        let layout = sockopt::xdp_mmap_offsets(fd)?;
        // SAFETY: each ring is new, or the calls above would have failed, and is mapped once with
        // the layout and entry type that Linux gives it.
        unsafe {
            let rx = RxQueue::new(
                self.clone(),
                Consumer(Ring::map(fd, xdp::XDP_PGOFF_RX_RING, layout.rx)?),
                Producer(Ring::map(fd, xdp::XDP_UMEM_PGOFF_FILL_RING, layout.fr)?),
                KernelChunks::new(umem),
                depth,
            );
            let tx = TxQueue::new(
                self.clone(),
                Producer(Ring::map(fd, xdp::XDP_PGOFF_TX_RING, layout.tx)?),
                Consumer(Ring::map(
                    fd,
                    xdp::XDP_UMEM_PGOFF_COMPLETION_RING,
                    layout.cr,
                )?),
                KernelChunks::new(umem),
            );
            Ok((rx, tx))
        }
    }

    /// Binds the socket that registered the memory. Linux chooses zero-copy if it may and can.
    pub fn bind(&self, ifindex: u32, queue: u32, allow_zero_copy: bool) -> io::Result<()> {
        let mut flags = BindFlags::XDP_USE_NEED_WAKEUP;
        flags.set(BindFlags::XDP_COPY, !allow_zero_copy);
        self.bind_to(&SocketAddrXdp::new(flags, ifindex, queue))
    }

    /// Binds with the memory and the mode of `first`.
    pub fn bind_like(&self, first: &Self, ifindex: u32, queue: u32) -> io::Result<()> {
        self.bind_to(&xdp::SocketAddrXdpWithSharedUmem {
            addr: SocketAddrXdp::new(BindFlags::XDP_SHARED_UMEM, ifindex, queue),
            shared_umem_fd: first.0.as_fd(),
        })
    }

    fn bind_to(&self, address: &impl SocketAddrArg) -> io::Result<()> {
        sys::retry_while_busy(|| Ok(net::bind(&self.0, address)?))
    }

    pub fn is_zero_copy(&self) -> bool {
        let options = sockopt::xdp_options(&self.0);
        options.is_ok_and(|it| it.contains(XdpOptionsFlags::XDP_OPTIONS_ZEROCOPY))
    }

    /// Frames that Linux had for this socket and could not deliver.
    pub fn missed(&self) -> u64 {
        let statistics = sockopt::xdp_statistics(&self.0);
        statistics.map_or(0, |it| it.rx_dropped + it.rx_ring_full.unwrap_or(0))
    }

    /// Asks Linux to send what is in the transmit ring. An error is an `errno`.
    pub fn kick_tx(&self) -> Result<(), i32> {
        let sent = net::send(&self.0, &[], SendFlags::DONTWAIT);
        sent.map(drop).map_err(Errno::raw_os_error)
    }

    /// Tells a driver that ran out of buffers to look at the fill ring again.
    pub fn kick_rx(&self) {
        let _ = net::recv(&self.0, &mut [0; 0], RecvFlags::DONTWAIT);
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> i32 {
        self.0.as_raw_fd()
    }
}
