//! An AF_XDP socket on one queue of a NIC, with frames of its own. A frame belongs to the kernel from when it is put
//! on the fill or the transmit ring until it comes back on the receive or the completion ring.

use super::{filter::MAX_FRAME_BYTES, ring::Ring};
use memmap2::{MmapOptions, MmapRaw};
use rustix::{
    io::Errno,
    net::{
        self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt,
        xdp::{self, SocketAddrXdp, SocketAddrXdpFlags, XdpDesc, XdpDescOptions, XdpOptionsFlags},
    },
};
use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    slice,
};

const SLOT_BYTES: u64 = 4096;
const BURST: usize = 32;

pub struct Socket {
    fd: OwnedFd,
    frames: MmapRaw,
    fill: Ring<u64>,
    received: Ring<XdpDesc>,
    transmit: Ring<XdpDesc>,
    completed: Ring<u64>,
    /// The frames for sending that we have. `buffer` lends the last.
    free: Vec<u64>,
    is_zero_copy: bool,
}

impl Socket {
    /// The rings' sizes are powers of two. The error is `InvalidInput` if the interface has no such queue.
    pub fn bind(interface: u32, queue: u32, rx_ring: u32, tx_ring: u32) -> io::Result<Self> {
        let fd = net::socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        let len = u64::from(rx_ring + tx_ring) * SLOT_BYTES;
        let frames = MmapRaw::from(MmapOptions::new().len(len as usize).map_anon()?);
        // The first form of `xdp_umem_reg`, which every kernel knows: an address, a length, a slot's size and headroom.
        let slot = [(SLOT_BYTES as u32).to_ne_bytes(), [0; 4]];
        let address = frames.as_mut_ptr().expose_provenance() as u64;
        let registration = [&address.to_ne_bytes()[..], &len.to_ne_bytes(), slot.as_flattened()].concat();
        // SAFETY: the kernel reads these bytes, and pins the pages that they name for as long as it uses them.
        crate::options::check(unsafe {
            let (value, len) = (registration.as_ptr().cast(), registration.len() as libc::socklen_t);
            libc::setsockopt(fd.as_raw_fd(), libc::SOL_XDP, libc::XDP_UMEM_REG, value, len)
        })?;
        sockopt::set_xdp_umem_fill_ring_size(&fd, rx_ring)?;
        sockopt::set_xdp_rx_ring_size(&fd, rx_ring)?;
        sockopt::set_xdp_tx_ring_size(&fd, tx_ring)?;
        sockopt::set_xdp_umem_completion_ring_size(&fd, tx_ring)?;
        let offsets = sockopt::xdp_mmap_offsets(&fd)?;
        let slots = (0..len).step_by(SLOT_BYTES as usize);
        // SAFETY: each ring has just been made with this size, and its entries are those of `linux/if_xdp.h`.
        let mut socket = unsafe {
            Self {
                fill: Ring::map(&fd, xdp::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, rx_ring)?,
                received: Ring::map(&fd, xdp::XDP_PGOFF_RX_RING, offsets.rx, rx_ring)?,
                transmit: Ring::map(&fd, xdp::XDP_PGOFF_TX_RING, offsets.tx, tx_ring)?,
                completed: Ring::map(&fd, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, tx_ring)?,
                free: slots.clone().skip(rx_ring as usize).collect(),
                is_zero_copy: false,
                fd,
                frames,
            }
        };
        slots.take(rx_ring as usize).for_each(|slot| socket.fill.push(slot));
        socket.fill.publish();
        // With no flag for the mode, the kernel copies only if the driver cannot do without.
        net::bind(
            &socket.fd,
            &SocketAddrXdp::new(SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP, interface, queue),
        )?;
        socket.is_zero_copy =
            sockopt::xdp_options(&socket.fd)?.contains(XdpOptionsFlags::XDP_OPTIONS_ZEROCOPY);
        Ok(socket)
    }

    pub fn is_zero_copy(&self) -> bool {
        self.is_zero_copy
    }

    /// The memory of its frames, which is locked.
    pub fn bytes(&self) -> u64 {
        self.frames.len() as u64
    }

    /// Passes one burst of frames to `each` and returns their number.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        let mut count = 0;
        while count < BURST
            && let Some(XdpDesc { addr, len, .. }) = self.received.pop()
        {
            assert!(addr + u64::from(len) <= self.bytes(), "the kernel returns only our frames");
            // SAFETY: the frame lies in the mapping, and is ours until the fill ring is published.
            each(unsafe { slice::from_raw_parts(self.frames.as_ptr().add(addr as usize), len as usize) });
            self.fill.push(addr / SLOT_BYTES * SLOT_BYTES);
            count += 1;
        }
        if count > 0 {
            self.received.release();
            self.fill.publish();
        } else if self.is_zero_copy && self.fill.needs_wakeup() {
            let _ = net::recv(&self.fd, &mut [0u8; 0], RecvFlags::DONTWAIT);
        }
        count
    }

    /// Lends room for the next frame, or `None` while the kernel has them all.
    pub fn buffer(&mut self) -> Option<&mut [u8]> {
        if self.free.is_empty() {
            self.flush();
        }
        let slot = *self.free.last()? as usize;
        // SAFETY: a free frame lies in the mapping, and the kernel does not use it.
        Some(unsafe { slice::from_raw_parts_mut(self.frames.as_mut_ptr().add(slot), MAX_FRAME_BYTES) })
    }

    /// Queues the first `len` bytes of the lent buffer.
    pub fn commit(&mut self, len: usize) {
        let addr =
            self.free.pop().filter(|_| len <= MAX_FRAME_BYTES).expect("commit follows buffer and fits it");
        self.transmit.push(XdpDesc { addr, len: len as u32, options: XdpDescOptions::empty() });
    }

    /// Hands queued frames to the kernel. Returns false if it must be called again for some.
    pub fn flush(&mut self) -> bool {
        self.transmit.publish();
        let mut backlog = self.transmit.backlog();
        // When the kernel copies, one call sends one burst.
        while backlog > 0 && self.transmit.needs_wakeup() {
            let result = net::send(&self.fd, &[], SendFlags::DONTWAIT);
            let before = std::mem::replace(&mut backlog, self.transmit.backlog());
            if backlog == before || !matches!(result, Err(Errno::AGAIN | Errno::BUSY)) {
                break;
            }
        }
        self.free.extend(std::iter::from_fn(|| self.completed.pop()));
        self.completed.release();
        backlog == 0 && !self.free.is_empty()
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Frames that arrived for an AF_XDP socket while it had no room.
pub fn drops(socket: BorrowedFd<'_>) -> io::Result<u64> {
    let counts = sockopt::xdp_statistics(socket)?;
    Ok(counts.rx_dropped + counts.rx_ring_full.unwrap_or(0))
}
