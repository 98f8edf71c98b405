//! The call that has no safe wrapper.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::{Interest, unix::AsyncFd};

/// Tells when a non-blocking descriptor has something to read.
pub fn watch(descriptor: &impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let copy = descriptor.as_fd().try_clone_to_owned()?;
    // SAFETY: the `AsyncFd` owns the copy, which so stays open and the same for its whole life.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE | Interest::ERROR) }?)
}
