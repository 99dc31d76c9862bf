//! A stream's cache as all loops and the control plane share it.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    task::Waker,
};
use tailcast_cache::{CacheReader, Lender};
use tailcast_proto::StreamId;

/// Loops in one node.
pub const MAX_LOOPS: usize = 64;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tells one loop of the streams whose heads have moved while it held watches of them.
pub(crate) struct Watcher {
    moved: Mutex<Vec<StreamId>>,
    has_any: AtomicBool,
    waker: Waker,
}

impl Watcher {
    pub fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self { moved: Mutex::default(), has_any: false.into(), waker })
    }

    /// Moves them to `out`, which is empty.
    pub fn take(&self, out: &mut Vec<StreamId>) {
        if self.has_any.load(SeqCst) {
            self.has_any.store(false, SeqCst);
            std::mem::swap(out, &mut lock(&self.moved));
        }
    }
}

/// A stream's cache, and who is waiting for it to change.
pub struct SharedCache {
    pub reader: CacheReader,
    pub lender: Arc<Lender>,
    pub incarnation: u64,
    /// The id by which this node serves this incarnation.
    pub alias: StreamId,
    /// Consumers that map the cache. While there are none, loops skip the system calls that wake them.
    pub mappings: AtomicUsize,
    watchers: Mutex<Vec<Arc<Watcher>>>,
}

impl SharedCache {
    /// `instance` is the node's.
    pub fn new(lender: Arc<Lender>, instance: u64, incarnation: u64) -> Self {
        let reader = lender.reader().clone();
        let alias = reader.layout().stream.alias(instance, incarnation);
        Self { reader, lender, incarnation, alias, mappings: AtomicUsize::new(0), watchers: Mutex::default() }
    }

    pub(crate) fn is_mapped(&self) -> bool {
        self.mappings.load(SeqCst) > 0
    }

    /// Has the watcher told, once, when a head next moves. Call it before reading the heads.
    pub(crate) fn watch(&self, watcher: &Arc<Watcher>) {
        let mut watchers = lock(&self.watchers);
        if !watchers.iter().any(|known| Arc::ptr_eq(known, watcher)) {
            watchers.push(watcher.clone());
        }
    }

    /// Call it after a head has moved.
    pub(crate) fn notify_watchers(&self) {
        for watcher in lock(&self.watchers).drain(..) {
            lock(&watcher.moved).push(self.reader.layout().stream);
            watcher.has_any.store(true, SeqCst);
            watcher.waker.wake_by_ref();
        }
    }
}
