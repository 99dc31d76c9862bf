//! A file that stays open between appends, and that a loop may drop.

use super::pool::Pool;
use crate::Device;
use std::{
    fs::File,
    sync::{LazyLock, Mutex, PoisonError},
    task::Waker,
};

const THREADS: usize = 4;

/// A shard has one file open at a time, and opens the next only when its storage answers, which bounds the queue.
static CLOSER: LazyLock<Mutex<Pool<File, ()>>> =
    LazyLock::new(|| Mutex::new(Pool::new(THREADS, Waker::noop().clone(), drop)));

/// To close a file on a network file system waits for the server, so another thread does that.
#[derive(Debug, Default)]
pub(crate) struct KeptFile {
    file: Option<File>,
    may_block: bool,
}

impl KeptFile {
    pub fn new(file: Option<File>, device: Option<Device>) -> Self {
        Self { file, may_block: device.is_none() }
    }

    pub fn into_file(mut self) -> Option<File> {
        self.file.take()
    }
}

impl Drop for KeptFile {
    fn drop(&mut self) {
        if let Some(file) = self.file.take().filter(|_| self.may_block) {
            let mut closer = CLOSER.lock().unwrap_or_else(PoisonError::into_inner);
            while closer.pop().is_some() {}
            closer.push(file);
        }
    }
}
