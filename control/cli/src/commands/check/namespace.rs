//! A netlink socket in the network namespace of `holdfastd`.

use std::fs::{self, File};
use std::io;
use std::os::unix::{fs::MetadataExt, net::UnixStream};
use std::path::Path;

use holdfast_linux::Socket;
use nix::sched::{CloneFlags, setns};
use nix::sys::socket::{self, sockopt};

pub fn socket_beside_daemon(run_dir: &Path) -> io::Result<Socket> {
    let Some(namespace) = other_namespace(run_dir) else {
        return Socket::route();
    };
    let thread = std::thread::spawn(move || {
        setns(namespace, CloneFlags::CLONE_NEWNET).map_err(|cause| {
            io::Error::other(format!(
                "cannot enter holdfastd's network namespace ({cause}); run the command there"
            ))
        })?;
        Socket::route()
    });
    (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// `None` if the daemon's namespace is ours, or cannot be seen from here.
fn other_namespace(run_dir: &Path) -> Option<File> {
    let stream = UnixStream::connect(run_dir.join(holdfast_api::SOCKET_NAME)).ok()?;
    let daemon = socket::getsockopt(&stream, sockopt::PeerCredentials).ok()?;
    let theirs = File::open(format!("/proc/{}/ns/net", daemon.pid())).ok()?;
    let ours = fs::metadata("/proc/self/ns/net").ok()?;
    (theirs.metadata().ok()?.ino() != ours.ino()).then_some(theirs)
}
