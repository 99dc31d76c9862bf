//! Lets a PCI device read regions that are not DPDK's own, by way of the IOMMU.

use dpdk_sys as sys;
use std::{
    ffi::c_void,
    ptr,
    sync::{Mutex, PoisonError},
};
use tailcast_hugepages::{PAGE_BYTES, SMALL_PAGE_BYTES, View};

/// DPDK has 128 lists of memory segments, and needs some for itself.
const MAX_REGIONS: usize = 96;

struct Known {
    region: View,
    is_mapped: bool,
}

/// Shared by the queues of one device, whose addresses are the process's own.
pub(crate) struct DmaMap {
    device: *mut sys::rte_device,
    regions: Mutex<Vec<Known>>,
}

// SAFETY: the device lives as long as the process, and is only passed to DPDK under the lock.
unsafe impl Send for DmaMap {}
// SAFETY: as for `Send`.
unsafe impl Sync for DmaMap {}

fn extent(region: &View) -> (*mut c_void, u64, usize) {
    (ptr::with_exposed_provenance_mut(region.base()), region.base() as u64, region.bytes())
}

impl DmaMap {
    /// # Safety
    /// `device` is a probed device, and the EAL uses virtual addresses for DMA.
    pub unsafe fn new(device: *mut sys::rte_device) -> Self {
        Self { device, regions: Mutex::default() }
    }

    /// Returns whether the device can read `region`, which it then can for as long as the caller keeps that. The
    /// first call for a region locks all of it in memory.
    pub fn map(&self, region: &View) -> bool {
        let Ok(mut regions) = self.regions.try_lock() else { return false };
        if let Some(known) = regions.iter().find(|known| known.region.base() == region.base()) {
            return known.is_mapped;
        }
        if regions.len() == MAX_REGIONS || (region.bytes() as u64) < PAGE_BYTES {
            return false;
        }
        let (address, iova, len) = extent(region);
        let is_aligned = (iova | len as u64).is_multiple_of(PAGE_BYTES);
        let page = if is_aligned { PAGE_BYTES } else { SMALL_PAGE_BYTES };
        // SAFETY: the range is whole pages of a mapping that `regions` keeps until it is unregistered.
        let is_mapped = unsafe {
            sys::rte_extmem_register(address, len, ptr::null_mut(), 0, page as usize) == 0
                && (sys::rte_dev_dma_map(self.device, address, iova, len) == 0 || {
                    sys::rte_extmem_unregister(address, len);
                    false
                })
        };
        regions.push(Known { region: region.clone(), is_mapped });
        is_mapped
    }

    /// Lets go of the regions that nobody else keeps. No frame can be attached to one, since a loan keeps it.
    pub fn unmap_unused(&self) {
        let mut regions = self.regions.lock().unwrap_or_else(PoisonError::into_inner);
        for known in regions.extract_if(.., |known| known.region.is_last()).filter(|known| known.is_mapped) {
            let (address, iova, len) = extent(&known.region);
            // SAFETY: `map` has registered and mapped just this range.
            unsafe {
                sys::rte_dev_dma_unmap(self.device, address, iova, len);
                sys::rte_extmem_unregister(address, len);
            }
        }
    }
}
