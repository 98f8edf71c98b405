//! A daemon's socket in the run directory, closed to other users.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use tokio::net::{UnixListener, UnixSocket};

const BACKLOG: u32 = 1024;

/// Dropping it removes the file.
pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl ControlSocket {
    pub fn bind(run_dir: &Path, file: &str, program: &str) -> Result<Self> {
        let path = run_dir.join(file);
        let name = path.display().to_string();
        ensure!(
            UnixStream::connect(&path).is_err(),
            "another {program} answers on {name}; stop it, or give this one its own --run-dir"
        );
        Self::replace(run_dir, path).map_err(|error| {
            anyhow!("cannot make {name}: {error}; give --run-dir a short path that you can write")
        })
    }

    pub async fn accept(&self) -> tokio::net::UnixStream {
        crate::accept(async || self.listener.accept().await).await.0
    }

    /// A daemon that was killed leaves its file behind.
    fn replace(run_dir: &Path, path: PathBuf) -> io::Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(run_dir)?;
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        // Linux makes the file with the socket's mode, so it is never open to others.
        let socket = UnixSocket::new_stream()?;
        let inode = File::from(socket.as_fd().try_clone_to_owned()?);
        inode.set_permissions(Permissions::from_mode(0o600))?;
        socket.bind(&path)?;
        let listener = socket.listen(BACKLOG)?;
        Ok(Self { listener, path })
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
