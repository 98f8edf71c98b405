//! The file `zebra.vty`, open to the daemon's user and to FRR's group for vtysh.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use nix::unistd::Group;
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tracing::{info, warn};

use crate::arguments::Arguments;

const FRR_RUN_DIR: &str = "/run/frr";
const FILE: &str = "zebra.vty";
const GROUP: &str = "frrvty";
const BACKLOG: u32 = 128;

/// Dropping it removes the file, if the daemon still may.
pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Socket {
    /// Only a directory that was asked for has to work.
    pub async fn open(arguments: &Arguments) -> Result<Option<Self>> {
        let default = Path::new(FRR_RUN_DIR);
        match &arguments.vty_socket {
            Some(dir) => Self::bind(dir).await.map(Some),
            // Such a RIB may be running beside a zebra that is yet to start.
            None if arguments.no_kernel || !default.is_dir() => Ok(None),
            None => {
                let bound = Self::bind(default).await;
                let report = |error| info!("vtysh will not reach this daemon: {error:#}");
                Ok(bound.map_err(report).ok())
            }
        }
    }

    pub async fn accept(&self) -> UnixStream {
        let accept = async || self.listener.accept().await;
        holdfast_service::accept(accept).await.0
    }

    async fn bind(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        let name = path.display();
        let advice =
            || format!("cannot make {name}; give --vty_socket a directory that you can write");
        match UnixStream::connect(&path)
            .await
            .map_err(|it| (it.kind(), it))
        {
            Ok(_) | Err((ErrorKind::WouldBlock, _)) => bail!(
                "zebra or another RIB answers on {name}; stop it, or give this one its own \
                 --vty_socket"
            ),
            Err((ErrorKind::NotFound, _)) => {}
            Err((ErrorKind::ConnectionRefused, _)) => {
                let kind = fs::symlink_metadata(&path)
                    .with_context(advice)?
                    .file_type();
                ensure!(kind.is_socket(), "{name} is in the way, and is no socket");
                fs::remove_file(&path).with_context(advice)?;
            }
            Err((_, error)) => return Err(error).with_context(advice),
        }
        let socket = Self::listen(&path).with_context(advice)?;
        if let Err(error) = open_to_group(&path) {
            warn!("the group {GROUP} cannot use {name}: {error}; that takes CAP_CHOWN");
        }
        Ok(socket)
    }

    fn listen(path: &Path) -> io::Result<Self> {
        // Linux makes the file with the socket's mode, so it is never open to others.
        let socket = UnixSocket::new_stream()?;
        let inode = File::from(socket.as_fd().try_clone_to_owned()?);
        inode.set_permissions(Permissions::from_mode(0o600))?;
        socket.bind(path)?;
        Ok(Self {
            listener: socket.listen(BACKLOG)?,
            inode: fs::symlink_metadata(path)?.ino(),
            path: path.into(),
        })
    }
}

/// The directory is FRR's user's, so no link in it is followed.
fn open_to_group(path: &Path) -> io::Result<()> {
    if let Some(group) = Group::from_name(GROUP)? {
        lchown(path, None, Some(group.gid.as_raw()))?;
        let mode = Mode::from_bits_truncate(0o660);
        fchmodat(AT_FDCWD, path, mode, FchmodatFlags::NoFollowSymlink)?;
    }
    Ok(())
}

impl Drop for Socket {
    fn drop(&mut self) {
        // A zebra that starts later puts its own file there without asking.
        if fs::symlink_metadata(&self.path).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
