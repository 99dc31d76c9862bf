//! UDP over raw Ethernet frames, with ARP and ICMP echo so that kernel peers and routers interoperate.
//!
//! A device spreads frames over its queues by a hash that we do not control. A datagram for another loop's UDP port
//! is handed over on a ring, unless any loop can answer it.

mod neighbours;
mod packet;
#[cfg(test)]
mod tests;

use crate::{Parts, Port, PortCounters, Route};
use crossbeam_queue::ArrayQueue;
use ipnet::Ipv4Net;
use neighbours::Neighbours;
use packet::{Host, Mac, Packet, UDP_PAYLOAD_AT};
use std::{
    collections::VecDeque,
    net::{Ipv4Addr, SocketAddr, SocketAddrV4},
    os::fd::BorrowedFd,
    sync::Arc,
    task::Waker,
    time::Instant,
};

/// Frames on their way to another loop.
const HANDOVER_FRAMES: usize = 4096;
/// Frames that wait for an ARP reply, and ARP and ICMP frames that wait for room.
const HELD_FRAMES: usize = 64;

/// One queue pair of a device.
pub trait Link: Send {
    fn adopt_thread(&mut self) {}
    /// Passes one burst to `each` and returns its length.
    fn receive(&mut self, each: impl FnMut(&[u8])) -> usize;
    /// Room for the next frame, or `None` while the device is full.
    fn buffer(&mut self) -> Option<&mut [u8]>;
    fn commit(&mut self, len: usize);
    fn takes_loans(&self) -> bool {
        false
    }
    /// As `commit`, for a frame that goes on with the body and the trailer of `parts`. False if it has done nothing.
    fn commit_parts(&mut self, _len: usize, _parts: &Parts<'_>) -> bool {
        false
    }
    /// Returns false if frames are left for a later call.
    fn flush(&mut self) -> bool;
    fn doorbell(&self) -> Option<BorrowedFd<'_>>;
}

/// The node's place on the network.
#[derive(Clone, Copy, Debug)]
pub struct Interface {
    pub address: Ipv4Net,
    pub gateway: Option<Ipv4Addr>,
    pub mtu: u16,
    /// The UDP port of the first loop. The others follow it.
    pub first_port: u16,
    /// Whether a datagram may be handled by the loop that happens to receive it.
    pub any_loop: fn(&[u8]) -> bool,
}

struct Inbox {
    frames: ArrayQueue<Vec<u8>>,
    waker: Waker,
}

pub struct EthernetPort<L> {
    link: L,
    stack: Stack,
}

struct Stack {
    interface: Interface,
    host: Host,
    index: usize,
    inboxes: Arc<[Inbox]>,
    neighbours: Neighbours,
    unresolved: VecDeque<(Ipv4Addr, Vec<u8>)>,
    outgoing: VecDeque<Vec<u8>>,
    now: Instant,
    counters: PortCounters,
}

impl<L: Link> EthernetPort<L> {
    /// Makes the port of each loop from its queue pair and its waker.
    pub fn for_queues(links: Vec<L>, mac: Mac, interface: Interface, wakers: &[Waker]) -> Vec<Self> {
        let inbox = |waker: &Waker| Inbox { frames: ArrayQueue::new(HANDOVER_FRAMES), waker: waker.clone() };
        let inboxes: Arc<[Inbox]> = wakers.iter().map(inbox).collect();
        let host = Host { mac, ip: interface.address.addr() };
        let stack = |index| Stack {
            interface,
            host,
            index,
            inboxes: inboxes.clone(),
            neighbours: Neighbours::new(),
            unresolved: VecDeque::new(),
            // Announce ourselves, in case peers remember this address on another device.
            outgoing: VecDeque::from([packet::arp_request(host, host.ip)]),
            now: Instant::now(),
            counters: PortCounters::default(),
        };
        links.into_iter().enumerate().map(|(index, link)| Self { link, stack: stack(index) }).collect()
    }
}

impl Stack {
    fn next_hop(&self, ip: Ipv4Addr) -> Option<Ipv4Addr> {
        if self.interface.address.contains(&ip) { Some(ip) } else { self.interface.gateway }
    }

    /// Asks for the address if it is unknown or old.
    #[inline]
    fn resolve(&mut self, next_hop: Ipv4Addr) -> Option<Mac> {
        let (mac, should_ask) = self.neighbours.resolve(next_hop, self.now);
        if should_ask {
            self.queue(packet::arp_request(self.host, next_hop));
        }
        mac
    }

    fn handle(&mut self, frame: &[u8], handed_over: bool, deliver: &mut dyn FnMut(Route, &[u8])) {
        match packet::parse(frame, self.host) {
            Packet::Udp { from, source_port, port, payload } => {
                let owner = usize::from(port.wrapping_sub(self.interface.first_port));
                if owner >= self.inboxes.len() {
                    return;
                }
                if owner != self.index && !(self.interface.any_loop)(payload) {
                    return self.hand_over(owner, frame);
                }
                if let Some(ip) = self.next_hop(from.ip) {
                    self.neighbours.learn(Host { ip, mac: from.mac }, self.now);
                }
                self.counters.received += 1;
                deliver(
                    Route { remote: SocketAddrV4::new(from.ip, source_port).into(), local_port: port },
                    payload,
                );
            }
            Packet::Arp { from, is_request } => {
                self.neighbours.learn(from, self.now);
                self.release(from);
                if is_request {
                    self.queue(packet::arp_reply(self.host, from));
                } else if !handed_over {
                    let this = self.index;
                    (0..self.inboxes.len())
                        .filter(|other| *other != this)
                        .for_each(|other| self.hand_over(other, frame));
                }
            }
            Packet::Echo { reply } => self.queue(reply),
            Packet::Malformed => self.counters.malformed += 1,
            Packet::Foreign => {}
        }
    }

    fn hand_over(&mut self, to: usize, frame: &[u8]) {
        let inbox = &self.inboxes[to];
        self.counters.dropped += u64::from(inbox.frames.push(frame.to_vec()).is_err());
        inbox.waker.wake_by_ref();
    }

    fn queue(&mut self, frame: Vec<u8>) {
        if self.outgoing.len() < HELD_FRAMES {
            self.outgoing.push_back(frame);
        } else {
            self.counters.dropped += 1;
        }
    }

    fn hold(&mut self, next_hop: Ipv4Addr, frame: Vec<u8>) {
        if self.unresolved.len() == HELD_FRAMES {
            self.unresolved.pop_front();
            self.counters.dropped += 1;
        }
        self.unresolved.push_back((next_hop, frame));
    }

    /// Sends the frames that waited for `neighbour`.
    fn release(&mut self, neighbour: Host) {
        for (ip, mut frame) in std::mem::take(&mut self.unresolved) {
            if ip == neighbour.ip {
                frame[..neighbour.mac.len()].copy_from_slice(&neighbour.mac);
                self.queue(frame);
            } else {
                self.unresolved.push_back((ip, frame));
            }
        }
    }
}

impl<L: Link> Port for EthernetPort<L> {
    fn adopt_thread(&mut self) {
        self.link.adopt_thread();
    }

    fn address(&self) -> SocketAddr {
        (self.stack.host.ip, self.stack.interface.first_port + self.stack.index as u16).into()
    }

    fn max_datagram(&self) -> usize {
        tailcast_proto::limits::max_datagram(self.stack.interface.mtu.into(), self.address())
    }

    fn receive(&mut self, now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        let stack = &mut self.stack;
        stack.now = now;
        let handed_over = stack.inboxes[stack.index].frames.len().min(HELD_FRAMES);
        for _ in 0..handed_over {
            if let Some(frame) = stack.inboxes[stack.index].frames.pop() {
                stack.handle(&frame, true, deliver);
            }
        }
        handed_over + self.link.receive(|frame| stack.handle(frame, false, deliver)) > 0
    }

    fn has_room(&mut self) -> bool {
        self.link.buffer().is_some()
    }

    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        let room = self.max_datagram();
        let stack = &mut self.stack;
        let target = match route.remote {
            SocketAddr::V4(remote) => stack.next_hop(*remote.ip()).map(|next_hop| (remote, next_hop)),
            SocketAddr::V6(_) => None,
        };
        let (Some((remote, next_hop)), Some(frame)) = (target, self.link.buffer()) else {
            stack.counters.dropped += 1;
            return;
        };
        let len = fill(&mut frame[UDP_PAYLOAD_AT..][..room]);
        if len == 0 {
            return;
        }
        let mac = stack.resolve(next_hop);
        let to = Host { mac: mac.unwrap_or_default(), ip: *remote.ip() };
        packet::put_udp_headers(frame, (stack.host, route.local_port), (to, remote.port()), len);
        stack.counters.sent += 1;
        stack.counters.sent_bytes += len as u64;
        match mac {
            Some(_) => self.link.commit(UDP_PAYLOAD_AT + len),
            None => stack.hold(next_hop, frame[..UDP_PAYLOAD_AT + len].to_vec()),
        }
    }

    fn takes_loans(&self) -> bool {
        self.link.takes_loans()
    }

    fn send_parts(&mut self, route: Route, parts: &Parts<'_>) -> bool {
        let stack = &mut self.stack;
        let SocketAddr::V4(remote) = route.remote else { return false };
        let Some((next_hop, frame)) = stack.next_hop(*remote.ip()).zip(self.link.buffer()) else {
            return false;
        };
        let Some(mac) = stack.resolve(next_hop) else { return false };
        let len = parts.header.len() + parts.body.len() + parts.trailer.len();
        let to = Host { mac, ip: *remote.ip() };
        packet::put_udp_headers(frame, (stack.host, route.local_port), (to, remote.port()), len);
        frame[UDP_PAYLOAD_AT..][..parts.header.len()].copy_from_slice(parts.header);
        let is_queued = self.link.commit_parts(UDP_PAYLOAD_AT + parts.header.len(), parts);
        stack.counters.sent += u64::from(is_queued);
        stack.counters.sent_bytes += if is_queued { len as u64 } else { 0 };
        is_queued
    }

    fn flush(&mut self) -> bool {
        while let Some(frame) = self.stack.outgoing.front()
            && let Some(buffer) = self.link.buffer()
        {
            if let Some(buffer) = buffer.get_mut(..frame.len()) {
                buffer.copy_from_slice(frame);
                self.link.commit(frame.len());
            }
            self.stack.outgoing.pop_front();
        }
        self.link.flush() && self.stack.outgoing.is_empty()
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.link.doorbell()
    }

    fn counters(&self) -> PortCounters {
        self.stack.counters
    }
}
