//! The thread that runs the connections, and what a forked child must leave alone because it lacks that thread.

use crate::errors::raise;
use pyo3::prelude::*;
use std::{
    io,
    ops::Deref,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};
use tokio::runtime::{Builder, Runtime};

static RUNTIME: OnceLock<io::Result<Runtime>> = OnceLock::new();
/// The runtime belongs to a parent of this process.
static IS_CHILD: AtomicBool = AtomicBool::new(false);

/// Called in the child after each fork.
#[pyfunction]
pub fn note_fork() {
    IS_CHILD.store(RUNTIME.get().is_some(), Relaxed);
}

/// It is started when first needed, so a process may fork until then.
pub fn runtime() -> PyResult<&'static Runtime> {
    if IS_CHILD.load(Relaxed) {
        let text = "this process was forked from one that had used Tailcast; fork before the first use, or start \
                    processes with the method \"spawn\"";
        return Err(raise("AfterForkError", text));
    }
    let start =
        || Builder::new_multi_thread().worker_threads(1).thread_name("tailcast-client").enable_all().build();
    let runtime = RUNTIME.get_or_init(start).as_ref();
    runtime.map_err(|error| raise("UnavailableError", format!("cannot start the client's thread: {error}")))
}

/// A value that a forked child never drops. That would give back the parent's pins in shared memory, or wait for a lock
/// whose holder is gone.
pub struct ParentOnly<T>(Option<T>);

impl<T> ParentOnly<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T> Deref for ParentOnly<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only the drop takes it")
    }
}

impl<T> Drop for ParentOnly<T> {
    fn drop(&mut self) {
        if IS_CHILD.load(Relaxed) {
            std::mem::forget(self.0.take());
        }
    }
}
