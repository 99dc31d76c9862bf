//! A port with an address of its own, on a device that it has to itself.
//!
//! Not every device can be told which queue a datagram belongs on. One for another loop's UDP port is handed over on a
//! ring, unless any loop can answer it.

use super::{
    announcer::Announcer,
    framing::{Framing, Host, Mac},
    interface::Interface,
    ipv4, ipv6,
    link::{Arrival, Link},
    neighbours::Neighbours,
    packet::{Claim, Datagram, Packet},
    parse::parse,
    send,
};
use crate::{
    Deliver, Ecn, Parts, Port, PortCounters, Route,
    handover::{Copied, Handover},
    monitor::{DeviceMonitor, Event},
};
use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    os::fd::BorrowedFd,
    sync::Arc,
    task::Waker,
    time::Instant,
};

/// Frames that wait for a neighbour's answer, and ARP and ICMP frames that wait for room.
const HELD_FRAMES: usize = 64;

enum Handed {
    /// With the MAC address that it came from.
    Datagram(Mac, Copied),
    Claim(Claim),
}

pub struct EthernetPort<L> {
    link: L,
    stack: Stack,
}

struct Stack {
    interface: Interface,
    framing: Framing,
    handover: Handover<Handed>,
    monitor: Arc<DeviceMonitor>,
    neighbours: Neighbours,
    /// Only the first loop has one.
    announcer: Option<Announcer>,
    unresolved: VecDeque<(IpAddr, Vec<u8>)>,
    outgoing: VecDeque<Vec<u8>>,
    now: Instant,
    counters: PortCounters,
}

impl<L: Link> EthernetPort<L> {
    /// Makes the port of each loop from its queue pair and its waker.
    pub fn for_queues(
        links: Vec<L>,
        mac: Mac,
        interface: Interface,
        wakers: &[Waker],
        monitor: &Arc<DeviceMonitor>,
    ) -> Vec<Self> {
        let stack = |handover: Handover<Handed>| Stack {
            interface,
            framing: Framing::new(mac, &interface),
            announcer: (handover.index() == 0).then(Announcer::default),
            handover,
            monitor: monitor.clone(),
            neighbours: Neighbours::new(),
            unresolved: VecDeque::new(),
            outgoing: VecDeque::new(),
            now: Instant::now(),
            counters: PortCounters::default(),
        };
        let stacks = Handover::for_loops(wakers).map(stack);
        links.into_iter().zip(stacks).map(|(link, stack)| Self { link, stack }).collect()
    }

    #[cfg(test)]
    pub(super) fn link(&mut self) -> &mut L {
        &mut self.link
    }
}

impl Stack {
    /// Asks for the address if it is unknown or old.
    #[inline]
    fn resolve(&mut self, next_hop: IpAddr) -> Option<Mac> {
        let (mac, should_ask) = self.neighbours.resolve(next_hop, self.now);
        if should_ask {
            self.ask(next_hop);
        }
        mac
    }

    fn ask(&mut self, ip: IpAddr) {
        match (self.framing.us().ip, ip) {
            (IpAddr::V4(own), IpAddr::V4(ip)) => self.queue(ipv4::request(&self.framing, own, ip)),
            (IpAddr::V6(own), IpAddr::V6(ip)) => {
                self.queue(ipv6::Icmp::new(&self.framing, own).solicitation(ip))
            }
            _ => {}
        }
    }

    fn announce_if_due(&mut self) {
        if !self
            .announcer
            .as_mut()
            .is_some_and(|announcer| announcer.is_due(self.monitor.times_up(), self.now))
        {
            return;
        }
        match self.framing.us().ip {
            own @ IpAddr::V4(_) => self.ask(own),
            IpAddr::V6(own) => {
                let icmp = ipv6::Icmp::new(&self.framing, own);
                [icmp.listener_report(), icmp.advertisement(None)]
                    .into_iter()
                    .for_each(|frame| self.queue(frame));
            }
        }
    }

    fn handle(&mut self, frame: &[u8], arrival: Arrival, deliver: &mut Deliver<'_>) {
        match parse(frame, arrival, &self.framing) {
            Packet::Udp(datagram) => self.handle_datagram(datagram, deliver),
            Packet::Control { claim, reply } => {
                reply.into_iter().for_each(|reply| self.queue(reply));
                claim.into_iter().for_each(|claim| self.share(claim));
            }
            Packet::Conflict => self.monitor.count(Event::AddressConflict, 1),
            Packet::OtherVlan => self.monitor.count(Event::OtherVlan, 1),
            Packet::BadChecksum => self.monitor.count(Event::BadChecksum, 1),
            Packet::Malformed => self.counters.malformed += 1,
            Packet::Foreign => {}
        }
    }

    #[inline]
    fn handle_datagram(
        &mut self,
        Datagram { mac, route, ecn, payload }: Datagram<'_>,
        deliver: &mut Deliver<'_>,
    ) {
        let Some(owner) = self.interface.loop_of(route.local_port, self.handover.loops()) else { return };
        if owner != self.handover.index() && !(self.interface.any_loop)(payload) {
            let copied = Copied { route, ecn, payload: payload.into() };
            self.counters.dropped += u64::from(!self.handover.give(owner, Handed::Datagram(mac, copied)));
            return self.monitor.count(Event::HandedOver, 1);
        }
        if self.interface.is_on_link(route.remote.ip()) {
            self.neighbours.hear(Host { mac, ip: route.remote.ip() }, self.now);
        }
        self.counters.received += 1;
        deliver(route, ecn, payload);
    }

    /// Only one queue hears a claim, and any loop may be waiting for it.
    fn share(&mut self, claim: Claim) {
        if self.interface.is_on_link(claim.host.ip) {
            self.learn(claim);
            for other in (0..self.handover.loops()).filter(|other| *other != self.handover.index()) {
                self.handover.give(other, Handed::Claim(claim));
            }
        }
    }

    /// Also sends the frames that waited for it.
    fn learn(&mut self, claim: Claim) {
        self.neighbours.learn(claim, self.now);
        for (ip, mut frame) in std::mem::take(&mut self.unresolved) {
            if ip == claim.host.ip {
                frame[..claim.host.mac.len()].copy_from_slice(&claim.host.mac);
                self.queue(frame);
            } else {
                self.unresolved.push_back((ip, frame));
            }
        }
    }

    fn queue(&mut self, frame: Vec<u8>) {
        if self.outgoing.len() < HELD_FRAMES {
            self.outgoing.push_back(frame);
        } else {
            self.counters.dropped += 1;
        }
    }

    fn hold(&mut self, next_hop: IpAddr, route: Route, ecn: Ecn, mut frame: Vec<u8>) {
        if self.unresolved.len() == HELD_FRAMES {
            self.unresolved.pop_front();
            self.counters.dropped += 1;
        }
        let len = frame.len() - self.framing.payload_at();
        self.framing.put_udp_headers(&mut frame, Mac::default(), route, ecn, len);
        self.framing.put_udp_checksum(&mut frame, route.remote.ip(), [&[], &[]]);
        self.unresolved.push_back((next_hop, frame));
    }
}

impl<L: Link> Port for EthernetPort<L> {
    fn adopt_thread(&mut self) {
        self.link.adopt_thread();
    }

    fn address(&self) -> SocketAddr {
        self.stack.interface.address_of(self.stack.handover.index())
    }

    fn max_datagram(&self) -> usize {
        tailcast_proto::limits::max_datagram(self.stack.interface.mtu.into(), self.address())
    }

    fn receive(&mut self, now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        self.receive_with_ecn(now, &mut |route, _, datagram| deliver(route, datagram))
    }

    fn receive_with_ecn(&mut self, now: Instant, deliver: &mut Deliver<'_>) -> bool {
        let stack = &mut self.stack;
        stack.now = now;
        let handed_over = stack.handover.due();
        for _ in 0..handed_over {
            match stack.handover.take() {
                Some(Handed::Datagram(mac, Copied { route, ecn, payload })) => {
                    stack.handle_datagram(Datagram { mac, route, ecn, payload: &payload }, deliver);
                }
                Some(Handed::Claim(claim)) => stack.learn(claim),
                None => break,
            }
        }
        handed_over + self.link.receive(|frame, arrival| stack.handle(frame, arrival, deliver)) > 0
    }

    fn has_room(&mut self) -> bool {
        self.link.buffer().is_some()
    }

    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        self.send_with_ecn(route, Ecn::default(), fill);
    }

    #[inline]
    fn send_with_ecn(&mut self, route: Route, ecn: Ecn, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        let room = self.max_datagram();
        let stack = &mut self.stack;
        let (Some(next_hop), Some(frame)) = (stack.interface.next_hop(route.remote.ip()), self.link.buffer())
        else {
            stack.counters.dropped += 1;
            return;
        };
        let payload_at = stack.framing.payload_at();
        let len = fill(&mut frame[payload_at..][..room]);
        if len == 0 {
            return;
        }
        stack.counters.sent += 1;
        stack.counters.sent_bytes += len as u64;
        match stack.resolve(next_hop) {
            Some(mac) => send::commit(&mut self.link, &stack.framing, mac, route, ecn, len),
            None => stack.hold(next_hop, route, ecn, frame[..payload_at + len].to_vec()),
        }
    }

    fn takes_loans(&self) -> bool {
        self.link.takes_loans()
    }

    fn send_parts(&mut self, route: Route, parts: &Parts<'_>) -> bool {
        let stack = &mut self.stack;
        let mac = stack.interface.next_hop(route.remote.ip()).and_then(|next_hop| stack.resolve(next_hop));
        let sent = mac.and_then(|mac| send::commit_parts(&mut self.link, &stack.framing, mac, route, parts));
        stack.counters.sent += u64::from(sent.is_some());
        stack.counters.sent_bytes += sent.unwrap_or(0) as u64;
        sent.is_some()
    }

    fn flush(&mut self) -> bool {
        self.stack.announce_if_due();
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

    fn deadline(&self) -> Option<Instant> {
        self.stack.announcer.as_ref()?.deadline()
    }

    fn counters(&self) -> PortCounters {
        self.stack.counters
    }
}
