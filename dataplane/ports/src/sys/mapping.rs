//! An owned memory mapping.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

pub(crate) struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: a mapping belongs to no thread, and gives out only a raw pointer.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Zeroed memory, in huge pages if Linux has some to spare.
    pub fn anonymous(len: usize) -> io::Result<Self> {
        let mapping = Self::map(len, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)?;
        // SAFETY: the range is ours, and the advice does not change its content.
        unsafe { libc::madvise(mapping.start.cast(), len, libc::MADV_HUGEPAGE) };
        Ok(mapping)
    }

    pub fn shared(fd: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<Self> {
        Self::map(
            len,
            libc::MAP_SHARED | libc::MAP_POPULATE,
            fd.as_raw_fd(),
            offset,
        )
    }

    fn map(len: usize, flags: i32, fd: RawFd, offset: u64) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: Linux picks the address, so no existing memory is replaced.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, fd, offset as _) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            start: start.cast(),
            len,
        })
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start
    }

    pub fn len(&self) -> usize {
        self.len
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range came from `mmap`, and pointers into it do not outlive `self`.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
