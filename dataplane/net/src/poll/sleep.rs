//! Putting an idle loop to sleep without losing a wake-up.
//!
//! The loop calls `prepare`, runs one more turn, and sleeps only if that found nothing. Whoever leaves it work calls
//! `wake` afterwards. Both sides fence between their store and their load, so one of them sees the other.

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering, fence},
    },
    task::Wake,
    time::Duration,
};

/// One loop's alarm. Turn it into a [`std::task::Waker`] for others to hold.
pub struct Sleeper {
    is_drowsy: AtomicBool,
    event: OwnedFd,
}

impl Sleeper {
    pub fn new() -> io::Result<Arc<Self>> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Arc::new(Self { is_drowsy: AtomicBool::new(false), event }))
    }

    pub(crate) fn prepare(&self) {
        self.is_drowsy.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub(crate) fn cancel(&self) {
        self.is_drowsy.store(false, Ordering::Relaxed);
    }

    /// Sleeps until woken, until a doorbell is readable, or for `timeout`.
    pub(crate) fn sleep(&self, doorbells: [Option<BorrowedFd<'_>>; 2], timeout: Duration) {
        let event = self.event.as_fd();
        let mut fds = [Some(event), doorbells[0], doorbells[1]]
            .map(|fd| PollFd::from_borrowed_fd(fd.unwrap_or(event), PollFlags::IN));
        // An interrupted or failed poll is an early wake-up.
        let _ = poll(&mut fds, Timespec::try_from(timeout).ok().as_ref());
        if !fds[0].revents().is_empty() {
            let _ = rustix::io::read(event, &mut [0; 8]);
        }
        // A packet socket whose link went down stays in error, and so never sleeps, until that is read.
        for fd in fds.iter().filter(|fd| fd.revents().contains(PollFlags::ERR)) {
            let _ = rustix::net::sockopt::socket_error(fd);
        }
    }
}

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        fence(Ordering::SeqCst);
        if self.is_drowsy.load(Ordering::Relaxed) && self.is_drowsy.swap(false, Ordering::Relaxed) {
            // It fails only if the counter is full, and then the loop wakes anyway.
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }
}
