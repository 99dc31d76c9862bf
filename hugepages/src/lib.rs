//! Memory that one process writes and many read: regions, and slabs of sequence-checked slots inside them.
//!
//! This crate owns every raw pointer into shared memory. It knows nothing of streams or chunks.
//! A region is an anonymous memory file, so a killed process leaves no hugepage behind.

mod heap;
mod mapping;
#[forbid(unsafe_code)]
mod pool;
#[forbid(unsafe_code)]
mod region;
#[forbid(unsafe_code)]
mod slab;

// tests/loom.rs compiles `slab` with a fence and a memory of its own.
use std::sync::atomic::fence;

pub use heap::trim_heap;
pub use mapping::{View, Writable};
pub use pool::{Pool, PoolError};
pub use region::{Backing, PAGE_BYTES, Region};
pub use slab::{Found, Key, Slab, SlotHeader};
