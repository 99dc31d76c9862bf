//! What a port needs of a device's queue.

use crate::Parts;
use std::os::fd::BorrowedFd;

/// What the device has found out about a frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrival {
    /// The VLAN, if the device has taken its tag out.
    pub stripped_vlan: Option<u16>,
    /// `None` if it has not checked.
    pub is_checksum_good: Option<bool>,
}

/// One queue pair of a device.
pub trait Link: Send {
    fn adopt_thread(&mut self) {}
    /// Passes one burst to `each` and returns its length.
    fn receive(&mut self, each: impl FnMut(&[u8], Arrival)) -> usize;
    /// Room for the next frame, or `None` while the device is full.
    fn buffer(&mut self) -> Option<&mut [u8]>;
    fn commit(&mut self, len: usize);
    /// Whether the device fills in the UDP checksum of what `commit_datagram` and `commit_parts` give it.
    fn offloads_checksums(&self) -> bool {
        false
    }
    fn commit_datagram(&mut self, len: usize) {
        self.commit(len);
    }
    fn takes_loans(&self) -> bool {
        false
    }
    /// As `commit_datagram`, for a frame that goes on with the body and the trailer of `parts`. False if it has done
    /// nothing.
    fn commit_parts(&mut self, _len: usize, _parts: &Parts<'_>) -> bool {
        false
    }
    /// Returns false if frames are left for a later call.
    fn flush(&mut self) -> bool;
    fn doorbell(&self) -> Option<BorrowedFd<'_>>;
}
