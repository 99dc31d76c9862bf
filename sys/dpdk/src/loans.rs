//! The loans that a queue's frames are attached to. Each is kept until the driver has freed the last of its frames.

use crate::dma::DmaMap;
use dpdk_sys as sys;
use std::{ptr::NonNull, sync::Arc};
use tailcast_hugepages::Loan;

const MAX_LOANS: usize = 32;
/// Calls of `release` between two looks for regions that the device need no longer read.
const UNMAP_EVERY: u32 = 1024;

type Attached = sys::rte_mbuf_ext_shared_info;

pub(crate) struct Loans {
    /// `None` if the driver reads frames with the processor.
    dma: Option<Arc<DmaMap>>,
    /// The newest is last.
    held: Vec<(Loan, NonNull<Attached>)>,
    /// They are never freed, since a driver may still have mbufs when its queue is dropped.
    spare: Vec<NonNull<Attached>>,
    releases: u32,
}

impl Loans {
    pub fn new(dma: Option<Arc<DmaMap>>) -> Self {
        let count = |_| {
            let attached = NonNull::from(Box::leak(Box::<Attached>::default()));
            // SAFETY: it is valid, and nobody else has it.
            unsafe { sys::tailcast_attached_init(attached.as_ptr()) };
            attached
        };
        Self {
            dma,
            held: Vec::with_capacity(MAX_LOANS),
            spare: (0..MAX_LOANS).map(count).collect(),
            releases: 0,
        }
    }

    /// Keeps the loan for as long as mbufs are attached to the result. `None` if the device cannot read it, or too
    /// many are kept.
    #[inline]
    pub fn hold(&mut self, loan: &Loan) -> Option<NonNull<Attached>> {
        if let Some((_, attached)) = self.held.last().filter(|(held, _)| held.is_same(loan)) {
            return Some(*attached);
        }
        let is_readable = self.dma.as_ref().is_none_or(|dma| dma.map(loan.region()));
        let attached = self.spare.pop_if(|_| is_readable)?;
        self.held.push((loan.clone(), attached));
        Some(attached)
    }

    /// Ends the loans that no frame is attached to.
    #[inline]
    pub fn release(&mut self) {
        // SAFETY: the count lives for ever, and only this thread's calls to the driver change it
        // while its queue's gate is open.
        let is_unused =
            |attached: NonNull<Attached>| unsafe { sys::tailcast_attached_count(attached.as_ptr()) } == 0;
        let ended = self.held.extract_if(.., |(_, attached)| is_unused(*attached));
        self.spare.extend(ended.map(|(_, attached)| attached));
        self.releases = self.releases.wrapping_add(1);
        if let Some(dma) = self.dma.as_ref().filter(|_| self.releases.is_multiple_of(UNMAP_EVERY)) {
            dma.unmap_unused();
        }
    }
}

impl Drop for Loans {
    /// The device may still be reading them.
    fn drop(&mut self) {
        std::mem::forget(std::mem::take(&mut self.held));
    }
}
