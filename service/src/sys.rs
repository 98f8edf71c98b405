//! The calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nix::errno::Errno;
use rustix::thread::{self, CapabilitySet, CapabilitySets};

/// Runs no exit handler, since one might wait for the thread that is at fault.
pub(crate) fn exit_at_once(status: c_int) -> ! {
    // SAFETY: it takes no pointer and does not return.
    unsafe { libc::_exit(status) }
}

/// Leaves the calling thread these capabilities and no way to others. It must hold them all.
/// This makes only system calls, so a signal handler may use it.
pub(crate) fn confine_this_thread(kept: CapabilitySet) {
    let all = (0..64).map(|number| CapabilitySet::from_bits_retain(1 << number));
    for capability in all.filter(|&it| !kept.contains(it)) {
        // This fails without CAP_SETPCAP, and past the last capability that Linux knows.
        let _ = thread::remove_capability_from_bounding_set(capability);
    }
    let sets = CapabilitySets {
        effective: kept,
        permitted: kept,
        inheritable: CapabilitySet::empty(),
    };
    // The caller reads in /proc whether these took effect.
    let _ = thread::set_capabilities(None, sets);
    let _ = thread::set_no_new_privs(true);
}

/// Has a thread of this process run [`confine_this_thread`] soon. No thread can do it for another.
pub(crate) fn confine_thread(thread: libc::pid_t, kept: CapabilitySet) -> io::Result<()> {
    static KEPT: AtomicU64 = AtomicU64::new(0);
    extern "C" fn handler(_: c_int) {
        let errno = Errno::last_raw();
        confine_this_thread(CapabilitySet::from_bits_retain(KEPT.load(SeqCst)));
        Errno::set_raw(errno);
    }
    KEPT.store(kept.bits(), SeqCst);
    let signal = libc::SIGRTMIN();
    // SAFETY: zeros make a valid `sigaction`, which is only read. The handler makes nothing but
    // system calls, and restores `errno`.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as extern "C" fn(c_int) as usize;
        action.sa_flags = libc::SA_RESTART;
        Errno::result(libc::sigaction(signal, &action, std::ptr::null_mut()))?;
        let sent = libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, signal);
        Ok(Errno::result(sent).map(drop)?)
    }
}
