//! Parsing and building frames.
//!
//! UDP checksums are neither sent (IPv4 allows zero) nor checked: every payload carries its own CRC or AEAD tag,
//! and a second pass over each chunk would cost as much as copying it.

use etherparse::{
    ArpEthIpv4Packet, ArpOperation, EtherType, Ethernet2Header, Icmpv4Header, Icmpv4Type, IpNumber,
    Ipv4Header, Ipv4Slice, LinkSlice, NetSlice, PacketBuilder, SlicedPacket, TransportSlice, UdpHeader,
};
use std::net::Ipv4Addr;

pub type Mac = [u8; 6];

const BROADCAST: Mac = [0xff; 6];
const TTL: u8 = 64;
/// Not every device pads a shorter frame. Datagrams here are long enough as they are.
const MIN_FRAME_BYTES: usize = 60;
pub(super) const UDP_PAYLOAD_AT: usize = Ethernet2Header::LEN + Ipv4Header::MIN_LEN + UdpHeader::LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Host {
    pub mac: Mac,
    pub ip: Ipv4Addr,
}

pub(super) enum Packet<'a> {
    Udp {
        from: Host,
        source_port: u16,
        port: u16,
        payload: &'a [u8],
    },
    Arp {
        from: Host,
        is_request: bool,
    },
    Echo {
        reply: Vec<u8>,
    },
    Malformed,
    /// For another host, or of a protocol that we do not speak.
    Foreign,
}

pub(super) fn parse(frame: &[u8], us: Host) -> Packet<'_> {
    let Ok(SlicedPacket { link: Some(LinkSlice::Ethernet2(link)), link_exts, net, transport }) =
        SlicedPacket::from_ethernet(frame)
    else {
        return Packet::Malformed;
    };
    if ![us.mac, BROADCAST].contains(&link.destination()) || !link_exts.is_empty() {
        return Packet::Foreign;
    }
    match net {
        Some(NetSlice::Ipv4(ip)) if ip.header().destination_addr() == us.ip => {
            parse_ipv4(&ip, transport, Host { mac: link.source(), ip: ip.header().source_addr() }, us)
        }
        Some(NetSlice::Arp(arp)) => match arp.to_packet().try_eth_ipv4() {
            Ok(arp) if arp.target_ipv4_addr() == us.ip && arp.sender_ipv4_addr() != us.ip => Packet::Arp {
                from: Host { mac: arp.sender_mac, ip: arp.sender_ipv4_addr() },
                is_request: arp.operation == ArpOperation::REQUEST,
            },
            _ => Packet::Foreign,
        },
        _ => Packet::Foreign,
    }
}

fn parse_ipv4<'a>(
    ip: &Ipv4Slice<'a>,
    transport: Option<TransportSlice<'a>>,
    from: Host,
    us: Host,
) -> Packet<'a> {
    let header = ip.header().to_header();
    if header.is_fragmenting_payload() || header.calc_header_checksum() != header.header_checksum {
        return Packet::Malformed;
    }
    match transport {
        Some(TransportSlice::Udp(udp)) => Packet::Udp {
            from,
            source_port: udp.source_port(),
            port: udp.destination_port(),
            payload: udp.payload(),
        },
        Some(TransportSlice::Icmpv4(icmp)) => {
            let Icmpv4Type::EchoRequest(echo) = icmp.icmp_type() else { return Packet::Foreign };
            if Icmpv4Header::with_checksum(icmp.icmp_type(), icmp.payload()).checksum != icmp.checksum() {
                return Packet::Malformed;
            }
            let mut reply = Vec::new();
            PacketBuilder::ethernet2(us.mac, from.mac)
                .ipv4(us.ip.octets(), from.ip.octets(), TTL)
                .icmpv4_echo_reply(echo.id, echo.seq)
                .write(&mut reply, icmp.payload())
                .map_or(Packet::Malformed, |()| Packet::Echo { reply })
        }
        _ => Packet::Foreign,
    }
}

/// Writes the headers ahead of a payload of `len` bytes, which fits the MTU. The packet may not be fragmented.
pub(super) fn put_udp_headers(frame: &mut [u8], from: (Host, u16), to: (Host, u16), len: usize) {
    let length = (UdpHeader::LEN + len) as u16;
    let link = Ethernet2Header { source: from.0.mac, destination: to.0.mac, ether_type: EtherType::IPV4 };
    let mut ip = Ipv4Header {
        total_len: Ipv4Header::MIN_LEN_U16 + length,
        dont_fragment: true,
        time_to_live: TTL,
        protocol: IpNumber::UDP,
        source: from.0.ip.octets(),
        destination: to.0.ip.octets(),
        ..Ipv4Header::default()
    };
    ip.header_checksum = ip.calc_header_checksum();
    let udp = UdpHeader { source_port: from.1, destination_port: to.1, length, checksum: 0 };
    let (link_bytes, rest) = frame[..UDP_PAYLOAD_AT].split_at_mut(Ethernet2Header::LEN);
    let (ip_bytes, udp_bytes) = rest.split_at_mut(Ipv4Header::MIN_LEN);
    link_bytes.copy_from_slice(&link.to_bytes());
    ip_bytes.copy_from_slice(&ip.to_bytes());
    udp_bytes.copy_from_slice(&udp.to_bytes());
}

pub(super) fn arp_request(us: Host, ip: Ipv4Addr) -> Vec<u8> {
    arp(ArpOperation::REQUEST, us, Host { mac: [0; 6], ip }, BROADCAST)
}

pub(super) fn arp_reply(us: Host, to: Host) -> Vec<u8> {
    arp(ArpOperation::REPLY, us, to, to.mac)
}

fn arp(operation: ArpOperation, us: Host, target: Host, destination: Mac) -> Vec<u8> {
    let link = Ethernet2Header { source: us.mac, destination, ether_type: EtherType::ARP };
    let arp = ArpEthIpv4Packet {
        operation,
        sender_mac: us.mac,
        sender_ipv4: us.ip.octets(),
        target_mac: target.mac,
        target_ipv4: target.ip.octets(),
    };
    let mut frame = [&link.to_bytes()[..], &arp.to_bytes()].concat();
    frame.resize(MIN_FRAME_BYTES, 0);
    frame
}
