//! A process's budget of cache memory, and its division among those who want more than there is.

use crate::{Backing, Region, SMALL_PAGE_BYTES, Writable};
use rustix::{
    fs::{FallocateFlags, fallocate},
    process::{Resource, getrlimit},
};
use std::{
    fs::File,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

/// An account that holds this much counts when the budget is divided.
pub const LARGE_BYTES: u64 = 512 << 10;
/// How long accounts are kept to their share after one has gone short.
const SHORTAGE: Duration = Duration::from_secs(1);
/// A quarter of the mappings that Linux allows a process by default.
const MAX_FILES: u64 = 16_384;
/// The budget for each page of pins, which can keep a quarter of that.
const BYTES_PER_PIN_PAGE: u64 = 8 << 20;
const LEAST_PIN_PAGES: u64 = 8;

/// The hugepages could not be had.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot take {pages} hugepages of {page_mib} MiB ({source}); reserve them with `tailcast host prepare`, lower the cache size, or end paused consumers that still map an earlier run's cache"
)]
pub struct PoolError {
    pages: u64,
    page_mib: u64,
    source: io::Error,
}

/// The unspent hugepages, which are held so that other processes cannot take them.
#[derive(Debug)]
struct Spare {
    file: File,
    bytes: u64,
}

impl Spare {
    fn resize(&mut self, bytes: u64) -> io::Result<()> {
        match bytes.checked_sub(self.bytes) {
            Some(more @ 1..) => rustix::io::retry_on_intr(|| {
                fallocate(&self.file, FallocateFlags::empty(), self.bytes, more)
            })?,
            _ => self.file.set_len(bytes)?,
        }
        self.bytes = bytes;
        Ok(())
    }
}

#[derive(Debug, Default)]
struct State {
    spare: Option<Spare>,
    used: u64,
    used_in_hugepages: u64,
    /// The accounts that hold [`LARGE_BYTES`] or more, and what they hold together.
    large_accounts: u64,
    used_by_large: u64,
    files: u64,
    pin_pages: u64,
    short_until: Option<Instant>,
}

impl State {
    fn is_short(&self, now: Instant) -> bool {
        self.short_until.is_some_and(|until| now < until)
    }

    /// An account that held `before` now holds `after`.
    fn book(&mut self, before: u64, after: u64) {
        let large = |bytes: u64| if bytes >= LARGE_BYTES { bytes } else { 0 };
        self.used = self.used + after - before;
        self.used_by_large = self.used_by_large + large(after) - large(before);
        self.large_accounts = self.large_accounts + large(after).min(1) - large(before).min(1);
    }
}

#[derive(Debug)]
pub struct Pool {
    backing: Backing,
    budget: u64,
    max_files: u64,
    state: Mutex<State>,
}

impl Pool {
    pub fn new(backing: Backing, bytes: u64) -> Result<Arc<Self>, PoolError> {
        let page = backing.page_bytes();
        let budget = bytes / page * page;
        let hold = || {
            let mut spare = Spare { file: backing.file(0)?, bytes: 0 };
            spare.resize(budget).map(|()| spare)
        };
        let spare = (backing != Backing::Ordinary).then(hold).transpose();
        let spare =
            spare.map_err(|source| PoolError { pages: budget / page, page_mib: page >> 20, source })?;
        let max_files = (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4).min(MAX_FILES);
        Ok(Arc::new(Self {
            backing,
            budget,
            max_files,
            state: Mutex::new(State { spare, ..State::default() }),
        }))
    }

    /// One whose memory no other process can map, for simulations and tests.
    pub fn private(budget: u64) -> Arc<Self> {
        Arc::new(Self { backing: Backing::Ordinary, budget, max_files: 0, state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn bytes(&self) -> u64 {
        self.budget
    }

    pub fn page_bytes(&self) -> u64 {
        self.backing.page_bytes()
    }

    pub fn free_bytes(&self) -> u64 {
        self.budget.saturating_sub(self.state().used)
    }

    /// Takes back the hugepages of regions that have been dropped, as far as readers have unmapped them. The kernel
    /// zeroes each, so call it now and then from a thread that may block.
    pub fn replenish(&self) {
        let take_page = || {
            let state = &mut *self.state();
            let wanted = self.budget.saturating_sub(state.used_in_hugepages);
            let spare = state.spare.as_mut().filter(|spare| spare.bytes < wanted)?;
            spare.resize(spare.bytes + self.page_bytes()).ok()
        };
        while take_page().is_some() {
            std::thread::yield_now();
        }
    }

    /// `None` once readers could pin a quarter of the budget.
    pub fn pin_permit(self: &Arc<Self>) -> Option<PinPermit> {
        let state = &mut *self.state();
        (state.pin_pages < (self.budget / BYTES_PER_PIN_PAGE).max(LEAST_PIN_PAGES)).then(|| {
            state.pin_pages += 1;
            PinPermit(self.clone())
        })
    }

    /// What each large account may hold if one more is to have as much.
    fn share(&self, state: &State) -> u64 {
        self.budget.saturating_sub(state.used - state.used_by_large) / (state.large_accounts + 1)
    }

    /// Hugepages if it is whole pages and they can be had. With too many files open it is private.
    fn allocate(&self, state: &mut State, bytes: u64) -> Option<Allocation> {
        let may_share = state.files < self.max_files;
        let huge = state.spare.as_mut().filter(|_| may_share && bytes.is_multiple_of(self.page_bytes()));
        let huge = huge.and_then(|spare| {
            spare.resize(spare.bytes.saturating_sub(bytes)).ok()?;
            Region::create(self.backing, bytes).ok()
        });
        let is_huge = huge.is_some();
        let region = huge.or_else(|| may_share.then(|| Region::create(Backing::Ordinary, bytes).ok())?);
        let memory = match &region {
            Some(region) => region.memory().clone(),
            None => Writable::private(bytes as usize).ok()?,
        };
        state.files += u64::from(region.is_some());
        state.used_in_hugepages += if is_huge { bytes } else { 0 };
        Some(Allocation { memory, region: region.map(Arc::new), is_huge })
    }
}

/// Counts one page of pins.
#[derive(Debug)]
pub struct PinPermit(Arc<Pool>);

impl Drop for PinPermit {
    fn drop(&mut self) {
        self.0.state().pin_pages -= 1;
    }
}

/// Zeroed memory, which goes back by [`Account::release`].
#[derive(Debug)]
pub struct Allocation {
    memory: Writable,
    region: Option<Arc<Region>>,
    is_huge: bool,
}

impl Allocation {
    pub fn memory(&self) -> &Writable {
        &self.memory
    }

    /// `None` if no other process can map it.
    pub fn region(&self) -> Option<&Arc<Region>> {
        self.region.as_ref()
    }

    pub fn bytes(&self) -> u64 {
        self.memory.bytes() as u64
    }
}

/// What one writer holds of a pool.
#[derive(Debug)]
pub struct Account {
    pool: Arc<Pool>,
    held: u64,
}

impl Account {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, held: 0 }
    }

    pub fn held(&self) -> u64 {
        self.held
    }

    pub fn page_bytes(&self) -> u64 {
        self.pool.page_bytes()
    }

    /// From `least` to `wanted` bytes, as far as the budget allows. If it allows none and the account has little, the
    /// others are told to give some back.
    pub fn take(&mut self, least: u64, wanted: u64, now: Instant) -> Option<Allocation> {
        let page = self.page_bytes();
        let bytes = {
            let state = &mut *self.pool.state();
            let share = self.pool.share(state);
            let free = self.pool.budget.saturating_sub(state.used);
            // Small regions would otherwise keep the last page from ever being used.
            let free = if free > page / 2 { free.next_multiple_of(page) } else { free };
            let bytes = wanted.min(free).min(if state.is_short(now) {
                share.saturating_sub(self.held)
            } else {
                free
            });
            if bytes < least && self.held < share / 2 {
                state.short_until = Some(now + SHORTAGE);
            }
            bytes
        };
        let unit = if bytes >= page { page } else { SMALL_PAGE_BYTES };
        (bytes >= least).then(|| self.overdraw(bytes / unit * unit))?
    }

    /// Takes `bytes` whatever the budget says. It fails only if the kernel has no memory.
    pub fn overdraw(&mut self, bytes: u64) -> Option<Allocation> {
        let state = &mut *self.pool.state();
        let allocation = self.pool.allocate(state, bytes.next_multiple_of(SMALL_PAGE_BYTES))?;
        state.book(self.held, self.held + allocation.bytes());
        self.held += allocation.bytes();
        Some(allocation)
    }

    pub fn release(&mut self, allocation: Allocation) {
        let state = &mut *self.pool.state();
        state.book(self.held, self.held - allocation.bytes());
        self.held -= allocation.bytes();
        state.files -= u64::from(allocation.region.is_some());
        state.used_in_hugepages -= if allocation.is_huge { allocation.bytes() } else { 0 };
    }

    /// Whether it should give memory back, since another account is short of it or the budget is overdrawn.
    pub fn is_over_share(&self, now: Instant) -> bool {
        self.held >= LARGE_BYTES && {
            let state = self.pool.state();
            let is_overdrawn = state.used > self.pool.budget + self.page_bytes();
            (state.is_short(now) || is_overdrawn) && self.held > self.pool.share(&state)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PAGE_BYTES;

    #[test]
    fn an_account_that_goes_short_has_the_others_keep_to_their_share_for_a_while() {
        let now = Instant::now();
        let pool = Pool::private(4 * PAGE_BYTES);
        let mut first = Account::new(pool.clone());
        let mut second = Account::new(pool.clone());
        let all = first.take(1, 5 * PAGE_BYTES, now).unwrap();
        assert_eq!((all.bytes(), first.is_over_share(now)), (4 * PAGE_BYTES, false));
        assert!(second.take(1, PAGE_BYTES, now).is_none() && first.is_over_share(now));
        assert!(!first.is_over_share(now + SHORTAGE));
        first.release(all);
        assert_eq!(second.take(1, PAGE_BYTES, now).unwrap().bytes(), PAGE_BYTES);
        assert_eq!(first.take(1, 4 * PAGE_BYTES, now).unwrap().bytes(), 2 * PAGE_BYTES);
        assert_eq!(pool.free_bytes(), PAGE_BYTES);
    }

    #[test]
    fn pages_of_pins_are_limited_and_come_back() {
        let pool = Pool::private(16 * BYTES_PER_PIN_PAGE);
        let mut permits = Vec::from_iter(std::iter::from_fn(|| pool.pin_permit()).take(100));
        assert_eq!(permits.len(), 16);
        permits.pop();
        assert!(pool.pin_permit().is_some());
    }
}
