//! Setting up the AF_XDP socket of one queue.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use libc::SOL_XDP;

use super::driver::{RxQueue, TxQueue};
use super::kernel_chunks::KernelChunks;
use super::ring::{Consumer, Producer, RING_SIZE};
use super::umem::Umem;
use crate::sys;

pub(super) struct Socket(OwnedFd);

impl Socket {
    pub fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self(sys::socket(libc::AF_XDP, libc::SOCK_RAW)?)))
    }

    pub fn register(&self, umem: &Umem) -> io::Result<()> {
        let registration = libc::xdp_umem_reg {
            addr: umem.memory.start() as u64,
            len: umem.memory.len() as u64,
            chunk_size: umem.chunk_size as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        sys::set_option(&self.0, SOL_XDP, libc::XDP_UMEM_REG, &registration)
    }

    /// `depth` is the number of chunks to keep ready for receiving.
    pub fn create_rings(
        self: &Arc<Self>,
        umem: &Arc<Umem>,
        depth: usize,
    ) -> io::Result<(RxQueue, TxQueue)> {
        let fd = self.0.as_fd();
        for ring in [
            libc::XDP_RX_RING,
            libc::XDP_TX_RING,
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_COMPLETION_RING,
        ] {
            sys::set_option(fd, SOL_XDP, ring, &RING_SIZE)?;
        }
        // SAFETY: the layout is plain data. Each ring is new, or the calls above would have
        // failed, and is mapped once with the layout and entry type that Linux gives it.
        unsafe {
            let layout: libc::xdp_mmap_offsets = sys::option(fd, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
            let rx = RxQueue::new(
                self.clone(),
                Consumer::map(fd, libc::XDP_PGOFF_RX_RING as u64, &layout.rx)?,
                Producer::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, &layout.fr)?,
                KernelChunks::new(umem),
                depth,
            );
            let tx = TxQueue::new(
                self.clone(),
                Producer::map(fd, libc::XDP_PGOFF_TX_RING as u64, &layout.tx)?,
                Consumer::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, &layout.cr)?,
                KernelChunks::new(umem),
            );
            Ok((rx, tx))
        }
    }

    /// Binds the socket that registered the memory. Linux chooses zero-copy if it may and can.
    pub fn bind(&self, ifindex: u32, queue: u32, allow_zero_copy: bool) -> io::Result<()> {
        let copy = if allow_zero_copy { 0 } else { libc::XDP_COPY };
        self.bind_with(ifindex, queue, libc::XDP_USE_NEED_WAKEUP | copy, 0)
    }

    /// Binds with the memory and the mode of `first`.
    pub fn bind_like(&self, first: &Self, ifindex: u32, queue: u32) -> io::Result<()> {
        self.bind_with(
            ifindex,
            queue,
            libc::XDP_SHARED_UMEM,
            first.as_raw_fd() as u32,
        )
    }

    fn bind_with(&self, ifindex: u32, queue: u32, flags: u16, shared: u32) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: ifindex,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: shared,
        };
        let (pointer, len) = ((&raw const address).cast(), size_of_val(&address) as _);
        // SAFETY: the pointer and the length are those of `address`.
        sys::retry_while_busy(|| sys::check(unsafe { libc::bind(self.as_raw_fd(), pointer, len) }))
            .map(drop)
    }

    pub fn is_zero_copy(&self) -> bool {
        // SAFETY: any bits are a `u32`.
        let flags = unsafe { sys::option::<u32>(&self.0, SOL_XDP, libc::XDP_OPTIONS) };
        flags.is_ok_and(|flags| flags & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    /// Frames that Linux had for this socket and could not deliver.
    pub fn missed(&self) -> u64 {
        // SAFETY: the statistics are plain data.
        let statistics =
            unsafe { sys::option::<libc::xdp_statistics>(&self.0, SOL_XDP, libc::XDP_STATISTICS) };
        statistics.map_or(0, |statistics| {
            statistics.rx_dropped + statistics.rx_ring_full
        })
    }

    /// Asks Linux to send what is in the transmit ring. An error is an `errno`.
    pub fn kick_tx(&self) -> Result<(), i32> {
        // SAFETY: the buffer is empty.
        let result =
            unsafe { libc::send(self.as_raw_fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT) };
        if result < 0 {
            Err(nix::errno::Errno::last_raw())
        } else {
            Ok(())
        }
    }

    /// Tells a driver that ran out of buffers to look at the fill ring again.
    pub fn kick_rx(&self) {
        // SAFETY: the buffer is empty.
        unsafe {
            libc::recv(
                self.as_raw_fd(),
                std::ptr::null_mut(),
                0,
                libc::MSG_DONTWAIT,
            )
        };
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> i32 {
        self.0.as_raw_fd()
    }
}
