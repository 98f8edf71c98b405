//! Whether the run directory will do, and whether a daemon is using it.

use std::io::ErrorKind;
use std::os::unix::net::SocketAddr;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use holdfast_api::{Client, ClientError, Reply, Request, SOCKET_NAME};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, faccessat};

use super::Report;

const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

pub enum RunningDaemon {
    None,
    Found {
        ports: Vec<String>,
    },
    /// The socket is closed to this user, or gives no answer.
    Unknown,
}

impl RunningDaemon {
    pub fn has_port(&self, name: &str) -> bool {
        matches!(self, Self::Found { ports } if ports.iter().any(|port| port == name))
    }

    fn of(run_dir: &Path) -> Self {
        let replies = Client::connect(run_dir).and_then(|mut it| it.collect(&Request::Status));
        match replies.map(|mut replies| replies.pop()) {
            Ok(Some(Reply::Status(status))) => Self::Found {
                ports: status.ports,
            },
            Err(ClientError::Connect { cause, .. })
                if cause.kind() != ErrorKind::PermissionDenied =>
            {
                Self::None
            }
            _ => Self::Unknown,
        }
    }
}

pub fn check(run_dir: &Path, report: &mut Report) -> RunningDaemon {
    let name = run_dir.display();
    if SocketAddr::from_pathname(run_dir.join(SOCKET_NAME)).is_err() {
        report.error(format_args!(
            "run-dir {name} is too long for a socket's path; choose a shorter one"
        ));
    }
    // The daemon makes the directories that are missing.
    let nearest = run_dir.ancestors().find(|path| path.exists());
    let nearest = nearest.unwrap_or(Path::new("."));
    let (access, shown) = (AccessFlags::W_OK | AccessFlags::X_OK, nearest.display());
    match faccessat(AT_FDCWD, nearest, access, AtFlags::AT_EACCESS) {
        _ if !nearest.is_dir() => report.error(format_args!(
            "run-dir {name}: {shown} is no directory; remove it, or choose another run-dir"
        )),
        Ok(()) => {}
        Err(error) => report.for_this_user(format_args!(
            "run-dir {name}: cannot write in {shown}: {}; make it writable for the daemon's user, \
             or choose another run-dir",
            Errno::desc(error)
        )),
    }

    let (run_dir, (answer, answered)) = (run_dir.to_owned(), mpsc::channel());
    // If the thread cannot start, the channel closes.
    let _ = thread::Builder::new().spawn(move || drop(answer.send(RunningDaemon::of(&run_dir))));
    answered
        .recv_timeout(STATUS_TIMEOUT)
        .unwrap_or(RunningDaemon::Unknown)
}
