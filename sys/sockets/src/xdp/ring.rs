//! One of the four rings that a socket shares with the kernel. We use only one end of each.

use memmap2::{MmapOptions, MmapRaw};
use rustix::net::xdp::XdpRingOffset;
use std::{
    io,
    marker::PhantomData,
    os::fd::OwnedFd,
    sync::atomic::{AtomicU32, Ordering},
};

pub(super) struct Ring<T> {
    map: MmapRaw,
    offsets: XdpRingOffset,
    mask: u32,
    /// Our end, which `publish` or `release` shows to the kernel.
    position: u32,
    entries: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// # Safety
    /// The socket has a ring of `size` entries of type `T` at `page`, with these `offsets`, and nobody else maps it.
    pub unsafe fn map(socket: &OwnedFd, page: u64, offsets: XdpRingOffset, size: u32) -> io::Result<Self> {
        let len = offsets.desc as usize + size as usize * size_of::<T>();
        let map = MmapOptions::new().offset(page).len(len).populate().map_raw(socket)?;
        Ok(Self { map, offsets, mask: size - 1, position: 0, entries: PhantomData })
    }

    #[inline]
    fn word(&self, at: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave the offset of an aligned word in the mapping, which both sides use atomically.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(at as usize).cast()) }
    }

    /// The entry at our end, which then moves on.
    #[inline]
    fn advance(&mut self) -> *mut T {
        let index = (self.position & self.mask) as usize;
        self.position = self.position.wrapping_add(1);
        self.map.as_mut_ptr().wrapping_add(self.offsets.desc as usize).cast::<T>().wrapping_add(index)
    }

    /// Whether the kernel serves the ring only after a system call.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.offsets
            .flags
            .is_none_or(|at| self.word(at).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0)
    }

    /// On a ring that the kernel reads. It has an entry for each frame that can be on it, so it is never full.
    #[inline]
    pub fn push(&mut self, entry: T) {
        // SAFETY: the entry lies in the mapping, and the kernel has read what it held a lap ago.
        unsafe { self.advance().write(entry) };
    }

    #[inline]
    pub fn publish(&self) {
        self.word(self.offsets.producer).store(self.position, Ordering::Release);
    }

    /// Entries that were pushed, and that the kernel has not taken.
    #[inline]
    pub fn backlog(&self) -> u32 {
        self.position.wrapping_sub(self.word(self.offsets.consumer).load(Ordering::Acquire))
    }

    /// On a ring that the kernel writes.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let has_more = self.word(self.offsets.producer).load(Ordering::Acquire) != self.position;
        // SAFETY: the entry lies in the mapping, and the kernel has written it and leaves it until `release`.
        has_more.then(|| unsafe { self.advance().read() })
    }

    #[inline]
    pub fn release(&self) {
        self.word(self.offsets.consumer).store(self.position, Ordering::Release);
    }
}
