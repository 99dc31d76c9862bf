//! One loop's queues of the device, together with its socket.

use super::next_hops::NextHops;
use crate::{
    Deliver, Ecn, Parts, Port, PortCounters, Route,
    ethernet::{Arrival, Datagram, Framing, Interface, Link, Packet, parse, send},
    handover::{Copied, Handover},
    host::HostInterface,
    kernel::KernelPort,
    monitor::{DeviceMonitor, Event},
};
use rustix::event::epoll;
use std::{
    io,
    net::SocketAddr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
    task::Waker,
    time::Instant,
};

/// While the device has frames, the socket is read once in so many turns, since that takes a system call.
const SOCKET_EVERY: u32 = 16;

/// What the ports of one device have in common.
pub(crate) struct Sharing<'a> {
    pub interface: Interface,
    /// The one that has the address.
    pub host: &'a HostInterface,
    pub mac: [u8; 6],
    pub wakers: &'a [Waker],
    pub monitor: &'a Arc<DeviceMonitor>,
}

pub(crate) struct SharedPort<L> {
    /// It receives by all, and sends by the first.
    links: Vec<L>,
    socket: KernelPort,
    doorbell: Option<OwnedFd>,
    turns: u32,
    /// The socket's datagrams that the monitor has been told of.
    through_kernel: u64,
    stack: Stack,
}

struct Stack {
    interface: Interface,
    framing: Framing,
    handover: Handover<Copied>,
    next_hops: NextHops,
    monitor: Arc<DeviceMonitor>,
    now: Instant,
    counters: PortCounters,
}

/// One descriptor that is readable when any is. `None` if a link has none.
fn doorbell(links: &[impl Link], socket: &KernelPort) -> io::Result<Option<OwnedFd>> {
    let all = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    for doorbell in links.iter().map(Link::doorbell).chain([socket.doorbell()]) {
        let Some(doorbell) = doorbell else { return Ok(None) };
        epoll::add(&all, doorbell, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
    }
    Ok(Some(all))
}

impl<L: Link + 'static> SharedPort<L> {
    /// Each loop has one link or more, and a socket.
    pub fn for_loops(
        links: Vec<Vec<L>>,
        sockets: Vec<KernelPort>,
        sharing: &Sharing<'_>,
    ) -> io::Result<Vec<Box<dyn Port>>> {
        let &Sharing { interface, host, mac, wakers, monitor } = sharing;
        let port = |((links, socket), handover): ((Vec<L>, KernelPort), _)| {
            let stack = Stack {
                interface,
                framing: Framing::new(mac, &interface),
                handover,
                next_hops: NextHops::start(host.index, interface.address.addr())?,
                monitor: monitor.clone(),
                now: Instant::now(),
                counters: PortCounters::default(),
            };
            let doorbell = doorbell(&links, &socket)?;
            Ok(Box::new(Self { links, socket, doorbell, turns: 0, through_kernel: 0, stack })
                as Box<dyn Port>)
        };
        links.into_iter().zip(sockets).zip(Handover::for_loops(wakers)).map(port).collect()
    }
}

impl Stack {
    fn handle(&mut self, frame: &[u8], arrival: Arrival, deliver: &mut Deliver<'_>) {
        let Datagram { route, ecn, payload, .. } = match parse(frame, arrival, &self.framing) {
            Packet::Udp(datagram) => datagram,
            Packet::BadChecksum => return self.monitor.count(Event::BadChecksum, 1),
            Packet::OtherVlan => return self.monitor.count(Event::OtherVlan, 1),
            Packet::Malformed => return self.counters.malformed += 1,
            Packet::Control { .. } | Packet::Conflict | Packet::Foreign => return,
        };
        let Some(owner) = self.interface.loop_of(route.local_port, self.handover.loops()) else { return };
        // The kernel would have dropped it, and the answer would go to some socket of this host.
        let (from, own) = (route.remote.ip(), self.framing.us().ip);
        if from == own || from.is_unspecified() || from.is_loopback() && !own.is_loopback() {
            return self.counters.malformed += 1;
        }
        // Our socket could not answer from another loop's port.
        let is_ours = owner == self.handover.index()
            || (self.interface.any_loop)(payload)
                && self.next_hops.resolve(route.remote.ip(), self.now).is_some();
        if is_ours {
            self.counters.received += 1;
            deliver(route, ecn, payload);
        } else {
            self.counters.dropped +=
                u64::from(!self.handover.give(owner, Copied { route, ecn, payload: payload.into() }));
            self.monitor.count(Event::HandedOver, 1);
        }
    }
}

impl<L: Link> Port for SharedPort<L> {
    fn adopt_thread(&mut self) {
        self.links.iter_mut().for_each(Link::adopt_thread);
    }

    fn address(&self) -> SocketAddr {
        self.socket.address()
    }

    fn max_datagram(&self) -> usize {
        self.socket.max_datagram()
    }

    fn receive(&mut self, now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        self.receive_with_ecn(now, &mut |route, _, datagram| deliver(route, datagram))
    }

    fn receive_with_ecn(&mut self, now: Instant, deliver: &mut Deliver<'_>) -> bool {
        let stack = &mut self.stack;
        stack.now = now;
        stack.next_hops.take_answers(now);
        let mut count = stack.handover.due();
        for Copied { route, ecn, payload } in (0..count).map_while(|_| stack.handover.take()) {
            stack.counters.received += 1;
            deliver(route, ecn, &payload);
        }
        for link in &mut self.links {
            count += link.receive(|frame, arrival| stack.handle(frame, arrival, deliver));
        }
        self.turns = self.turns.wrapping_add(1);
        let reads_socket = count == 0 || self.turns.is_multiple_of(SOCKET_EVERY);
        (reads_socket && self.socket.receive_with_ecn(now, deliver)) || count > 0
    }

    fn has_room(&mut self) -> bool {
        self.socket.has_room() && self.links[0].buffer().is_some()
    }

    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        self.send_with_ecn(route, Ecn::default(), fill);
    }

    #[inline]
    fn send_with_ecn(&mut self, route: Route, ecn: Ecn, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        let (stack, link) = (&mut self.stack, &mut self.links[0]);
        let Some(mac) = stack.next_hops.resolve(route.remote.ip(), stack.now) else {
            return self.socket.send_with_ecn(route, ecn, fill);
        };
        let Some(frame) = link.buffer() else { return stack.counters.dropped += 1 };
        let len = fill(&mut frame[stack.framing.payload_at()..][..self.socket.max_datagram()]);
        if len > 0 {
            send::commit(link, &stack.framing, mac, route, ecn, len);
            stack.counters.sent += 1;
            stack.counters.sent_bytes += len as u64;
        }
    }

    fn takes_loans(&self) -> bool {
        self.links[0].takes_loans()
    }

    fn send_parts(&mut self, route: Route, parts: &Parts<'_>) -> bool {
        let stack = &mut self.stack;
        let mac = stack.next_hops.resolve(route.remote.ip(), stack.now);
        let sent =
            mac.and_then(|mac| send::commit_parts(&mut self.links[0], &stack.framing, mac, route, parts));
        stack.counters.sent += u64::from(sent.is_some());
        stack.counters.sent_bytes += sent.unwrap_or(0) as u64;
        sent.is_some()
    }

    fn flush(&mut self) -> bool {
        let is_flushed = self.socket.flush() & self.links[0].flush();
        let PortCounters { sent, received, .. } = self.socket.counters();
        let told = std::mem::replace(&mut self.through_kernel, sent + received);
        self.stack.monitor.count(Event::ThroughKernel, self.through_kernel - told);
        is_flushed
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.doorbell.as_ref().map(AsFd::as_fd)
    }

    fn counters(&self) -> PortCounters {
        let (bypassed, socket) = (self.stack.counters, self.socket.counters());
        PortCounters {
            received: bypassed.received + socket.received,
            sent: bypassed.sent + socket.sent,
            sent_bytes: bypassed.sent_bytes + socket.sent_bytes,
            malformed: bypassed.malformed + socket.malformed,
            dropped: bypassed.dropped + socket.dropped,
        }
    }
}
