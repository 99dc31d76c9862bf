//! The C heap, which keeps what a burst has freed.

/// Gives free pages back to the kernel. Threads that allocate wait meanwhile, so call it when they are idle.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
