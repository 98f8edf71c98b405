//! The calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_ulong};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nix::errno::Errno;

/// Runs no exit handler, since one might wait for the thread that is at fault.
pub(crate) fn exit_at_once(status: c_int) -> ! {
    // SAFETY: it takes no pointer and does not return.
    unsafe { libc::_exit(status) }
}

/// Leaves the calling thread these capabilities and no way to others. It must hold them all.
/// This makes only system calls, so a signal handler may use it.
pub(crate) fn confine_this_thread(kept: u64) {
    const VERSION_3: u32 = 0x2008_0522;
    let prctl = |option, value: c_ulong| {
        const UNUSED: c_ulong = 0;
        // SAFETY: both options below take only numbers.
        unsafe { libc::prctl(option, value, UNUSED, UNUSED, UNUSED) }
    };
    // This fails without CAP_SETPCAP, and past the last capability that Linux knows.
    for capability in (0..64).filter(|capability| kept >> capability & 1 == 0) {
        prctl(libc::PR_CAPBSET_DROP, capability);
    }
    let (mut header, low, high) = ([VERSION_3, 0], kept as u32, (kept >> 32) as u32);
    let effective_permitted_inheritable = [[low, low, 0], [high, high, 0]];
    let sets = effective_permitted_inheritable.as_ptr();
    // SAFETY: version 3 takes a header of two words, and reads two records of three.
    unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets) };
    prctl(libc::PR_SET_NO_NEW_PRIVS, 1);
}

/// Has a thread of this process run [`confine_this_thread`] soon. No thread can do it for another.
pub(crate) fn confine_thread(thread: libc::pid_t, kept: u64) -> io::Result<()> {
    static KEPT: AtomicU64 = AtomicU64::new(0);
    extern "C" fn handler(_: c_int) {
        let errno = Errno::last_raw();
        confine_this_thread(KEPT.load(SeqCst));
        Errno::set_raw(errno);
    }
    KEPT.store(kept, SeqCst);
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
