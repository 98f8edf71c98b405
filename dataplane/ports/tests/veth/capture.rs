//! Receives whole frames on an interface.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

pub struct Capture(OwnedFd);

/// A control message with the packet socket's auxiliary data.
#[repr(C)]
struct Auxiliary {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

impl Capture {
    /// Listens in this thread's namespace.
    pub fn open(interface: &CStr) -> Self {
        // SAFETY: the address is plain data, and each pointer comes with its length.
        unsafe {
            let fd = libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0);
            assert!(fd >= 0);
            let on = std::ptr::from_ref(&1_i32).cast();
            assert_eq!(
                libc::setsockopt(fd, libc::SOL_PACKET, libc::PACKET_AUXDATA, on, 4),
                0
            );
            let room = std::ptr::from_ref(&(64_i32 << 20)).cast();
            assert_eq!(
                libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, room, 4),
                0
            );
            let mut address: libc::sockaddr_ll = std::mem::zeroed();
            address.sll_family = libc::AF_PACKET as _;
            address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
            address.sll_ifindex = libc::if_nametoindex(interface.as_ptr()) as _;
            assert_eq!(
                libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as _),
                0
            );
            Self(OwnedFd::from_raw_fd(fd))
        }
    }

    /// The next frame, if one is waiting, with the tag that Linux takes out of it put back.
    pub fn next(&self) -> Option<Vec<u8>> {
        let mut frame = vec![0; 10_000];
        let mut part = libc::iovec {
            iov_base: frame.as_mut_ptr().cast(),
            iov_len: frame.len(),
        };
        // SAFETY: the structures are plain data, and each pointer comes with its length.
        let (len, Auxiliary { data, .. }) = unsafe {
            let mut auxiliary: Auxiliary = std::mem::zeroed();
            let mut message: libc::msghdr = std::mem::zeroed();
            (message.msg_iov, message.msg_iovlen) = (&mut part, 1);
            message.msg_control = (&raw mut auxiliary).cast();
            message.msg_controllen = size_of::<Auxiliary>();
            (
                libc::recvmsg(self.0.as_raw_fd(), &mut message, libc::MSG_DONTWAIT),
                auxiliary,
            )
        };
        frame.truncate(len.try_into().ok()?);
        if data.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            let tag = [data.tp_vlan_tpid, data.tp_vlan_tci].map(u16::to_be_bytes);
            frame.splice(12..12, tag.concat());
        }
        Some(frame)
    }
}
