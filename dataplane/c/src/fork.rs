//! Notices a fork. The child has the parent's handles and shared memory, but not the thread that serves them.

use std::sync::{
    Once,
    atomic::{AtomicBool, Ordering::Relaxed},
};

static IS_CHILD: AtomicBool = AtomicBool::new(false);

extern "C" fn note_fork() {
    IS_CHILD.store(true, Relaxed);
}

pub(crate) fn watch() {
    static WATCHING: Once = Once::new();
    // SAFETY: the handler only stores to an atomic, which a child may do, and the library is never unloaded.
    WATCHING.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(note_fork)) });
}

pub(crate) fn is_child() -> bool {
    IS_CHILD.load(Relaxed)
}
