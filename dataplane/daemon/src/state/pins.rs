//! The file that keeps the pins for the next process. The workers write it through a mapping.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use holdfast_fib::Pins;
use tracing::warn;

use super::Loaded;
use super::file::remove_if_there;
use crate::config::Config;

const NAME: &str = "holdfastd.pins";

/// Fails only for want of address space: pins that cannot have their file do without.
pub fn open(config: &Config, state: &Loaded) -> io::Result<Pins> {
    let (path, room) = (config.run_dir.join(NAME), config.pins);
    let shown = path.display();
    // Pins mean nothing without the tables that they belong to.
    if matches!(state, Loaded::State(_)) && path.exists() {
        match map(&path, room) {
            Ok(pins) => return Ok(pins),
            Err(error) => warn!("starting without pins, as {shown} cannot be used: {error}"),
        }
    }
    let is_wanted = config.keep_state && !config.ports.is_empty();
    let made =
        remove_if_there(&path).and_then(|()| is_wanted.then(|| map(&path, room)).transpose());
    match made {
        Ok(Some(pins)) => return Ok(pins),
        Ok(None) => {}
        Err(error) => warn!("cannot keep the pins in {shown}: {error}; a restart would lose them"),
    }
    Pins::new(room, None)
}

fn map(path: &Path, room: u32) -> io::Result<Pins> {
    let mut options = OpenOptions::new();
    // It lists the clients' addresses.
    options.read(true).write(true).create(true).mode(0o600);
    let file = options.custom_flags(nix::libc::O_NOFOLLOW).open(path)?;
    Pins::new(room, Some(&file))
}
