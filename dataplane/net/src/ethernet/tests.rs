use super::*;
use etherparse::{Icmpv4Type, PacketBuilder, SlicedPacket, TransportSlice};

const US: Host = Host { mac: [2; 6], ip: Ipv4Addr::new(127, 9, 0, 2) };
const GATEWAY: Host = Host { mac: [4; 6], ip: Ipv4Addr::new(127, 9, 0, 1) };
const FAR: Ipv4Addr = Ipv4Addr::new(127, 8, 0, 9);

#[derive(Default)]
struct Wire {
    incoming: Vec<Vec<u8>>,
    lent: Vec<u8>,
    sent: Vec<Vec<u8>>,
}

impl Link for Wire {
    fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        self.incoming.drain(..).inspect(|frame| each(frame)).count()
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

fn ports() -> Vec<EthernetPort<Wire>> {
    let interface = Interface {
        address: Ipv4Net::new(US.ip, 24).unwrap(),
        gateway: Some(GATEWAY.ip),
        mtu: 1500,
        first_port: 7400,
        any_loop: |payload| payload == b"read",
    };
    let wakers = [Waker::noop().clone(), Waker::noop().clone()];
    let mut ports =
        EthernetPort::for_queues(vec![Wire::default(), Wire::default()], US.mac, interface, &wakers);
    ports.iter_mut().for_each(|port| assert_eq!(sent(port), [packet::arp_request(US, US.ip)]));
    ports
}

fn sent(port: &mut EthernetPort<Wire>) -> Vec<Vec<u8>> {
    port.flush();
    std::mem::take(&mut port.link.sent)
}

fn deliver(port: &mut EthernetPort<Wire>, frames: &[&[u8]]) -> Vec<(u16, Vec<u8>)> {
    let mut delivered = Vec::new();
    port.link.incoming.extend(frames.iter().map(|frame| frame.to_vec()));
    port.receive(Instant::now(), &mut |route, payload| delivered.push((route.local_port, payload.to_vec())));
    delivered
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let ip = PacketBuilder::ethernet2(GATEWAY.mac, US.mac).ipv4(FAR.octets(), US.ip.octets(), 9);
    ip.udp(5000, port).write(&mut frame, payload).unwrap();
    frame
}

#[test]
fn a_datagram_for_another_subnet_waits_for_the_gateway_whichever_queue_hears_it() {
    let mut ports = ports();
    ports[1].send_to((FAR, 5000).into(), b"hello");
    assert_eq!(sent(&mut ports[1]), [packet::arp_request(US, GATEWAY.ip)]);
    deliver(&mut ports[0], &[&packet::arp_reply(GATEWAY, US)]);
    deliver(&mut ports[1], &[]);
    let frames = sent(&mut ports[1]);
    let parsed = packet::parse(&frames[0], Host { mac: GATEWAY.mac, ip: FAR });
    assert!(matches!(parsed, Packet::Udp { from: US, source_port: 7401, port: 5000, payload: b"hello" }));
}

#[test]
fn datagrams_reach_the_loop_of_their_port_unless_any_loop_will_do() {
    let mut ports = ports();
    let frames: [&[u8]; 3] = [&udp(7401, b"quic"), &udp(7401, b"read"), &udp(7402, b"read")];
    assert_eq!(deliver(&mut ports[0], &frames), [(7401, b"read".to_vec())]);
    assert_eq!(deliver(&mut ports[1], &[]), [(7401, b"quic".to_vec())]);
}

#[test]
fn arp_and_echo_requests_are_answered() {
    let port = &mut ports()[0];
    let mut ping = Vec::new();
    let ip = PacketBuilder::ethernet2(GATEWAY.mac, US.mac).ipv4(GATEWAY.ip.octets(), US.ip.octets(), 9);
    ip.icmpv4_echo_request(1, 2).write(&mut ping, b"ping").unwrap();
    deliver(port, &[&packet::arp_request(GATEWAY, US.ip), &packet::arp_request(GATEWAY, FAR), &ping]);
    let [arp, pong] = &sent(port)[..] else { panic!("expected two answers") };
    assert_eq!(*arp, packet::arp_reply(US, GATEWAY));
    let Some(TransportSlice::Icmpv4(pong)) = SlicedPacket::from_ethernet(pong).unwrap().transport else {
        panic!()
    };
    assert!(matches!(pong.icmp_type(), Icmpv4Type::EchoReply(_)) && pong.payload() == b"ping");
}

#[test]
fn truncated_damaged_and_fragmented_frames_are_counted_and_dropped() {
    let port = &mut ports()[0];
    let whole = udp(7400, b"payload");
    let mut bad: Vec<Vec<u8>> = (0..whole.len()).map(|len| whole[..len].to_vec()).collect();
    for (at, bits) in [(20, 0x20), (22, 1), (38, 1)] {
        bad.push(whole.clone());
        bad.last_mut().unwrap()[at] ^= bits;
    }
    assert_eq!(deliver(port, &bad.iter().map(Vec::as_slice).collect::<Vec<_>>()), []);
    assert_eq!(port.counters().malformed, bad.len() as u64);
}
