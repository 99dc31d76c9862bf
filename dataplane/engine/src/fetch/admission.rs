//! Bounds the memory that consumers' range reads hold in a loop, however many consumers there are.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

const BUDGET_BYTES: usize = 64 << 20;
/// A read holds at least a block of a file, and at most a channel's window.
const LEAST_BYTES: usize = 256 << 10;
const MOST_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Admission {
    spent: Arc<AtomicUsize>,
}

/// A share of the budget, until it is dropped.
pub(super) struct Permit {
    spent: Arc<AtomicUsize>,
    bytes: usize,
}

impl Admission {
    /// A read that `may_wait` for bytes to be copied here gets only half of the budget, so such reads starve no others.
    pub fn admit(&self, len: usize, may_wait: bool) -> Option<Permit> {
        let bytes = len.clamp(LEAST_BYTES, MOST_BYTES);
        (self.spent.load(Relaxed) + bytes <= BUDGET_BYTES >> usize::from(may_wait)).then(|| {
            self.spent.fetch_add(bytes, Relaxed);
            Permit { spent: self.spent.clone(), bytes }
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.spent.fetch_sub(self.bytes, Relaxed);
    }
}
