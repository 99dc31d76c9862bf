//! What the `net_af_packet` driver needs beyond the Ethernet device API.

use crate::arguments;
use std::{
    ffi::c_int,
    os::fd::{BorrowedFd, OwnedFd, RawFd},
};

/// Room for the kernel's `tpacket2_hdr` and the Ethernet header ahead of the IP packet in a ring frame.
const FRAME_OVERHEAD: usize = 128;

pub(crate) fn names(device: &str) -> bool {
    device.starts_with("net_af_packet")
}

/// Adds the ring settings that `device` leaves out. The driver's own defaults truncate jumbo frames.
/// Returns the full device string and its frame size, which every packet buffer must be able to hold.
pub(crate) fn complete(device: &str, mtu: u16, queues: u16, ring: u16) -> (String, usize) {
    let given = |key: &str| arguments::given(device, key);
    let needed = (usize::from(mtu) + FRAME_OVERHEAD).next_multiple_of(1024);
    let frame = given("framesz").and_then(|size| size.parse().ok()).unwrap_or(needed);
    let defaults = [
        ("framesz", frame),
        ("blocksz", frame * 4),
        ("framecnt", 2 * usize::from(ring)),
        ("qpairs", queues.into()),
    ];
    let mut full = device.to_owned();
    for (key, value) in defaults.into_iter().filter(|(key, _)| given(key).is_none()) {
        full.push_str(&format!(",{key}={value}"));
    }
    (full, frame)
}

/// The driver's sockets in queue order. It has no receive interrupts, but these can be polled.
/// Nothing else in the process opens a packet socket.
pub(crate) fn sockets() -> Vec<OwnedFd> {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let mut found: Vec<RawFd> = entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(is_packet_socket)
        .collect();
    found.sort_unstable();
    // SAFETY: the driver keeps its sockets open until the device is stopped, which a virtual one never is.
    found
        .into_iter()
        .filter_map(|fd| unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned().ok())
        .collect()
}

fn is_packet_socket(fd: &RawFd) -> bool {
    let mut domain: c_int = 0;
    let mut len = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: `domain` has the `len` bytes that the kernel writes. A stale `fd` only makes the call fail.
    let result = unsafe {
        libc::getsockopt(*fd, libc::SOL_SOCKET, libc::SO_DOMAIN, (&raw mut domain).cast(), &mut len)
    };
    result == 0 && domain == libc::AF_PACKET
}

#[cfg(test)]
mod tests {
    #[test]
    fn given_settings_win_and_the_rest_fit_the_mtu() {
        let (full, frame) = super::complete("net_af_packet0,iface=eth1,framecnt=64", 9000, 2, 512);
        assert_eq!(full, "net_af_packet0,iface=eth1,framecnt=64,framesz=9216,blocksz=36864,qpairs=2");
        assert_eq!(frame, 9216);
    }
}
