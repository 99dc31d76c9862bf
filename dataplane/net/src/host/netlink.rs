//! Questions to the kernel's routing socket, each with one answer.

use rustix::net::{
    self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType,
    sockopt::{self, Timeout},
};
use std::{io, os::fd::OwnedFd, time::Duration};

const HEADER_BYTES: usize = 16;
const ATTRIBUTE_HEADER_BYTES: usize = 4;
const ANSWER_BYTES: usize = 32 << 10;
const TIMEOUT: Duration = Duration::from_secs(1);
const ERROR: u16 = 2;
const REQUEST: u16 = 1;
/// For a request that has no other answer.
pub(super) const ACKNOWLEDGE: u16 = 4;

pub(super) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(super) fn half_word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// A structure of the same type as the question's, and then attributes.
pub(super) struct Answer<'a> {
    pub fixed: &'a [u8],
    attributes: &'a [u8],
}

impl<'a> Answer<'a> {
    pub fn attribute(&self, kind: u16) -> Option<&'a [u8]> {
        let mut rest = self.attributes;
        loop {
            let len = usize::from(half_word(rest, 0)?);
            let value = rest.get(ATTRIBUTE_HEADER_BYTES..len)?;
            if half_word(rest, 2)? == kind {
                return Some(value);
            }
            rest = rest.get(len.next_multiple_of(4)..)?;
        }
    }
}

pub(super) struct Netlink {
    socket: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let socket = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(TIMEOUT))?;
        Ok(Self { socket, sequence: 0, buffer: vec![0; ANSWER_BYTES] })
    }

    pub fn ask(
        &mut self,
        kind: u16,
        flags: u16,
        fixed: &[u8],
        attributes: &[(u16, &[u8])],
    ) -> io::Result<Answer<'_>> {
        self.sequence = self.sequence.wrapping_add(1);
        let flags = (REQUEST | flags).to_ne_bytes();
        let mut message =
            [&[0; 4][..], &kind.to_ne_bytes(), &flags, &self.sequence.to_ne_bytes(), &[0; 4], fixed].concat();
        for (kind, value) in attributes {
            message.extend(((ATTRIBUTE_HEADER_BYTES + value.len()) as u16).to_ne_bytes());
            message.extend(kind.to_ne_bytes());
            message.extend(*value);
            message.resize(message.len().next_multiple_of(4), 0);
        }
        let len = (message.len() as u32).to_ne_bytes();
        message[..len.len()].copy_from_slice(&len);
        rustix::io::retry_on_intr(|| net::send(&self.socket, &message, SendFlags::empty()))?;
        // An answer to an earlier question may have come late.
        let len = loop {
            let (len, _) = rustix::io::retry_on_intr(|| {
                net::recv(&self.socket, &mut self.buffer[..], RecvFlags::empty())
            })?;
            if word(&self.buffer[..len], 8) == Some(self.sequence) {
                break len;
            }
        };
        let answer = &self.buffer[..len];
        if let Some(code @ 1..) = word(answer, HEADER_BYTES).filter(|_| half_word(answer, 4) == Some(ERROR)) {
            return Err(io::Error::from_raw_os_error(code.wrapping_neg() as i32));
        }
        let parts = answer.get(HEADER_BYTES..).and_then(|body| body.split_at_checked(fixed.len()));
        let (fixed, attributes) = parts.ok_or(io::ErrorKind::InvalidData)?;
        Ok(Answer { fixed, attributes })
    }
}
