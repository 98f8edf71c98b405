//! Passing buffers to another thread, which may be asleep.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtrb::{Consumer, Producer, RingBuffer};
use rustix::net::sockopt::socket_error;

/// The buffers that a hand-off to a transmit queue can hold.
pub(crate) const HANDOFF_CAPACITY: usize = 1024;

/// Wakes one thread, at the price of a system call only if it sleeps.
pub(crate) struct Waker {
    asleep: CachePadded<AtomicBool>,
    event: EventFd,
}

impl Waker {
    pub fn new() -> io::Result<Arc<Self>> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Arc::new(Self {
            asleep: CachePadded::default(),
            event,
        }))
    }

    /// Call this after publishing the work.
    pub fn wake(&self) {
        // With the fence in `sleep`: either we see the sleeper, or it sees the work.
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // A write fails only when the event is already set.
            let _ = self.event.write(1);
        }
    }
}

/// The sleeping side of a [`Waker`], with the other descriptors that end its sleep.
pub(crate) struct Sleeper {
    waker: Arc<Waker>,
    /// The waker comes first.
    watched: Vec<libc::pollfd>,
    /// Whether some descriptors did not fit.
    pub overflowed: bool,
}

impl Sleeper {
    /// It can watch `capacity` descriptors.
    pub fn new(waker: Arc<Waker>, capacity: usize) -> Self {
        let mut sleeper = Self {
            waker,
            watched: Vec::with_capacity(capacity + 1),
            overflowed: false,
        };
        sleeper.watch(std::iter::empty());
        sleeper
    }

    /// Replaces the descriptors, without allocating.
    pub fn watch(&mut self, descriptors: impl Iterator<Item = RawFd>) {
        self.watched.clear();
        self.overflowed = false;
        for fd in std::iter::once(self.waker.event.as_raw_fd()).chain(descriptors) {
            if self.watched.len() == self.watched.capacity() {
                self.overflowed = true;
                return;
            }
            self.watched.push(libc::pollfd {
                fd,
                events: libc::POLLIN,
                revents: 0,
            });
        }
    }

    /// Sleeps for at most `limit`, unless `has_work` finds some that came before the waker was on.
    pub fn sleep(&mut self, limit: Duration, has_work: impl FnOnce() -> bool) {
        self.waker.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        if !has_work() {
            self.poll(limit);
        }
        self.waker.asleep.store(false, Ordering::Relaxed);
    }

    fn poll(&mut self, limit: Duration) {
        let limit = libc::timespec {
            tv_sec: limit.as_secs() as _,
            tv_nsec: limit.subsec_nanos() as _,
        };
        loop {
            let (watched, count) = (self.watched.as_mut_ptr(), self.watched.len() as _);
            // SAFETY: the pointers are to live values, and the count is the vector's.
            let ready = unsafe { libc::ppoll(watched, count, &limit, std::ptr::null()) };
            if ready <= 0
                || self
                    .watched
                    .iter()
                    .any(|entry| entry.revents & libc::POLLIN != 0)
            {
                break;
            }
            // A descriptor in error would end every sleep at once. If the error will not go away,
            // make the descriptor negative, which Linux skips.
            for entry in self.watched.iter_mut().filter(|entry| entry.revents != 0) {
                if !clear_error(entry.fd) {
                    entry.fd = !entry.fd;
                }
            }
        }
        for entry in self.watched.iter_mut().filter(|entry| entry.fd < 0) {
            entry.fd = !entry.fd;
        }
        if self.watched[0].revents != 0 {
            let _ = self.waker.event.read();
        }
    }
}

/// Takes a socket's pending error, as a link that went down leaves, and says whether it had one.
fn clear_error(fd: RawFd) -> bool {
    // SAFETY: the queue that the descriptor came from keeps it open.
    socket_error(unsafe { BorrowedFd::borrow_raw(fd) }).is_ok_and(|pending| pending.is_err())
}

/// The sending end of a bounded queue between two threads.
pub(crate) struct Handoff<T> {
    ring: Producer<T>,
    waker: Arc<Waker>,
}

impl<T: Copy> Handoff<T> {
    pub fn new(waker: &Arc<Waker>, capacity: usize) -> (Self, Consumer<T>) {
        let (ring, inbox) = RingBuffer::new(capacity);
        (
            Self {
                ring,
                waker: waker.clone(),
            },
            inbox,
        )
    }

    /// Passes on as many as fit, and returns the rest.
    pub fn push<'a>(&mut self, buffers: &'a [T]) -> &'a [T] {
        let (_, rest) = self.ring.push_partial_slice(buffers);
        self.waker.wake();
        rest
    }
}
