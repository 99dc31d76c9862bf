//! One receive and transmit queue pair, used by one thread at a time.

use crate::{loans::Loans, pause::Gate};
use dpdk_sys as sys;
use std::{
    ops::Range,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    ptr, slice,
};

use tailcast_hugepages::Loan;

const BURST: usize = 32;

/// What the device has found out about a frame.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The VLAN, if the device has taken its tag out.
    pub stripped_vlan: Option<u16>,
    /// `None` if it has not checked.
    pub is_checksum_good: Option<bool>,
}

/// Where the device finds the UDP header of a frame that we send.
#[derive(Clone, Copy)]
pub(crate) struct Offload {
    pub link_bytes: u8,
    pub is_ipv6: bool,
}

/// What all queues of a device have in common.
#[derive(Clone, Copy)]
pub(crate) struct Common {
    pub port: u16,
    pub pool: *mut sys::rte_mempool,
    pub room: usize,
    /// `None` if the device does not fill in checksums.
    pub offload: Option<Offload>,
}

/// A queue pair. Frames are lent to the caller and never leave DPDK's buffers.
pub struct Queue {
    port: u16,
    index: u16,
    pool: *mut sys::rte_mempool,
    room: usize,
    offload: Option<Offload>,
    /// The driver is called only while this is open.
    gate: Gate,
    /// Frames that the device has not taken yet, oldest first.
    outgoing: Vec<*mut sys::rte_mbuf>,
    /// The buffer that `buffer` lends, or null.
    lent: *mut sys::rte_mbuf,
    doorbell: Option<OwnedFd>,
    /// `None` if the driver sends only its own buffers.
    loans: Option<Loans>,
}

// SAFETY: DPDK lets any one thread use a queue pair, which `&mut self` ensures, and the pool is thread-safe.
unsafe impl Send for Queue {}

impl Queue {
    /// # Safety
    /// `port` is started, no other `Queue` has this `index`, and buffers from `pool` hold `room` bytes. With
    /// `loans`, the queue takes frames of several segments.
    pub(crate) unsafe fn new(
        Common { port, pool, room, offload }: Common,
        index: u16,
        gate: Gate,
        doorbell: Option<OwnedFd>,
        loans: Option<Loans>,
    ) -> Self {
        Self {
            port,
            index,
            pool,
            room,
            offload,
            gate,
            outgoing: Vec::with_capacity(BURST),
            lent: ptr::null_mut(),
            doorbell,
            loans,
        }
    }

    /// Gives the calling thread its own cache of buffers. Without one the queue works, more slowly.
    pub fn adopt_thread(&mut self) {
        // SAFETY: the EAL is running.
        unsafe { sys::rte_thread_register() };
    }

    /// A descriptor that is readable while frames wait, if the driver has one.
    pub fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.doorbell.as_ref().map(AsFd::as_fd)
    }

    /// Passes one burst of frames to `each` and returns their number.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8], Arrival)) -> usize {
        if !self.gate.is_open() {
            return 0;
        }
        let mut burst = [ptr::null_mut(); BURST];
        // SAFETY: this is the queue's only user, and `burst` has room for `BURST` pointers.
        let count = unsafe { sys::rte_eth_rx_burst(self.port, self.index, burst.as_mut_ptr(), BURST as u16) };
        if count == 0 {
            return 0;
        }
        for &mbuf in &burst[..count.into()] {
            // SAFETY: the driver gave us `mbuf`, whose first segment holds this many bytes until it is freed.
            let (frame, found) = unsafe {
                let len = sys::tailcast_mbuf_len(mbuf).into();
                (slice::from_raw_parts(sys::tailcast_mbuf_data(mbuf), len), sys::tailcast_mbuf_arrival(mbuf))
            };
            let is_checked = found.is_checksum_good || found.is_checksum_bad;
            let arrival = Arrival {
                stripped_vlan: found.is_stripped.then_some(found.vlan),
                is_checksum_good: is_checked.then_some(found.is_checksum_good),
            };
            each(frame, arrival);
        }
        // SAFETY: these buffers are ours and no borrow of them remains.
        unsafe { sys::rte_pktmbuf_free_bulk(burst.as_mut_ptr(), count.into()) };
        count.into()
    }

    /// Lends room for the next frame, or `None` while the device or the pool is full.
    pub fn buffer(&mut self) -> Option<&mut [u8]> {
        if self.outgoing.len() == BURST {
            self.flush();
        }
        if self.lent.is_null() && self.outgoing.len() < BURST {
            // SAFETY: the pool lives as long as the process.
            self.lent = unsafe { sys::rte_pktmbuf_alloc(self.pool) };
        }
        if self.lent.is_null() {
            return None;
        }
        // SAFETY: `lent` is ours alone and has `room` bytes of mapped, hence initialized, memory.
        Some(unsafe { slice::from_raw_parts_mut(sys::tailcast_mbuf_data(self.lent), self.room) })
    }

    /// Queues the first `len` bytes of the lent buffer.
    pub fn commit(&mut self, len: usize) {
        assert!(!self.lent.is_null() && len <= self.room, "commit follows buffer and stays within it");
        // SAFETY: `lent` is a live buffer of at least `len` bytes.
        unsafe { sys::tailcast_mbuf_set_len(self.lent, len as u16) };
        self.outgoing.push(std::mem::replace(&mut self.lent, ptr::null_mut()));
    }

    /// As `commit`, for a UDP datagram. The device fills in its checksum, if it `offloads_checksums`.
    pub fn commit_datagram(&mut self, len: usize) {
        self.commit(len);
        self.offload_last();
    }

    pub fn offloads_checksums(&self) -> bool {
        self.offload.is_some()
    }

    /// A frame that the driver refuses, or that comes during a reset, is lost as it could be on the wire.
    #[inline]
    fn offload_last(&mut self) {
        let Some(Offload { link_bytes, is_ipv6 }) = self.offload else { return };
        let (port, index, is_open) = (self.port, self.index, self.gate.is_open());
        // SAFETY: the frame is ours and has these headers in its first segment, and the queue is running.
        let is_refused = |frame: &mut *mut sys::rte_mbuf| unsafe {
            !is_open || !sys::tailcast_mbuf_offload(port, index, *frame, link_bytes, is_ipv6)
        };
        if let Some(mut frame) = self.outgoing.pop_if(is_refused) {
            // SAFETY: it is ours. `commit_with_loan` attaches nothing during a reset.
            unsafe { sys::rte_pktmbuf_free_bulk(&mut frame, 1) };
        }
    }

    pub fn takes_loans(&self) -> bool {
        self.loans.is_some()
    }

    /// Queues a UDP datagram of the first `len` bytes of the lent buffer, then a part of `loan` where it lies, and then
    /// `trailer`. If it cannot, it returns false and does nothing.
    #[inline]
    pub fn commit_with_loan(
        &mut self,
        len: usize,
        (loan, part): (&Loan, Range<usize>),
        trailer: &[u8],
    ) -> bool {
        let body = &loan[part];
        assert!(
            !self.lent.is_null() && len + body.len() + trailer.len() <= self.room,
            "a frame fits a buffer"
        );
        // A reset frees frames on another thread, and the count of a loan's frames takes no lock.
        if !self.gate.is_open() {
            return false;
        }
        let Some(attached) = self.loans.as_mut().and_then(|loans| loans.hold(loan)) else { return false };
        // SAFETY: `lent` is a live buffer, and each length fits one. The device can read `body`, which stays as it is
        // for as long as `loans` counts a frame that is attached to it.
        let is_chained = unsafe {
            sys::tailcast_mbuf_chain(
                self.lent,
                len as u16,
                body.as_ptr(),
                body.len() as u16,
                trailer.as_ptr(),
                trailer.len() as u16,
                attached.as_ptr(),
            )
        };
        if is_chained {
            self.outgoing.push(std::mem::replace(&mut self.lent, ptr::null_mut()));
            self.offload_last();
        }
        is_chained
    }

    /// Hands queued frames to the device. Returns false if it left some for a later call.
    pub fn flush(&mut self) -> bool {
        if !self.gate.acknowledge() {
            return self.outgoing.is_empty();
        }
        if !self.outgoing.is_empty() {
            let count = self.outgoing.len() as u16;
            // SAFETY: `outgoing` holds `count` live buffers. The driver owns those it takes, and we forget them.
            let taken =
                unsafe { sys::rte_eth_tx_burst(self.port, self.index, self.outgoing.as_mut_ptr(), count) };
            self.outgoing.drain(..usize::from(taken));
        }
        self.loans.iter_mut().for_each(Loans::release);
        self.outgoing.is_empty()
    }
}
