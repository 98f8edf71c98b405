//! Finds the sockets inside `net_af_packet` and `net_af_xdp`, so that a worker can sleep on them.
//!
//! These drivers have no receive interrupts, and DPDK does not give their descriptors out. They
//! open one socket for each queue, in order, so we look for what is new after they have.

use std::collections::BTreeSet;
use std::os::fd::{BorrowedFd, RawFd};
use std::path::PathBuf;

use rustix::net::AddressFamily;
use rustix::net::sockopt::socket_domain;

/// The process's packet and XDP sockets at one moment. The inode tells a reused number apart.
pub(super) struct SocketSnapshot(BTreeSet<(RawFd, PathBuf)>);

impl SocketSnapshot {
    pub fn take() -> Self {
        let entries = std::fs::read_dir("/proc/self/fd")
            .into_iter()
            .flatten()
            .flatten();
        let sockets = entries.filter_map(|entry| {
            let fd = entry.file_name().to_str()?.parse().ok()?;
            // SAFETY: the query changes nothing, and merely fails if the descriptor has been closed.
            let domain = socket_domain(unsafe { BorrowedFd::borrow_raw(fd) }).ok()?;
            let inode = std::fs::read_link(entry.path()).ok()?;
            matches!(domain, AddressFamily::PACKET | AddressFamily::XDP).then_some((fd, inode))
        });
        Self(sockets.collect())
    }

    /// The sockets opened since, lowest first.
    pub fn opened_since(&self) -> Vec<RawFd> {
        Self::take()
            .0
            .difference(&self.0)
            .map(|&(fd, _)| fd)
            .collect()
    }
}
