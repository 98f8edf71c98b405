//! The system calls that both port kinds need.

pub(crate) mod bpf;
pub(crate) mod interface;
pub(crate) mod mapping;

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

/// Turns C's -1 into the error that `errno` holds.
pub(crate) fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

pub(crate) fn socket(domain: c_int, kind: c_int) -> io::Result<OwnedFd> {
    // SAFETY: no pointer is passed, and nobody else owns the new descriptor.
    unsafe {
        let fd = check(libc::socket(domain, kind | libc::SOCK_CLOEXEC, 0))?;
        Ok(OwnedFd::from_raw_fd(fd))
    }
}

pub(crate) fn set_option<T>(fd: impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (fd, value) = (fd.as_fd().as_raw_fd(), std::ptr::from_ref(value).cast());
    // SAFETY: the kernel reads no more than the size given.
    check(unsafe { libc::setsockopt(fd, level, name, value, size_of::<T>() as _) }).map(drop)
}

/// # Safety
/// Every bit pattern must be a valid `T`.
pub(crate) unsafe fn option<T>(fd: impl AsFd, level: c_int, name: c_int) -> io::Result<T> {
    let fd = fd.as_fd().as_raw_fd();
    let mut len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes no more than `len` bytes, and any bytes make a valid `T`.
    unsafe {
        let mut value: T = std::mem::zeroed();
        check(libc::getsockopt(
            fd,
            level,
            name,
            (&raw mut value).cast(),
            &mut len,
        ))?;
        Ok(value)
    }
}

/// Repeats `attempt` for a while if it fails with `EBUSY`: Linux frees the queues and programs of
/// a dead process some time after it has gone.
pub(crate) fn retry_while_busy<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + Duration::from_secs(3);
    loop {
        match attempt() {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}
