//! The internet checksum of UDP and ICMPv6, over bytes that lie in several places.

use etherparse::{IpNumber, checksum::Sum16BitWords};
use std::net::IpAddr;

fn sum(ends: [IpAddr; 2], protocol: IpNumber, parts: &[&[u8]]) -> Sum16BitWords {
    let mut sum = ends.iter().fold(Sum16BitWords::new(), |sum, end| match end {
        IpAddr::V4(ip) => sum.add_slice(&ip.octets()),
        IpAddr::V6(ip) => sum.add_slice(&ip.octets()),
    });
    let mut len = 0;
    for part in parts {
        let of_part = !Sum16BitWords::new().add_slice(part).ones_complement();
        // A part that begins in the middle of a word has its bytes in the other halves.
        sum = sum.add_2bytes(if len % 2 == 0 { of_part } else { of_part.swap_bytes() }.to_ne_bytes());
        len += part.len();
    }
    sum.add_2bytes([0, protocol.0]).add_2bytes((len as u16).to_be_bytes())
}

/// The field for `parts`, in which it is still zero. `ends` are the packet's source and destination.
pub(super) fn make(ends: [IpAddr; 2], protocol: IpNumber, parts: &[&[u8]]) -> [u8; 2] {
    sum(ends, protocol, parts).to_ones_complement_with_no_zero().to_ne_bytes()
}

pub(super) fn holds(ends: [IpAddr; 2], protocol: IpNumber, bytes: &[u8]) -> bool {
    sum(ends, protocol, &[bytes]).ones_complement() == 0
}

/// For an IPv4 header or an ICMPv4 message, which cover no addresses but their own.
pub(super) fn holds_alone(bytes: &[u8]) -> bool {
    Sum16BitWords::new().add_slice(bytes).ones_complement() == 0
}
