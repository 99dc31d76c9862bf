//! Memory that one process writes and many read: regions, slabs of sequence-checked slots inside them, and the pins
//! that let a reader use slots in place.
//!
//! This crate owns every raw pointer into shared memory. It knows nothing of streams or chunks.
//! A region is an anonymous memory file, so a killed process leaves no hugepage behind.

mod heap;
mod loan;
mod mapping;
mod numa;
#[forbid(unsafe_code)]
mod pin;
#[forbid(unsafe_code)]
mod pool;
#[forbid(unsafe_code)]
mod region;
#[forbid(unsafe_code)]
mod slab;

// tests/loom.rs compiles `slab` and `pin` with a fence and a memory of its own.
use std::sync::atomic::fence;

pub use heap::trim_heap;
pub use loan::{Loan, Pins};
pub use mapping::{View, Writable};
pub use numa::allocate_near;
pub use pin::{MAX_PINNED_SLOTS, PINS_PER_PAGE, SlotRun, reclaim};
pub use pool::{Account, Allocation, LARGE_BYTES, PinPermit, Pool, PoolError};
pub use region::{Backing, PAGE_BYTES, Region, SMALL_PAGE_BYTES};
pub use slab::{Found, Key, Slab, SlotHeader};
