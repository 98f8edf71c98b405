//! The listening socket, which only FRR's user may open.

use std::os::unix::fs::lchown;
use std::path::Path;

use nix::unistd::User;
use tracing::{error, info, warn};

use crate::arguments::Arguments;
use crate::socket_file::SocketFile;

const DEFAULT_PATH: &str = "/run/frr/zserv.api";
const USER: &str = "frr";

/// A failure is only logged, since the RIB is of use without routing daemons.
pub async fn open_socket(arguments: &Arguments) -> Option<SocketFile> {
    let path = match &arguments.socket {
        Some(path) => path.as_path(),
        // `--no-kernel` is for running beside a zebra, which may start later.
        None if arguments.no_zapi || arguments.no_kernel => return None,
        None => Path::new(DEFAULT_PATH),
    };
    let (bound, name) = (SocketFile::bind(path).await, path.display());
    match &bound {
        Ok(_) => {
            give_to_user(path);
            info!("routing daemons can connect at {name}");
        }
        Err(cause) if arguments.socket.is_some() => {
            error!("routing daemons cannot connect at {name}: {cause}; give -z another path");
        }
        Err(cause) => info!("not serving routing daemons at {name}: {cause}"),
    }
    bound.ok()
}

fn give_to_user(path: &Path) {
    if let Ok(Some(user)) = User::from_name(USER)
        && let Err(error) = lchown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
    {
        let name = path.display();
        warn!("cannot give {name} to the user {USER}, whose daemons cannot connect: {error}");
    }
}
