//! The headers of the frames that we send.
//!
//! Every payload carries its own CRC or AEAD tag, and a second pass over each chunk would cost as much as copying it.
//! So the processor makes a UDP checksum only where IPv6 demands one, or the config asks for it.

use super::{checksum, interface::Interface};
use crate::{Ecn, Marks, Route};
use etherparse::{
    EtherType, Ethernet2Header, IpNumber, Ipv4Header, Ipv6Header, UdpHeader, checksum::Sum16BitWords,
};
use std::net::IpAddr;

pub type Mac = [u8; 6];

pub(super) const BROADCAST: Mac = [0xff; 6];
pub(super) const HOP_LIMIT: u8 = 64;
const VLAN_TAG_BYTES: usize = 4;
/// Not every device pads a shorter frame. Datagrams here are long enough as they are.
const MIN_FRAME_BYTES: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    pub mac: Mac,
    pub ip: IpAddr,
}

/// What is the same in all frames of a port.
#[derive(Clone, Copy)]
pub(crate) struct Framing {
    us: Host,
    vlan: Option<u16>,
    marks: Marks,
    always_checksums: bool,
}

/// The fields of an IP header that differ between our packets.
pub(super) struct IpFields {
    pub from: IpAddr,
    pub to: IpAddr,
    pub protocol: IpNumber,
    pub hop_limit: u8,
    pub ecn: Ecn,
}

impl Framing {
    pub fn new(mac: Mac, interface: &Interface) -> Self {
        let &Interface { address, vlan, marks, always_checksums, .. } = interface;
        Self { us: Host { mac, ip: address.addr() }, vlan, marks, always_checksums }
    }

    pub fn us(&self) -> Host {
        self.us
    }

    pub(super) fn vlan(&self) -> Option<u16> {
        self.vlan
    }

    pub(super) fn always_checksums(&self) -> bool {
        self.always_checksums
    }

    fn ip_at(&self) -> usize {
        Ethernet2Header::LEN + if self.vlan.is_some() { VLAN_TAG_BYTES } else { 0 }
    }

    fn transport_at(&self) -> usize {
        self.ip_at() + if self.us.ip.is_ipv4() { Ipv4Header::MIN_LEN } else { Ipv6Header::LEN }
    }

    pub fn payload_at(&self) -> usize {
        self.transport_at() + UdpHeader::LEN
    }

    #[inline]
    fn put_link(&self, frame: &mut [u8], to: Mac, ether_type: EtherType) {
        frame[..6].copy_from_slice(&to);
        frame[6..12].copy_from_slice(&self.us.mac);
        if let Some(vlan) = self.vlan {
            // The priority is the class of the DSCP, as switches map it unless they are told otherwise.
            let tag = u16::from(self.marks.dscp >> 3) << 13 | vlan;
            frame[12..14].copy_from_slice(&EtherType::VLAN_TAGGED_FRAME.0.to_be_bytes());
            frame[14..16].copy_from_slice(&tag.to_be_bytes());
        }
        frame[self.ip_at() - 2..self.ip_at()].copy_from_slice(&ether_type.0.to_be_bytes());
    }

    /// Writes the headers ahead of `len` bytes. The packet may not be fragmented. Both its ends are of our family.
    #[inline]
    fn put_ip(&self, frame: &mut [u8], mac: Mac, fields: &IpFields, len: usize) {
        const DONT_FRAGMENT: u8 = 0x40;
        self.put_link(frame, mac, if self.us.ip.is_ipv4() { EtherType::IPV4 } else { EtherType::IPV6 });
        let header = &mut frame[self.ip_at()..self.transport_at()];
        let (class, protocol) = (self.marks.traffic_class(fields.ecn), fields.protocol.0);
        match (fields.from, fields.to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let [high, low] = ((Ipv4Header::MIN_LEN + len) as u16).to_be_bytes();
                let words = [
                    [0x45, class, high, low],
                    [0, 0, DONT_FRAGMENT, 0],
                    [fields.hop_limit, protocol, 0, 0],
                    from.octets(),
                    to.octets(),
                ];
                let sum = Sum16BitWords::new().add_slice(words.as_flattened()).ones_complement();
                header.copy_from_slice(words.as_flattened());
                header[10..12].copy_from_slice(&sum.to_ne_bytes());
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let [high, low] = (len as u16).to_be_bytes();
                let first = [0x60 | class >> 4, class << 4, 0, 0, high, low, protocol, fields.hop_limit];
                header[..8].copy_from_slice(&first);
                header[8..24].copy_from_slice(&from.octets());
                header[24..].copy_from_slice(&to.octets());
            }
            _ => unreachable!("a next hop is found only for an address of our family"),
        }
    }

    /// Writes the headers ahead of a payload of `len` bytes, which fits the MTU. The UDP checksum is left zero.
    #[inline]
    pub fn put_udp_headers(&self, frame: &mut [u8], mac: Mac, route: Route, ecn: Ecn, len: usize) {
        let (from, to) = (self.us.ip, route.remote.ip());
        let length = UdpHeader::LEN + len;
        self.put_ip(
            frame,
            mac,
            &IpFields { from, to, protocol: IpNumber::UDP, hop_limit: HOP_LIMIT, ecn },
            length,
        );
        let udp = UdpHeader {
            source_port: route.local_port,
            destination_port: route.remote.port(),
            length: length as u16,
            checksum: 0,
        };
        frame[self.transport_at()..self.payload_at()].copy_from_slice(&udp.to_bytes());
    }

    /// Fills in the UDP checksum, if we must. The datagram is the end of `frame`, and then the `rest`.
    #[inline]
    pub fn put_udp_checksum(&self, frame: &mut [u8], to: IpAddr, rest: [&[u8]; 2]) {
        if self.always_checksums || to.is_ipv6() {
            let udp = &mut frame[self.transport_at()..];
            let sum = checksum::make([self.us.ip, to], IpNumber::UDP, &[udp, rest[0], rest[1]]);
            udp[6..UdpHeader::LEN].copy_from_slice(&sum);
        }
    }

    /// A whole frame that is no datagram.
    pub(super) fn frame(&self, to: Mac, ether_type: EtherType, payload: &[u8]) -> Vec<u8> {
        let mut frame = [&vec![0; self.ip_at()], payload].concat();
        self.put_link(&mut frame, to, ether_type);
        frame.resize(frame.len().max(MIN_FRAME_BYTES), 0);
        frame
    }

    pub(super) fn packet(&self, to: Mac, fields: &IpFields, payload: &[u8]) -> Vec<u8> {
        let mut frame = [&vec![0; self.transport_at()], payload].concat();
        self.put_ip(&mut frame, to, fields, payload.len());
        frame.resize(frame.len().max(MIN_FRAME_BYTES), 0);
        frame
    }
}
