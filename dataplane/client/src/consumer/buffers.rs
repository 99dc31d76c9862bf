//! Buffers that consumers borrow while they have records to hand out, so that an idle one holds none.

use std::sync::{Mutex, MutexGuard, PoisonError};

const MAX_BUFFERS: usize = 512;
const MAX_BYTES: usize = 16 << 20;

/// The spare buffers, last used last, and their capacity.
static SPARE: Mutex<(Vec<Vec<u8>>, usize)> = Mutex::new((Vec::new(), 0));

fn spare() -> MutexGuard<'static, (Vec<Vec<u8>>, usize)> {
    SPARE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// It has any length, and old content.
pub(super) fn take() -> Vec<u8> {
    let (buffers, bytes) = &mut *spare();
    let buffer = buffers.pop().unwrap_or_default();
    *bytes -= buffer.capacity();
    buffer
}

pub(super) fn give_back(buffer: Vec<u8>) {
    let (buffers, bytes) = &mut *spare();
    if buffers.len() < MAX_BUFFERS && *bytes + buffer.capacity() <= MAX_BYTES {
        *bytes += buffer.capacity();
        buffers.push(buffer);
    }
}
