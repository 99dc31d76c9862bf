//! Frames that arrive at a DPDK port.

use std::{
    os::fd::BorrowedFd,
    sync::mpsc::{Receiver, Sender, channel},
    task::Waker,
    time::Instant,
};
use tailcast_net::{
    Port,
    ethernet::{EthernetPort, Interface, Link},
};

const FRAME_BYTES: usize = 1514;
const ARP_BYTES: usize = 60;
const ETHERNET_BYTES: usize = 14;
const IP_END: usize = ETHERNET_BYTES + 20;

struct Wire {
    incoming: Receiver<Vec<u8>>,
    sent: Sender<usize>,
    buffer: [u8; FRAME_BYTES],
}

impl Link for Wire {
    fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        self.incoming.try_iter().inspect(|frame| each(frame)).count()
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
    let (arrive, incoming) = channel();
    let (sent, lengths) = channel();
    let address = "127.9.0.2/24".parse().expect("a subnet");
    let interface = Interface { address, gateway: None, mtu: 1500, first_port: 7400, any_loop: |_| true };
    let wire = Wire { incoming, sent, buffer: [0; FRAME_BYTES] };
    let mut port =
        EthernetPort::for_queues(vec![wire], [2; 6], interface, std::slice::from_ref(Waker::noop()))
            .remove(0);
    arrive.send(frame).expect("the port listens");
    port.receive(Instant::now(), &mut |_, payload| assert!(payload.len() + IP_END < bytes.len()));
    port.flush();
    assert!(lengths.try_iter().all(|len| len <= bytes.len().max(ARP_BYTES)));
}

/// UDP, an echo request and an ARP request.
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
    vec![
        ip(17, &[0x13, 0x88, 0x1c, 0xe8, 0, 12, 0, 0, 1, 2, 3, 4]),
        ip(1, &[8, 0, 0, 0, 0, 1, 0, 2, 5, 6]),
        [&ends[..], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &[4; 6], &them, &[0; 6], &us].concat(),
    ]
}
