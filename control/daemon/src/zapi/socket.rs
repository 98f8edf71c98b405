//! The listening socket, which only FRR's user may open.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use nix::unistd::User;
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tracing::{error, info, warn};

use crate::arguments::Arguments;

const DEFAULT_PATH: &str = "/run/frr/zserv.api";
const USER: &str = "frr";
const BACKLOG: u32 = 128;

pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Socket {
    /// A failure is only logged, since the RIB is of use without routing daemons.
    pub async fn open(arguments: &Arguments) -> Option<Self> {
        let path = match &arguments.socket {
            Some(path) => path.as_path(),
            // `--no-kernel` is for running beside a zebra, which may start later.
            None if arguments.no_zapi || arguments.no_kernel => return None,
            None => Path::new(DEFAULT_PATH),
        };
        let (bound, name) = (Self::bind(path).await, path.display());
        match &bound {
            Ok(_) => info!("routing daemons can connect at {name}"),
            Err(cause) if arguments.socket.is_some() => {
                error!("routing daemons cannot connect at {name}: {cause}; give -z another path");
            }
            Err(cause) => info!("not serving routing daemons at {name}: {cause}"),
        }
        bound.ok()
    }

    async fn bind(path: &Path) -> io::Result<Self> {
        remove_if_dead(path).await?;
        // Linux makes the file with the socket's mode, so it is never open to others.
        let socket = UnixSocket::new_stream()?;
        File::from(socket.as_fd().try_clone_to_owned()?)
            .set_permissions(Permissions::from_mode(0o600))?;
        socket.bind(path)?;
        if let Ok(Some(user)) = User::from_name(USER)
            && let Err(error) = lchown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
        {
            let name = path.display();
            warn!("cannot give {name} to the user {USER}, whose daemons cannot connect: {error}");
        }
        Ok(Self {
            listener: socket.listen(BACKLOG)?,
            inode: fs::symlink_metadata(path)?.ino(),
            path: path.into(),
        })
    }

    pub async fn accept(&self) -> UnixStream {
        holdfast_service::accept(async || self.listener.accept().await)
            .await
            .0
    }
}

/// Only a refused connection proves that nobody listens.
async fn remove_if_dead(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(file) if !file.file_type().is_socket() => {
            return Err(io::Error::other("it exists, and is no socket"));
        }
        other => other?,
    };
    match UnixStream::connect(path).await {
        Ok(_) => Err(io::Error::other("another program answers there")),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) => Err(error),
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // A zebra that started later has put its own socket there.
        if fs::symlink_metadata(&self.path).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
