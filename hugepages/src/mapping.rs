//! Bounds-checked access to a shared mapping.
//!
//! A reference is made only to bytes that are pinned (see `loan`), because another thread or process may be writing
//! any others. Words are accessed atomically. Bulk copies may race with a writer, so a reader trusts one only after
//! validating it (see `slab`). Loads are relaxed, the one ordering that Rust allows on read-only memory, followed by a
//! fence.

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{SealFlags, fcntl_get_seals};
use std::{
    fs::File,
    io,
    ops::Deref,
    os::fd::OwnedFd,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering, fence},
    },
    time::Duration,
};

/// Read access to a region.
#[derive(Clone, Debug)]
pub struct View {
    map: Arc<MmapRaw>,
}

/// Write access to a region. Only a page of pins is written by another process than its maker.
#[derive(Clone, Debug)]
pub struct Writable(View);

/// A file that can shrink would turn our reads into SIGBUS.
fn sealed(fd: OwnedFd) -> io::Result<File> {
    if !fcntl_get_seals(&fd)?.contains(SealFlags::SHRINK) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "the shared region is not sealed"));
    }
    Ok(fd.into())
}

impl View {
    /// Maps a region that its owner shared, read-only.
    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        Ok(Self { map: Arc::new(MmapOptions::new().map_raw_read_only(&sealed(fd)?)?) })
    }

    /// Whether no other clone keeps the region mapped in this process.
    pub fn is_last(&self) -> bool {
        Arc::strong_count(&self.map) == 1
    }

    /// The address of the first byte, for a device that is to read the region.
    pub fn base(&self) -> usize {
        self.map.as_ptr().expose_provenance()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.map.len()
    }

    #[inline]
    fn address(&self, at: usize, len: usize, align: usize) -> *mut u8 {
        assert!(
            at.is_multiple_of(align) && len <= self.bytes() && at <= self.bytes() - len,
            "outside the region"
        );
        self.map.as_mut_ptr().wrapping_add(at)
    }

    #[inline]
    fn word(&self, at: usize) -> &AtomicU64 {
        // SAFETY: aligned, inside a mapping that outlives the borrow, and written only atomically.
        unsafe { AtomicU64::from_ptr(self.address(at, 8, 8).cast()) }
    }

    #[inline]
    fn futex(&self, at: usize) -> &AtomicU32 {
        // SAFETY: as for `word`.
        unsafe { AtomicU32::from_ptr(self.address(at, 4, 4).cast()) }
    }

    /// Loads the word at `at`, with acquire ordering.
    #[inline]
    pub fn load(&self, at: usize) -> u64 {
        let value = self.word(at).load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        value
    }

    /// Loads the words from `at` on, in any order among themselves, and together with acquire ordering.
    #[inline]
    pub fn load_all<const N: usize>(&self, at: usize) -> [u64; N] {
        let first = self.address(at, 8 * N, 8).cast::<u64>();
        // SAFETY: as for `word`, since all `N` are inside the mapping.
        let load = |word| unsafe { AtomicU64::from_ptr(first.add(word)) }.load(Ordering::Relaxed);
        let words = std::array::from_fn(load);
        fence(Ordering::Acquire);
        words
    }

    /// Asks the processor for the cache line at `at`, and does not wait for it.
    #[inline]
    pub fn prefetch(&self, at: usize) {
        let _address = self.map.as_ptr().wrapping_add(at);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 has SSE, and a prefetch neither faults nor reads, whatever the address.
        unsafe {
            std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T0)
        };
    }

    /// Copies bytes out. They may be torn by a concurrent write.
    #[inline]
    pub fn copy_out(&self, at: usize, out: &mut [u8]) {
        // SAFETY: the source is inside the mapping, and `out` cannot be, as no mutable reference into it exists.
        unsafe { ptr::copy_nonoverlapping(self.address(at, out.len(), 1), out.as_mut_ptr(), out.len()) }
    }

    /// # Safety
    /// Nobody writes these bytes while the result lives.
    #[inline]
    pub(crate) unsafe fn borrow(&self, at: usize, len: usize) -> &[u8] {
        // SAFETY: they are inside a mapping that outlives the borrow, and the caller vouches for the rest.
        unsafe { std::slice::from_raw_parts(self.address(at, len, 1), len) }
    }

    /// How often the 32-bit futex at `at` has advanced, wrapping.
    #[inline]
    pub fn futex_value(&self, at: usize) -> u32 {
        let value = self.futex(at).load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        value
    }

    /// Sleeps until the futex differs from `seen` and its sleepers are woken, or for `timeout`. May return early.
    pub fn wait(&self, at: usize, seen: u32, timeout: Duration) {
        let timeout = libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos() as _ };
        // SAFETY: both pointers are valid for the call, and the kernel only reads through them.
        unsafe { libc::syscall(libc::SYS_futex, self.futex(at).as_ptr(), libc::FUTEX_WAIT, seen, &timeout) };
    }

    /// Wakes the sleepers on a futex, in every process.
    pub fn wake(&self, at: usize) {
        // SAFETY: the pointer is valid, and the kernel uses it only as a key.
        unsafe { libc::syscall(libc::SYS_futex, self.futex(at).as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
    }
}

impl Writable {
    /// Maps `file`, which the caller has sealed against shrinking.
    pub(crate) fn map(file: &File) -> io::Result<Self> {
        Ok(Self(View { map: Arc::new(MmapOptions::new().map_raw(file)?) }))
    }

    /// Zeroed memory that no other process can map. It takes no descriptor.
    pub fn private(bytes: usize) -> io::Result<Self> {
        Ok(Self(View { map: Arc::new(MmapOptions::new().len(bytes).map_anon()?.into()) }))
    }

    /// Maps a region that its owner shared for writing.
    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        Self::map(&sealed(fd)?)
    }

    /// Stores the word at `at`, with release ordering.
    #[inline]
    pub fn store(&self, at: usize, value: u64) {
        self.word(at).store(value, Ordering::Release);
    }

    /// Copies bytes in. Each range of the region has one writing thread.
    #[inline]
    pub fn copy_in(&self, at: usize, bytes: &[u8]) {
        // SAFETY: the target is inside a writable mapping, and `bytes` cannot overlap it, as lent bytes are not written.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.address(at, bytes.len(), 1), bytes.len()) }
    }

    /// Advances a futex. `wake` is separate because it costs a system call.
    pub fn advance_futex(&self, at: usize) {
        self.futex(at).fetch_add(1, Ordering::SeqCst);
    }
}

impl Deref for Writable {
    type Target = View;

    fn deref(&self) -> &View {
        &self.0
    }
}
