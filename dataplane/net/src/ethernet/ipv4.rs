//! ARP, as in RFC 826 and RFC 5227, and ICMP echo.

use super::{
    checksum,
    framing::{BROADCAST, Framing, HOP_LIMIT, Host, IpFields, Mac},
    packet::{Claim, Packet, is_unicast},
};
use crate::Ecn;
use etherparse::{
    ArpEthIpv4Packet, ArpOperation, EtherType, Icmpv4Header, Icmpv4Slice, Icmpv4Type, IpNumber,
};
use std::net::Ipv4Addr;

/// A request for our `own` address announces it.
pub(super) fn request(framing: &Framing, own: Ipv4Addr, ip: Ipv4Addr) -> Vec<u8> {
    arp(framing, ArpOperation::REQUEST, own, None, ip)
}

fn arp(framing: &Framing, operation: ArpOperation, own: Ipv4Addr, to: Option<Mac>, ip: Ipv4Addr) -> Vec<u8> {
    let arp = ArpEthIpv4Packet {
        operation,
        sender_mac: framing.us().mac,
        sender_ipv4: own.octets(),
        target_mac: to.unwrap_or_default(),
        target_ipv4: ip.octets(),
    };
    framing.frame(to.unwrap_or(BROADCAST), EtherType::ARP, &arp.to_bytes())
}

pub(super) fn handle_arp(framing: &Framing, own: Ipv4Addr, packet: &ArpEthIpv4Packet) -> Packet<'static> {
    let (mac, ip) = (packet.sender_mac, packet.sender_ipv4_addr());
    if !is_unicast(mac) || mac == framing.us().mac {
        return Packet::Foreign;
    }
    if ip == own {
        return Packet::Conflict;
    }
    let is_for_us = packet.target_ipv4_addr() == own;
    let is_asked = is_for_us && packet.operation == ArpOperation::REQUEST;
    Packet::Control {
        // A host that asks whether an address is free has none yet.
        claim: (!ip.is_unspecified()).then_some(Claim { host: Host { mac, ip: ip.into() }, is_for_us }),
        reply: is_asked.then(|| arp(framing, ArpOperation::REPLY, own, Some(mac), ip)),
    }
}

pub(super) fn handle_icmp(framing: &Framing, from: Host, icmp: &Icmpv4Slice<'_>) -> Packet<'static> {
    let Icmpv4Type::EchoRequest(echo) = icmp.icmp_type() else { return Packet::Foreign };
    if !checksum::holds_alone(icmp.slice()) {
        return Packet::Malformed;
    }
    let header = Icmpv4Header::with_checksum(Icmpv4Type::EchoReply(echo), icmp.payload());
    let fields = IpFields {
        from: framing.us().ip,
        to: from.ip,
        protocol: IpNumber::ICMP,
        hop_limit: HOP_LIMIT,
        ecn: Ecn::default(),
    };
    Packet::reply(framing.packet(from.mac, &fields, &[&header.to_bytes()[..], icmp.payload()].concat()))
}
