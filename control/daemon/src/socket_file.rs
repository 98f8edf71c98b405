//! A listening socket in FRR's run directory, which zebra may want too.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tokio::net::{UnixListener, UnixSocket, UnixStream};

const BACKLOG: u32 = 128;

/// Dropping it removes the file, if the daemon still may.
pub struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Only the owner can connect. Fails with `AddrInUse` if another program listens there.
    pub async fn bind(path: &Path) -> io::Result<Self> {
        remove_if_dead(path).await?;
        // Linux makes the file with the socket's mode, so it is never open to others.
        let socket = UnixSocket::new_stream()?;
        File::from(socket.as_fd().try_clone_to_owned()?)
            .set_permissions(Permissions::from_mode(0o600))?;
        socket.bind(path)?;
        Ok(Self {
            listener: socket.listen(BACKLOG)?,
            inode: fs::symlink_metadata(path)?.ino(),
            path: path.into(),
        })
    }

    pub async fn accept(&self) -> UnixStream {
        let accept = async || self.listener.accept().await;
        holdfast_service::accept(accept).await.0
    }
}

/// Only a refused connection proves that nobody listens.
async fn remove_if_dead(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(file) if !file.file_type().is_socket() => {
            return Err(io::Error::other("it is in the way, and is no socket"));
        }
        other => other?,
    };
    match UnixStream::connect(path).await {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::new(
            ErrorKind::AddrInUse,
            "another program answers there",
        )),
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // A zebra that starts later puts its own file there without asking.
        if fs::symlink_metadata(&self.path).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
