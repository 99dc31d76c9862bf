//! A node's memory budget, from which regions are cut.

use crate::{Backing, Region};
use std::{fs::File, io};

/// Why memory could not be had.
#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    #[error(
        "cannot take {pages} hugepages of {page_mib} MiB ({source}); reserve them with `tailcast host prepare`, lower the cache size, or end paused consumers that still map an earlier run's cache"
    )]
    NoHugepages { pages: u64, page_mib: u64, source: io::Error },
    #[error(
        "cannot map {bytes} bytes of memory ({source}); lower the cache size or raise the process's limits"
    )]
    NoMemory { bytes: u64, source: io::Error },
    #[error("the cache has {free} bytes free of the {bytes} needed; raise the cache size or delete a stream")]
    Spent { bytes: u64, free: u64 },
}

/// The budget. With hugepages the unspent part is held from the start, so other processes cannot take it.
#[derive(Debug)]
pub struct Pool {
    backing: Backing,
    held: File,
    free: u64,
}

impl Pool {
    pub fn new(backing: Backing, bytes: u64) -> Result<Self, PoolError> {
        let free = bytes / backing.page_bytes() * backing.page_bytes();
        let held = backing.file(free).map_err(|source| failure(backing, free, source))?;
        Ok(Self { backing, held, free })
    }

    pub fn free_bytes(&self) -> u64 {
        self.free
    }

    /// `wanted`, but no more than a quarter of what is free, so that later regions still get some. A region takes a
    /// page at least, so it may as well use it.
    pub fn fair_share(&self, wanted: u64) -> u64 {
        wanted.min(self.free / 4).max(self.backing.page_bytes())
    }

    /// Cuts a region of `bytes`, rounded up to whole pages.
    pub fn take(&mut self, bytes: u64) -> Result<Region, PoolError> {
        let bytes = bytes.next_multiple_of(self.backing.page_bytes());
        let rest = self.free.checked_sub(bytes).ok_or(PoolError::Spent { bytes, free: self.free })?;
        self.hold(rest);
        Region::create(self.backing, bytes).map_err(|source| {
            self.give_back(bytes);
            failure(self.backing, bytes, source)
        })
    }

    /// Returns the size of a dropped region to the budget.
    pub fn give_back(&mut self, bytes: u64) {
        self.hold(self.free + bytes.next_multiple_of(self.backing.page_bytes()));
    }

    fn hold(&mut self, free: u64) {
        self.free = free;
        // Readers may still map the pages of a dropped region. The next call takes what this one could not.
        let _ = self.backing.resize(&self.held, free);
    }
}

fn failure(backing: Backing, bytes: u64, source: io::Error) -> PoolError {
    match backing {
        Backing::Hugetlb | Backing::Gigantic => PoolError::NoHugepages {
            pages: bytes / backing.page_bytes(),
            page_mib: backing.page_bytes() >> 20,
            source,
        },
        Backing::Ordinary => PoolError::NoMemory { bytes, source },
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PAGE_BYTES;

    #[test]
    fn the_budget_is_spent_in_whole_pages_and_can_be_refilled() {
        let mut pool = Pool::new(Backing::Ordinary, 2 * PAGE_BYTES).unwrap();
        pool.take(PAGE_BYTES + 1).unwrap();
        assert!(matches!(pool.take(1), Err(PoolError::Spent { free: 0, .. })));
        pool.give_back(PAGE_BYTES);
        assert_eq!(pool.take(1).unwrap().memory().bytes() as u64, PAGE_BYTES);
    }
}
