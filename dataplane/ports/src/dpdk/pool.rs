//! The mbuf pool that all `dpdk` ports share.

use std::ffi::CString;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use holdfast_dpdk_sys as ffi;

use super::{CONTROL, check};
use crate::PortError;

/// The mbufs that each worker keeps to itself. DPDK lets a cache grow to half as much again.
pub(super) const CACHE_SIZE: usize = 512;

pub(super) struct Pool(*mut ffi::rte_mempool);

// SAFETY: a pool of the default kind may be used from any number of threads.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// `room` is the longest frame, and `dma` says whether a device will address the buffers itself.
    pub fn new(count: usize, room: u16, dma: bool) -> Result<Arc<Self>, PortError> {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let name = format!("holdfast{}", CREATED.fetch_add(1, Ordering::Relaxed));
        let name = CString::new(name).expect("the name has no NUL");
        let mut pool = std::ptr::null_mut();
        let mbufs = u32::try_from(count).unwrap_or(u32::MAX);
        // SAFETY: EAL has started, and the pointers are to live values.
        match check(unsafe {
            ffi::hf_pool_create(
                name.as_ptr(),
                mbufs,
                CACHE_SIZE as u32,
                room,
                dma,
                &mut pool,
            )
        }) {
            Ok(_) => Ok(Arc::new(Self(pool))),
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Err(PortError::Eal {
                cause: "it has no mempool driver".into(),
                remedy: "install it (Debian: librte-mempool-ring*)",
            }),
            Err(_) => Err(PortError::Eal {
                cause: format!(
                    "no memory for {count} buffers ({} MiB)",
                    megabytes(count, room)
                ),
                remedy: "raise -m in the EAL arguments, or reserve more hugepages with 'sysctl vm.nr_hugepages'",
            }),
        }
    }

    #[inline]
    pub fn as_ptr(&self) -> *mut ffi::rte_mempool {
        self.0
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let _control = CONTROL.lock();
        // SAFETY: whatever holds an mbuf holds a reference to the pool too.
        unsafe { ffi::hf_pool_free(self.0) };
    }
}

/// About how much memory a pool takes.
pub(super) fn megabytes(count: usize, room: u16) -> usize {
    const HEADERS_AND_HEADROOM: usize = 384;
    (count * (usize::from(room) + HEADERS_AND_HEADROOM)).div_ceil(1 << 20)
}
