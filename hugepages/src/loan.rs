//! Values that are used where they lie, under a [pin](crate::pin).

use crate::{
    Found, Key, Slab, SlotRun, View, Writable,
    pin::{self, PINS_PER_PAGE},
};
use std::{
    ops::{Deref, Range},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

/// A pin is free with no holder. Its last holder is the page itself, so that it is cleared before it is taken again.
const FIRST_HOLDERS: u32 = 2;

struct Page {
    memory: Writable,
    holders: [AtomicU32; PINS_PER_PAGE],
    _registration: Box<dyn Send + Sync>,
}

/// The reading side of one page of pins.
#[derive(Clone)]
pub struct Pins(Arc<Page>);

impl Pins {
    /// The writer of every slab that is lent by it must heed `memory` for as long as `registration` lives.
    pub fn new(memory: Writable, registration: impl Send + Sync + 'static) -> Self {
        Self(Arc::new(Page { memory, holders: Default::default(), _registration: Box::new(registration) }))
    }

    pub fn are_all_taken(&self) -> bool {
        self.0.holders.iter().all(|holders| holders.load(Ordering::Relaxed) > 0)
    }

    /// Lends as much as it can of the bytes `within` the values of `run`, from the first of them on. `key_of` gives
    /// the key that each place in the run must hold, and `each` gets the lent values' lengths and checksums. `None` if
    /// there is no such byte, or no pin is free.
    pub fn lend(
        &self,
        (slab, view): (&Slab, &View),
        run: SlotRun,
        within: Range<usize>,
        key_of: impl Fn(u32) -> Key,
        each: impl FnMut(Found),
    ) -> Option<Loan> {
        let (_, value) = slab.locate(run.first).filter(|_| slab.is_contiguous())?;
        let take = |holders: &AtomicU32| {
            holders.compare_exchange(0, FIRST_HOLDERS, Ordering::Acquire, Ordering::Relaxed).is_ok()
        };
        let index = self.0.holders.iter().position(take)?;
        let mut loan = Loan { view: view.clone(), range: 0..0, page: self.0.clone(), index };
        let held = pin::pin((&self.0.memory, index), (slab, view), run, key_of, each);
        loan.range = value + within.start..value + within.end.min(held);
        (!loan.range.is_empty()).then_some(loan)
    }
}

/// Bytes of a slab that stay as they are until this and its clones are dropped.
pub struct Loan {
    view: View,
    range: Range<usize>,
    page: Arc<Page>,
    index: usize,
}

impl Loan {
    /// The whole region that the bytes lie in.
    pub fn region(&self) -> &View {
        &self.view
    }

    /// Whether one is a clone of the other.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.page, &other.page) && self.index == other.index
    }
}

impl Deref for Loan {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes were published before they were pinned. The writer only appends to a value, and gives
        // its slot no other while the pin is set, which it is until the last clone is dropped.
        unsafe { self.view.borrow(self.range.start, self.range.len()) }
    }
}

impl Clone for Loan {
    fn clone(&self) -> Self {
        self.page.holders[self.index].fetch_add(1, Ordering::Relaxed);
        Self {
            view: self.view.clone(),
            range: self.range.clone(),
            page: self.page.clone(),
            index: self.index,
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let holders = &self.page.holders[self.index];
        if holders.fetch_sub(1, Ordering::AcqRel) == FIRST_HOLDERS {
            pin::unpin(&self.page.memory, self.index);
            holders.store(0, Ordering::Release);
        }
    }
}
