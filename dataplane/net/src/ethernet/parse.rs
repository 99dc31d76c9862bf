//! Parsing the frames that arrive.

use super::{
    checksum,
    framing::{Framing, Host},
    ipv4, ipv6,
    link::Arrival,
    packet::{Datagram, Packet},
};
use crate::{Ecn, Route};
use etherparse::{IpNumber, LinkExtSlice, LinkSlice, NetSlice, SlicedPacket, TransportSlice, UdpSlice};
use std::net::IpAddr;

pub(crate) fn parse<'a>(frame: &'a [u8], arrival: Arrival, framing: &Framing) -> Packet<'a> {
    let Ok(SlicedPacket { link: Some(LinkSlice::Ethernet2(link)), link_exts, net, transport }) =
        SlicedPacket::from_ethernet(frame)
    else {
        return Packet::Malformed;
    };
    let (us, mac) = (framing.us(), link.source());
    let is_group = link.destination()[0] & 1 == 1;
    if !is_group && link.destination() != us.mac {
        return Packet::Foreign;
    }
    let vlan = match (&link_exts[..], arrival.stripped_vlan) {
        ([], stripped) => stripped,
        ([LinkExtSlice::Vlan(tag)], None) => Some(tag.vlan_identifier().value()),
        _ => return Packet::OtherVlan,
    };
    // A tag with VLAN 0 carries only a priority.
    if vlan.filter(|vlan| *vlan != 0) != framing.vlan() {
        return Packet::OtherVlan;
    }
    match (net, us.ip) {
        (Some(NetSlice::Ipv4(ip)), IpAddr::V4(own)) if ip.header().destination_addr() == own => {
            let header = ip.header();
            let from = Host { mac, ip: header.source_addr().into() };
            match transport {
                _ if header.is_fragmenting_payload() || !checksum::holds_alone(header.slice()) => {
                    Packet::Malformed
                }
                Some(TransportSlice::Udp(udp)) => datagram(&udp, from, header.slice()[1], arrival, framing),
                Some(TransportSlice::Icmpv4(icmp)) => ipv4::handle_icmp(framing, from, &icmp),
                _ => Packet::Foreign,
            }
        }
        (Some(NetSlice::Arp(arp)), IpAddr::V4(own)) => {
            arp.to_packet().try_eth_ipv4().map_or(Packet::Foreign, |arp| ipv4::handle_arp(framing, own, &arp))
        }
        (Some(NetSlice::Ipv6(ip)), IpAddr::V6(own)) => {
            let header = ip.header();
            let is_ours = header.destination_addr() == own;
            match transport {
                _ if is_ours && ip.is_payload_fragmented() => Packet::Malformed,
                Some(TransportSlice::Udp(udp)) if is_ours => {
                    let from = Host { mac, ip: header.source_addr().into() };
                    datagram(&udp, from, header.traffic_class(), arrival, framing)
                }
                Some(TransportSlice::Icmpv6(icmp)) => {
                    ipv6::Icmp::new(framing, own).handle(mac, &header, icmp.slice())
                }
                _ => Packet::Foreign,
            }
        }
        _ => Packet::Foreign,
    }
}

#[inline]
fn datagram<'a>(
    udp: &UdpSlice<'a>,
    from: Host,
    class: u8,
    arrival: Arrival,
    framing: &Framing,
) -> Packet<'a> {
    let holds = || checksum::holds([from.ip, framing.us().ip], IpNumber::UDP, udp.slice());
    let is_sound = match arrival.is_checksum_good {
        // IPv4 allows a datagram to have none.
        _ if udp.checksum() == 0 => from.ip.is_ipv4(),
        Some(true) => true,
        // Some devices are known to be wrong about this.
        Some(false) => holds(),
        None => !framing.always_checksums() || holds(),
    };
    if !is_sound {
        return Packet::BadChecksum;
    }
    let route = Route { remote: (from.ip, udp.source_port()).into(), local_port: udp.destination_port() };
    Packet::Udp(Datagram { mac: from.mac, route, ecn: Ecn::from_bits(class), payload: udp.payload() })
}
