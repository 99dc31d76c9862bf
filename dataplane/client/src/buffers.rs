//! Buffers that consumers take while they read bytes or have records to hand out, so that an idle one holds none.

use std::{
    cell::Cell,
    sync::{Mutex, MutexGuard, PoisonError},
};

const MAX_BUFFERS: usize = 512;
const MAX_BYTES: usize = 16 << 20;
const MAX_OWN_BYTES: usize = 1 << 20;

/// The spare buffers, last used last, and their capacity.
static SPARE: Mutex<(Vec<Vec<u8>>, usize)> = Mutex::new((Vec::new(), 0));

thread_local! {
    /// The last that the thread used, which is still in its processor's cache.
    static OWN: Cell<Option<Vec<u8>>> = const { Cell::new(None) };
}

fn spare() -> MutexGuard<'static, (Vec<Vec<u8>>, usize)> {
    SPARE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// It has any length, and old content.
pub(crate) fn take() -> Vec<u8> {
    if let Some(own) = OWN.take() {
        return own;
    }
    let (buffers, bytes) = &mut *spare();
    let buffer = buffers.pop().unwrap_or_default();
    *bytes -= buffer.capacity();
    buffer
}

pub(crate) fn give_back(buffer: Vec<u8>) {
    let surplus = if buffer.capacity() <= MAX_OWN_BYTES { OWN.replace(Some(buffer)) } else { Some(buffer) };
    let Some(buffer) = surplus else { return };
    let (buffers, bytes) = &mut *spare();
    if buffers.len() < MAX_BUFFERS && *bytes + buffer.capacity() <= MAX_BYTES {
        *bytes += buffer.capacity();
        buffers.push(buffer);
    }
}
