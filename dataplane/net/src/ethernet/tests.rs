//! The frames that a port gets are built, and those that it sends are read, by etherparse alone.

use super::{Arrival, EthernetPort, Interface, Link};
use crate::{DeviceMonitor, Ecn, Marks, Port};
use etherparse::{
    ArpEthIpv4Packet, ArpOperation, Icmpv4Type, Icmpv6Type, LinkExtSlice, NetSlice, PacketBuilder,
    SlicedPacket, TransportSlice, VlanId,
};
use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::fd::BorrowedFd,
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};

type Mac = [u8; 6];

const OUR_MAC: Mac = [2; 6];
const ROUTER_MAC: Mac = [4; 6];
const OTHER_MAC: Mac = [6; 6];
const US: Ipv4Addr = Ipv4Addr::new(127, 9, 0, 2);
const GATEWAY: Ipv4Addr = Ipv4Addr::new(127, 9, 0, 1);
const FAR: Ipv4Addr = Ipv4Addr::new(127, 8, 0, 9);
const US_6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2);
const GATEWAY_6: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
const FAR_6: Ipv6Addr = Ipv6Addr::new(0xfd01, 0, 0, 0, 0, 0, 0, 9);

#[derive(Default)]
struct Wire {
    incoming: Vec<Vec<u8>>,
    arrival: Arrival,
    lent: Vec<u8>,
    sent: Vec<Vec<u8>>,
}

impl Link for Wire {
    fn receive(&mut self, mut each: impl FnMut(&[u8], Arrival)) -> usize {
        self.incoming.drain(..).inspect(|frame| each(frame, self.arrival)).count()
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        self.lent.resize(2048, 0);
        Some(&mut self.lent)
    }

    fn commit(&mut self, len: usize) {
        self.sent.push(self.lent[..len].to_vec());
    }

    fn flush(&mut self) -> bool {
        true
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// Two loops, on a clock that only the test moves.
struct Node {
    ports: Vec<EthernetPort<Wire>>,
    monitor: Arc<DeviceMonitor>,
    now: Instant,
}

fn ipv4() -> Interface {
    let interface = Interface::new("127.9.0.2/24".parse().unwrap(), 7400, 1500);
    Interface { gateway: Some(GATEWAY.into()), any_loop: |payload| payload == b"read", ..interface }
}

fn ipv6() -> Interface {
    Interface { address: "fd00::2/64".parse().unwrap(), gateway: Some(GATEWAY_6.into()), ..ipv4() }
}

impl Node {
    fn new(interface: Interface) -> Self {
        let (wakers, monitor) = ([Waker::noop().clone(), Waker::noop().clone()], Arc::default());
        let links = vec![Wire::default(), Wire::default()];
        let ports = EthernetPort::for_queues(links, OUR_MAC, interface, &wakers, &monitor);
        Self { ports, monitor, now: Instant::now() }
    }

    fn deliver(&mut self, index: usize, frames: &[&[u8]]) -> Vec<(u16, Vec<u8>)> {
        let mut delivered = Vec::new();
        self.ports[index].link().incoming.extend(frames.iter().map(|frame| frame.to_vec()));
        self.ports[index]
            .receive(self.now, &mut |route, payload| delivered.push((route.local_port, payload.to_vec())));
        delivered
    }

    /// What a loop sends in its next turn.
    fn sent(&mut self, index: usize) -> Vec<Vec<u8>> {
        self.deliver(index, &[]);
        self.ports[index].flush();
        std::mem::take(&mut self.ports[index].link().sent)
    }

    /// The MAC address to which the second loop sends a datagram for `ip`.
    fn next_hop(&mut self, ip: impl Into<IpAddr>) -> Option<Mac> {
        self.sent(1);
        self.ports[1].send_to((ip.into(), 5000).into(), b"hello");
        self.sent(1)
            .iter()
            .find(|frame| frame.ends_with(b"hello"))
            .map(|frame| frame[..6].try_into().unwrap())
    }

    fn counter(&self, name: &str) -> u64 {
        self.monitor.report().counters.named().iter().find(|(known, ..)| *known == name).unwrap().2
    }
}

fn udp_from(mac: Mac, ip: IpAddr, port: u16, payload: &[u8]) -> Vec<u8> {
    let (mut frame, link) = (Vec::new(), PacketBuilder::ethernet2(mac, OUR_MAC));
    let packet = match ip {
        IpAddr::V4(ip) => link.ipv4(ip.octets(), US.octets(), 9),
        IpAddr::V6(ip) => link.ipv6(ip.octets(), US_6.octets(), 9),
    };
    packet.udp(5000, port).write(&mut frame, payload).unwrap();
    frame
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    udp_from(ROUTER_MAC, FAR.into(), port, payload)
}

fn arp(operation: ArpOperation, mac: Mac, sender: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
    let (sender_ipv4, target_ipv4) = (sender.octets(), target.octets());
    let arp = ArpEthIpv4Packet { operation, sender_mac: mac, sender_ipv4, target_mac: [0; 6], target_ipv4 };
    [&[0xff; 6][..], &mac, &[8, 6], &arp.to_bytes()].concat()
}

fn arp_in(frame: &[u8]) -> (ArpOperation, Ipv4Addr) {
    let Some(NetSlice::Arp(arp)) = SlicedPacket::from_ethernet(frame).unwrap().net else {
        panic!("it is not ARP")
    };
    let arp = arp.to_packet().try_eth_ipv4().unwrap();
    assert_eq!((arp.sender_mac, arp.sender_ipv4_addr()), (OUR_MAC, US));
    (arp.operation, arp.target_ipv4_addr())
}

fn discovery(kind: u8, flags: u8, from: Ipv6Addr, hop_limit: u8, target: Ipv6Addr, option: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let packet = PacketBuilder::ethernet2(ROUTER_MAC, OUR_MAC).ipv6(from.octets(), US_6.octets(), hop_limit);
    packet
        .icmpv6_raw(kind, 0, [flags, 0, 0, 0])
        .write(&mut frame, &[&target.octets(), option].concat())
        .unwrap();
    frame
}

/// Its type and its destination.
fn icmpv6_in(frame: &[u8]) -> (u8, Ipv6Addr) {
    let SlicedPacket { net: Some(NetSlice::Ipv6(ip)), transport: Some(TransportSlice::Icmpv6(icmp)), .. } =
        SlicedPacket::from_ethernet(frame).unwrap()
    else {
        panic!("it is not ICMPv6")
    };
    assert!(icmp.is_checksum_valid(ip.header().source(), ip.header().destination()));
    (icmp.type_u8(), ip.header().destination_addr())
}

#[test]
fn a_datagram_for_another_subnet_waits_for_the_gateway_whichever_queue_hears_it() {
    let mut node = Node::new(ipv4());
    node.ports[1].send_to((FAR, 5000).into(), b"hello");
    assert_eq!(arp_in(&node.sent(1)[0]), (ArpOperation::REQUEST, GATEWAY));
    node.deliver(0, &[&arp(ArpOperation::REPLY, ROUTER_MAC, GATEWAY, US)]);
    let [frame] = &node.sent(1)[..] else { panic!("expected the datagram alone") };
    let Some(TransportSlice::Udp(udp)) = SlicedPacket::from_ethernet(frame).unwrap().transport else {
        panic!()
    };
    assert_eq!(
        (&frame[..6], udp.source_port(), udp.destination_port(), udp.payload()),
        (&ROUTER_MAC[..], 7401, 5000, &b"hello"[..])
    );
}

#[test]
fn only_arp_moves_the_gateway() {
    let mut node = Node::new(ipv4());
    node.deliver(0, &[&arp(ArpOperation::REPLY, ROUTER_MAC, GATEWAY, US)]);
    assert_eq!(node.next_hop(FAR), Some(ROUTER_MAC));
    let routed = [FAR, GATEWAY].map(|ip| udp_from(OTHER_MAC, ip.into(), 7401, b"quic"));
    assert_eq!(node.deliver(1, &[&routed[0], &routed[1]]).len(), 2);
    assert_eq!(node.next_hop(FAR), Some(ROUTER_MAC));
    for (operation, mac) in [(ArpOperation::REQUEST, OTHER_MAC), (ArpOperation::REPLY, ROUTER_MAC)] {
        node.deliver(0, &[&arp(operation, mac, GATEWAY, GATEWAY)]);
        assert_eq!(node.next_hop(FAR), Some(mac));
    }
}

#[test]
fn a_neighbour_is_answered_at_once_where_its_datagram_came_from_until_it_says_otherwise() {
    let (mut node, near) = (Node::new(ipv4()), Ipv4Addr::new(127, 9, 0, 7));
    node.deliver(0, &[&arp(ArpOperation::REQUEST, OTHER_MAC, near, near)]);
    assert_eq!(node.next_hop(near), None, "an announcement adds nobody to the table");
    node.deliver(1, &[&udp_from(ROUTER_MAC, near.into(), 7401, b"quic")]);
    assert_eq!(node.next_hop(near), Some(ROUTER_MAC));
    node.deliver(0, &[&arp(ArpOperation::REPLY, OTHER_MAC, near, US)]);
    assert_eq!(node.next_hop(near), Some(OTHER_MAC));
}

#[test]
fn the_address_is_announced_three_times_whenever_the_link_comes_up() {
    let mut node = Node::new(ipv4());
    for (is_up, expected) in [(false, 0), (true, 3), (false, 0), (true, 3)] {
        node.monitor.set_link(is_up);
        let second = |_| {
            node.now += Duration::from_secs(1);
            [node.sent(0), node.sent(1)].concat()
        };
        let announced: Vec<_> = (0..5).flat_map(second).map(|frame| arp_in(&frame)).collect();
        assert_eq!(announced, vec![(ArpOperation::REQUEST, US); expected]);
    }
    assert_eq!(node.counter("link_losses"), 1);
}

#[test]
fn datagrams_reach_the_loop_of_their_port_unless_any_loop_will_do() {
    let mut node = Node::new(ipv4());
    let frames: [&[u8]; 3] = [&udp(7401, b"quic"), &udp(7401, b"read"), &udp(7402, b"read")];
    assert_eq!(node.deliver(0, &frames), [(7401, b"read".to_vec())]);
    assert_eq!(node.deliver(1, &[]), [(7401, b"quic".to_vec())]);
    assert_eq!(node.counter("handed_over"), 1);
}

#[test]
fn arp_and_echo_requests_are_answered_and_a_rival_for_the_address_is_counted() {
    let mut node = Node::new(ipv4());
    let mut ping = Vec::new();
    let ip = PacketBuilder::ethernet2(ROUTER_MAC, OUR_MAC).ipv4(GATEWAY.octets(), US.octets(), 9);
    ip.icmpv4_echo_request(1, 2).write(&mut ping, b"ping").unwrap();
    let request = |sender, target| arp(ArpOperation::REQUEST, ROUTER_MAC, sender, target);
    node.deliver(0, &[&request(GATEWAY, US), &request(GATEWAY, FAR), &request(US, US), &ping]);
    let [arp, pong] = &node.sent(0)[..] else { panic!("expected two answers") };
    assert_eq!((arp_in(arp), node.counter("address_conflicts")), ((ArpOperation::REPLY, GATEWAY), 1));
    let Some(TransportSlice::Icmpv4(pong)) = SlicedPacket::from_ethernet(pong).unwrap().transport else {
        panic!()
    };
    assert!(matches!(pong.icmp_type(), Icmpv4Type::EchoReply(_)) && pong.payload() == b"ping");
}

#[test]
fn truncated_damaged_and_fragmented_frames_are_counted_and_dropped() {
    let mut node = Node::new(ipv4());
    let whole = udp(7400, b"payload");
    let mut bad: Vec<Vec<u8>> = (0..whole.len()).map(|len| whole[..len].to_vec()).collect();
    for (at, bits) in [(20, 0x20), (22, 1), (38, 1)] {
        bad.push(whole.clone());
        bad.last_mut().unwrap()[at] ^= bits;
    }
    assert_eq!(node.deliver(0, &bad.iter().map(Vec::as_slice).collect::<Vec<_>>()), []);
    assert_eq!(node.ports[0].counters().malformed, bad.len() as u64);
}

#[test]
fn only_frames_of_the_ports_vlan_arrive_whether_or_not_the_device_strips_their_tags() {
    let tagged = |vlan| {
        let (mut frame, link) = (Vec::new(), PacketBuilder::ethernet2(ROUTER_MAC, OUR_MAC));
        let packet = link.single_vlan(VlanId::try_new(vlan).unwrap()).ipv4(FAR.octets(), US.octets(), 9);
        packet.udp(5000, 7400).write(&mut frame, b"quic").unwrap();
        frame
    };
    let frames = [udp(7400, b"quic"), tagged(0), tagged(100), tagged(200)];
    for (vlan, stripped_vlan, expected) in
        [(None, None, [1, 1, 0, 0]), (Some(100), None, [0, 0, 1, 0]), (Some(100), Some(100), [1, 0, 0, 0])]
    {
        let mut node = Node::new(Interface { vlan, ..ipv4() });
        node.ports[0].link().arrival.stripped_vlan = stripped_vlan;
        assert_eq!(frames.each_ref().map(|frame| node.deliver(0, &[frame]).len()), expected);
        assert_eq!(node.counter("other_vlan") as usize, 4 - expected.iter().sum::<usize>());
    }
}

#[test]
fn a_datagram_carries_its_vlan_its_marks_and_its_checksum() {
    for (interface, peer) in [(ipv4(), IpAddr::from(GATEWAY)), (ipv6(), GATEWAY_6.into())] {
        let marks = Marks { dscp: 46, uses_ecn: true };
        let mut node = Node::new(Interface { vlan: Some(100), marks, always_checksums: true, ..interface });
        node.ports[0].link().arrival.stripped_vlan = Some(100);
        node.deliver(0, &[&udp_from(ROUTER_MAC, peer, 7400, b"quic")]);
        node.ports[0].send_to_with_ecn((peer, 5000).into(), Ecn::from_bits(2), b"odd");
        let frame = node.sent(0).remove(0);
        let packet = SlicedPacket::from_ethernet(&frame).unwrap();
        let ([LinkExtSlice::Vlan(tag)], Some(TransportSlice::Udp(udp))) =
            (&packet.link_exts[..], packet.transport)
        else {
            panic!("it is no tagged datagram")
        };
        let (class, sum) = match packet.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                let header = ip.header().to_header();
                assert_eq!(header.header_checksum, header.calc_header_checksum());
                (ip.header().slice()[1], udp.to_header().calc_checksum_ipv4(&header, b"odd").unwrap())
            }
            NetSlice::Ipv6(ip) => {
                let header = ip.header().to_header();
                (header.traffic_class, udp.to_header().calc_checksum_ipv6(&header, b"odd").unwrap())
            }
            NetSlice::Arp(_) => unreachable!(),
        };
        assert_eq!((tag.vlan_identifier().value(), tag.priority_code_point().value()), (100, 5));
        assert_eq!((class, udp.checksum()), (46 << 2 | 2, sum));
    }
}

#[test]
fn a_checksum_is_the_same_however_its_bytes_are_divided() {
    let (ends, bytes) = ([US.into(), FAR.into()], Vec::from_iter(200..=255));
    let sum = |parts: &[&[u8]]| super::checksum::make(ends, etherparse::IpNumber::UDP, parts);
    for (first, second) in [(0, 0), (1, 2), (3, 3), (7, 20), (8, 55)] {
        assert_eq!(sum(&[&bytes[..first], &bytes[first..second], &bytes[second..]]), sum(&[&bytes]));
    }
}

#[test]
fn a_wrong_checksum_is_dropped_if_the_device_doubts_it_or_the_config_asks() {
    let good = udp(7400, b"quic");
    let (mut bad, mut absent) = (good.clone(), good.clone());
    bad[42] ^= 1;
    absent[40..42].fill(0);
    for (always_checksums, is_checksum_good, expected) in
        [(false, None, [1, 1, 1]), (true, None, [1, 0, 1]), (false, Some(false), [1, 0, 1])]
    {
        let mut node = Node::new(Interface { always_checksums, ..ipv4() });
        node.ports[0].link().arrival.is_checksum_good = is_checksum_good;
        assert_eq!([&good, &bad, &absent].map(|frame| node.deliver(0, &[frame]).len()), expected);
        assert_eq!(node.counter("bad_checksums") as usize, 1 - expected[1]);
    }
}

#[test]
fn an_ipv6_gateway_is_solicited_and_followed_when_it_moves() {
    let mut node = Node::new(ipv6());
    node.ports[1].send_to((FAR_6, 5000).into(), b"first");
    assert_eq!(icmpv6_in(&node.sent(1)[0]), (135, "ff02::1:ff00:1".parse().unwrap()));
    // Solicited, overriding, neither, and from beyond a router.
    for (flags, hop_limit, mac, expected) in [
        (0x40, 255, ROUTER_MAC, ROUTER_MAC),
        (0x20, 255, OTHER_MAC, OTHER_MAC),
        (0, 255, ROUTER_MAC, OTHER_MAC),
        (0x20, 254, ROUTER_MAC, OTHER_MAC),
    ] {
        node.deliver(
            0,
            &[&discovery(136, flags, GATEWAY_6, hop_limit, GATEWAY_6, &[&[2, 1], &mac[..]].concat())],
        );
        assert_eq!(node.next_hop(FAR_6), Some(expected));
    }
    assert_eq!(node.next_hop(FAR), None);
}

#[test]
fn an_ipv6_address_is_announced_and_answers_solicitations_and_echoes() {
    let (mut node, all) = (Node::new(ipv6()), "ff02::1".parse().unwrap());
    node.monitor.set_link(true);
    let mut ping = Vec::new();
    let ip = PacketBuilder::ethernet2(ROUTER_MAC, OUR_MAC).ipv6(FAR_6.octets(), US_6.octets(), 9);
    ip.icmpv6(Icmpv6Type::EchoRequest(etherparse::IcmpEchoHeader { id: 1, seq: 2 }))
        .write(&mut ping, b"p")
        .unwrap();
    let solicit = |from, target, option: &[u8]| discovery(135, 0, from, 255, target, option);
    let frames = [
        solicit(GATEWAY_6, US_6, &[1, 1, 4, 4, 4, 4, 4, 4]),
        solicit(Ipv6Addr::UNSPECIFIED, US_6, &[]),
        solicit(GATEWAY_6, FAR_6, &[]),
        solicit(GATEWAY_6, US_6, &[1, 0, 4, 4, 4, 4, 4, 4]),
        ping,
    ];
    node.deliver(0, &frames.each_ref().map(Vec::as_slice));
    let sent: Vec<_> = node.sent(0).iter().map(|frame| icmpv6_in(frame)).collect();
    let group = "ff02::1:ff00:2".parse().unwrap();
    assert_eq!(sent, [(136, GATEWAY_6), (136, all), (129, FAR_6), (131, group), (136, all)]);
    assert_eq!((node.next_hop(FAR_6), node.ports[0].counters().malformed), (Some(ROUTER_MAC), 1));
}
