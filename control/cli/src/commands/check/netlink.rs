//! Asking Linux, in the network namespace of `holdfastd`.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::{fs::MetadataExt, net::UnixStream};
use std::path::Path;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer};
use nix::sched::{CloneFlags, setns};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, sockopt};

pub const HEADER_LEN: usize = 16;
/// More than Linux puts in one datagram of a dump.
const BUFFER: usize = 256 << 10;

#[derive(Debug)]
pub struct Netlink(OwnedFd);

impl Netlink {
    pub fn beside_daemon(run_dir: &Path) -> io::Result<Self> {
        let open = || {
            let (flags, protocol) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
            let socket = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol);
            Ok(Self(socket?))
        };
        let Some(namespace) = other_namespace(run_dir) else {
            return open();
        };
        // A socket stays in the namespace of the thread that made it.
        let thread = std::thread::spawn(move || {
            setns(namespace, CloneFlags::CLONE_NEWNET).map_err(|cause| {
                io::Error::other(format!(
                    "cannot enter holdfastd's network namespace ({cause}); run the command there"
                ))
            })?;
            open()
        });
        (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Gives `visit` each whole message of a dump. `header` is the request's body.
    pub fn dump(&self, kind: u16, header: &[u8], mut visit: impl FnMut(&[u8])) -> io::Result<()> {
        let mut request = [&[0; HEADER_LEN], header].concat();
        let length = request.len() as u32;
        let mut fields = NetlinkBuffer::new(&mut request);
        fields.set_length(length);
        fields.set_message_type(kind);
        fields.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
        socket::send(self.0.as_raw_fd(), &request, MsgFlags::empty())?;

        let mut buffer = vec![0; BUFFER];
        loop {
            let received = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
            let mut rest = &buffer[..received];
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                if let NLMSG_DONE | NLMSG_ERROR = message.message_type() {
                    let code = message.payload().first_chunk().copied();
                    return match code.map_or(0, i32::from_ne_bytes) {
                        0 => Ok(()),
                        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    };
                }
                let length = message.length() as usize;
                visit(&rest[..length]);
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// `None` if the daemon's namespace is ours, or cannot be seen from here.
fn other_namespace(run_dir: &Path) -> Option<File> {
    let stream = UnixStream::connect(run_dir.join(holdfast_api::SOCKET_NAME)).ok()?;
    let daemon = socket::getsockopt(&stream, sockopt::PeerCredentials).ok()?;
    let theirs = File::open(format!("/proc/{}/ns/net", daemon.pid())).ok()?;
    let ours = fs::metadata("/proc/self/ns/net").ok()?;
    (theirs.metadata().ok()?.ino() != ours.ino()).then_some(theirs)
}
