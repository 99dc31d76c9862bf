//! Frames that arrive at a DPDK port.

use std::{
    os::fd::BorrowedFd,
    sync::mpsc::{Receiver, Sender, channel},
    task::Waker,
    time::Instant,
};
use tailcast_net::{
    Port,
    ethernet::{Arrival, EthernetPort, Interface, Link},
};

const FRAME_BYTES: usize = 1518;
/// The longest answer that does not depend on its question is a neighbour advertisement.
const ANSWER_BYTES: usize = 90;
const ETHERNET_BYTES: usize = 14;
const IP_END: usize = ETHERNET_BYTES + 20;
const IPV6_END: usize = ETHERNET_BYTES + 40;
const US_6: [u8; 16] = 0xfd00_0000_0000_0000_0000_0000_0000_0002_u128.to_be_bytes();

struct Wire {
    incoming: Receiver<Vec<u8>>,
    sent: Sender<usize>,
    buffer: [u8; FRAME_BYTES],
}

impl Link for Wire {
    fn receive(&mut self, mut each: impl FnMut(&[u8], Arrival)) -> usize {
        self.incoming.try_iter().inspect(|frame| each(frame, Arrival::default())).count()
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        Some(&mut self.buffer)
    }

    fn commit(&mut self, len: usize) {
        self.sent.send(len).expect("the check listens");
    }

    fn flush(&mut self) -> bool {
        true
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// The internet checksum of `bytes`, put at `at` among them.
fn seal(bytes: &mut [u8], at: usize) {
    bytes[at..at + 2].fill(0);
    let sum: u64 =
        bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0))).sum();
    bytes[at..at + 2].copy_from_slice(&((0xffff - sum % 0xffff) as u16 % 0xffff).to_be_bytes());
}

pub fn check(bytes: &[u8]) {
    let mut frame = bytes.to_vec();
    if frame.len() >= IP_END + 4 && frame[12..ETHERNET_BYTES] == [8, 0] {
        seal(&mut frame[ETHERNET_BYTES..IP_END], 10);
        if frame[ETHERNET_BYTES + 9] == 1 {
            seal(&mut frame[IP_END..], 2);
        }
    }
    let is_ipv6 = frame.get(12..ETHERNET_BYTES) == Some(&[0x86, 0xdd]);
    if is_ipv6 && frame.len() >= IPV6_END + 4 && frame[ETHERNET_BYTES + 6] == 58 {
        let pseudo = [&((frame.len() - IPV6_END) as u16).to_be_bytes()[..], &[0, 58]].concat();
        let mut covered = [&pseudo, &frame[IPV6_END - 32..]].concat();
        seal(&mut covered, pseudo.len() + 32 + 2);
        frame[IPV6_END - 32..].copy_from_slice(&covered[pseudo.len()..]);
    }
    let (arrive, incoming) = channel();
    let (sent, lengths) = channel();
    let address = if is_ipv6 { "fd00::2/64" } else { "127.9.0.2/24" }.parse().expect("a subnet");
    let vlan = (frame.get(12) == Some(&0x81)).then_some(7);
    let interface = Interface { vlan, ..Interface::new(address, 7400, 1500) };
    let wire = Wire { incoming, sent, buffer: [0; FRAME_BYTES] };
    let wakers = std::slice::from_ref(Waker::noop());
    let mut port =
        EthernetPort::for_queues(vec![wire], [2; 6], interface, wakers, &Default::default()).remove(0);
    arrive.send(frame).expect("the port listens");
    port.receive(Instant::now(), &mut |_, payload| assert!(payload.len() + IP_END < bytes.len()));
    port.flush();
    assert!(lengths.try_iter().all(|len| len <= bytes.len().max(ANSWER_BYTES)));
}

/// UDP, an echo request, and questions and answers about neighbours, by IPv4, by IPv6 and on a VLAN.
pub fn samples() -> Vec<Vec<u8>> {
    let ends = [[2; 6], [4; 6]].concat();
    let them = [127, 9, 0, 1];
    let us = [127, 9, 0, 2];
    let ip = |protocol: u8, payload: &[u8]| {
        [
            &ends[..],
            &[8, 0, 0x45, 0, 0, 20 + payload.len() as u8, 0, 0, 0x40, 0, 9, protocol, 0, 0],
            &them,
            &us,
            payload,
        ]
        .concat()
    };
    let ipv6 = |protocol: u8, payload: &[u8]| {
        let header = [0x86, 0xdd, 0x60, 0, 0, 0, 0, payload.len() as u8, protocol, 255];
        [&ends[..], &header, &US_6[..15], &[1], &US_6, payload].concat()
    };
    let udp = [0x13, 0x88, 0x1c, 0xe8, 0, 12, 0, 1, 1, 2, 3, 4];
    let arp = [&[8, 6, 0, 1, 8, 0, 6, 4, 0, 1][..], &[4; 6], &them, &[0; 6], &us].concat();
    vec![
        ip(17, &udp),
        ip(1, &[8, 0, 0, 0, 0, 1, 0, 2, 5, 6]),
        [&ends[..], &arp].concat(),
        [&ends[..], &[0x81, 0, 0, 7], &arp].concat(),
        ipv6(17, &udp),
        ipv6(58, &[128, 0, 0, 0, 0, 1, 0, 2, 5, 6]),
        ipv6(58, &[&[135, 0, 0, 0, 0, 0, 0, 0][..], &US_6, &[1, 1], &[4; 6]].concat()),
        ipv6(58, &[&[136, 0, 0, 0, 0x60, 0, 0, 0][..], &US_6[..15], &[1, 2, 1], &[4; 6]].concat()),
    ]
}
