//! Sending with a traffic class, and asking what a socket has dropped.

use crate::options;
use rustix::net::addr::SocketAddrArg;
use std::{
    ffi::c_int,
    io::{self, IoSlice},
    net::SocketAddr,
    os::fd::{AsRawFd, BorrowedFd},
};

/// One control message with a value of up to eight bytes.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    value: [u8; 8],
}

impl Control {
    fn new(level: c_int, kind: c_int, bytes: &[u8]) -> Self {
        // SAFETY: a header is plain numbers.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + bytes.len()) as _;
        header.cmsg_level = level;
        header.cmsg_type = kind;
        let mut value = [0; 8];
        value[..bytes.len()].copy_from_slice(bytes);
        Self { header, value }
    }
}

// The kernel aligns control messages to a word, so with any other word an array of them would have gaps.
const _: () = assert!(size_of::<usize>() == 8);

/// Sends `bytes` with this DSCP and ECN byte, as one datagram or as several of `segment` bytes.
pub fn send_with_class(
    socket: BorrowedFd<'_>,
    to: SocketAddr,
    bytes: &[u8],
    segment: Option<u16>,
    class: u8,
) -> io::Result<()> {
    let (level, kind) = match to.ip().to_canonical().is_ipv4() {
        true => (libc::IPPROTO_IP, libc::IP_TOS),
        false => (libc::IPPROTO_IPV6, libc::IPV6_TCLASS),
    };
    let controls = [
        Control::new(level, kind, &c_int::from(class).to_ne_bytes()),
        Control::new(libc::SOL_UDP, libc::UDP_SEGMENT, &segment.unwrap_or(0).to_ne_bytes()),
    ];
    let (to, data) = (to.as_any(), IoSlice::new(bytes));
    // SAFETY: a header is plain numbers and pointers. Each pointer is valid for its length during the call, an
    // `IoSlice` is an `iovec`, and the kernel only reads through them.
    let sent = unsafe {
        let mut message: libc::msghdr = std::mem::zeroed();
        message.msg_name = to.as_ptr().cast_mut().cast();
        message.msg_namelen = to.addr_len();
        message.msg_iov = (&raw const data).cast_mut().cast();
        message.msg_iovlen = 1;
        message.msg_control = controls.as_ptr().cast_mut().cast();
        message.msg_controllen = (size_of::<Control>() * (1 + usize::from(segment.is_some()))) as _;
        libc::sendmsg(socket.as_raw_fd(), &message, 0)
    };
    options::check(sent as c_int)
}

/// Datagrams that arrived while the socket's buffer was full. The count wraps.
pub fn drops(socket: BorrowedFd<'_>) -> io::Result<u32> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    Ok(options::get::<{ DROPS + 1 }>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)?[DROPS])
}
