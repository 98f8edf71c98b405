//! Cleans up after this program, even if it is killed.
//!
//! A shell leads the process group that all our children join, and reads a pipe that only we hold.
//! When the pipe closes, it kills the group and removes our files. `PR_SET_PDEATHSIG` would not
//! do: it follows the spawning thread, and FRR's change of user clears it.

use std::fs::Permissions;
use std::os::unix::{fs::PermissionsExt, process::CommandExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

/// The inner shell leaves the group, so that it is still there to remove the files.
const SCRIPT: &str = r#"read -r _; setsid sh -c 'kill -KILL "-$0"; rm -rf "$1"' $$ "$0"; exit"#;

struct Watchdog {
    shell: Child,
    scratch: PathBuf,
}

static WATCHDOG: LazyLock<Watchdog> = LazyLock::new(|| {
    let scratch = readable_dir(&std::env::temp_dir(), "holdfast").keep();
    let shell = Command::new("sh")
        .args(["-c", SCRIPT])
        .arg(&scratch)
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .expect("cannot start the watchdog's shell");
    Watchdog { shell, scratch }
});

/// Must first be called outside any [`Netns`](crate::Netns), or the shell would keep that alive.
pub(crate) fn process_group() -> i32 {
    WATCHDOG.shell.id() as i32
}

/// A directory that goes when it is dropped or the program ends.
pub fn scratch_dir() -> TempDir {
    readable_dir(&WATCHDOG.scratch, "dir")
}

/// Readable by all, because some children give up root.
fn readable_dir(parent: &Path, prefix: &str) -> TempDir {
    let dir = TempDir::with_prefix_in(format!("{prefix}-"), parent)
        .unwrap_or_else(|error| panic!("cannot write to {}: {error}", parent.display()));
    std::fs::set_permissions(&dir, Permissions::from_mode(0o755)).expect("chmod of our own file");
    dir
}
