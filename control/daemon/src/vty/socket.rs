//! The file `zebra.vty`, open to the daemon's user and to FRR's group for vtysh.

use std::io::{self, ErrorKind};
use std::os::unix::fs::lchown;
use std::path::Path;

use anyhow::{Context, Result, bail};
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use nix::unistd::Group;
use tracing::{info, warn};

use crate::arguments::Arguments;
use crate::socket_file::SocketFile;

const FRR_RUN_DIR: &str = "/run/frr";
const FILE: &str = "zebra.vty";
const GROUP: &str = "frrvty";

/// Only a directory that was asked for has to work.
pub async fn open_socket(arguments: &Arguments) -> Result<Option<SocketFile>> {
    let default = Path::new(FRR_RUN_DIR);
    match &arguments.vty_socket {
        Some(dir) => bind(dir).await.map(Some),
        // Such a RIB may be running beside a zebra that is yet to start.
        None if arguments.no_kernel || !default.is_dir() => Ok(None),
        None => {
            let report = |error| info!("vtysh will not reach this daemon: {error:#}");
            Ok(bind(default).await.map_err(report).ok())
        }
    }
}

async fn bind(dir: &Path) -> Result<SocketFile> {
    let path = dir.join(FILE);
    let name = path.display();
    let socket = match SocketFile::bind(&path).await {
        Err(error) if error.kind() == ErrorKind::AddrInUse => bail!(
            "zebra or another RIB answers on {name}; stop it, or give this one its own \
             --vty_socket"
        ),
        bound => bound.with_context(|| {
            format!("cannot make {name}; give --vty_socket a directory that you can write")
        })?,
    };
    if let Err(error) = open_to_group(&path) {
        warn!("the group {GROUP} cannot use {name}: {error}; that takes CAP_CHOWN");
    }
    Ok(socket)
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
