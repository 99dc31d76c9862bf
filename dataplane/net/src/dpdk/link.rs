//! A queue pair of a DPDK device, as a link.

use crate::{
    Parts,
    ethernet::{Arrival, Link},
};
use std::os::fd::BorrowedFd;
use tailcast_dpdk::Queue;

impl Link for Queue {
    fn adopt_thread(&mut self) {
        Queue::adopt_thread(self);
    }

    fn receive(&mut self, mut each: impl FnMut(&[u8], Arrival)) -> usize {
        Queue::receive(self, |frame, tailcast_dpdk::Arrival { stripped_vlan, is_checksum_good }| {
            each(frame, Arrival { stripped_vlan, is_checksum_good })
        })
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        Queue::buffer(self)
    }

    fn commit(&mut self, len: usize) {
        Queue::commit(self, len);
    }

    fn offloads_checksums(&self) -> bool {
        Queue::offloads_checksums(self)
    }

    fn commit_datagram(&mut self, len: usize) {
        Queue::commit_datagram(self, len);
    }

    fn takes_loans(&self) -> bool {
        Queue::takes_loans(self)
    }

    fn commit_parts(&mut self, len: usize, parts: &Parts<'_>) -> bool {
        self.commit_with_loan(len, (parts.loan, parts.body.clone()), parts.trailer)
    }

    fn flush(&mut self) -> bool {
        Queue::flush(self)
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        Queue::doorbell(self)
    }
}
