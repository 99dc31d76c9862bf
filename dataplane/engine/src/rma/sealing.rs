//! The keys of sealed reads, and a port that encrypts what is sent through it.

use rustc_hash::FxHashMap;
use std::{net::SocketAddr, os::fd::BorrowedFd, sync::Arc, time::Instant};
use tailcast_net::{Port, PortCounters, Route};
use tailcast_proto::{StreamId, Time};
use tailcast_trust::{
    Secret,
    seal::{OVERHEAD, SealedRequest, Sealer, TicketId},
};

/// When there are more, all are dropped and derived again as they are needed.
const MAX_SEALERS: usize = 16_384;

/// A sealer for each ticket that is in use. Only a request that was made with its ticket adds one.
pub(super) struct Sealers {
    secret: Secret,
    time: Time,
    known: FxHashMap<(StreamId, TicketId), Arc<Sealer>>,
}

impl Sealers {
    pub fn new(secret: Secret) -> Self {
        Self { secret, time: Time(0), known: FxHashMap::default() }
    }

    pub fn set_time(&mut self, time: Time) {
        if Secret::hour(std::mem::replace(&mut self.time, time)) != Secret::hour(time) {
            self.known.retain(|(_, ticket), _| !ticket.has_expired(time));
        }
    }

    /// `None` unless the request was made with a current ticket to the stream.
    pub fn check(&mut self, stream: StreamId, request: &SealedRequest<'_>) -> Option<Arc<Sealer>> {
        if request.ticket.has_expired(self.time) {
            return None;
        }
        if let Some(sealer) = self.known.get(&(stream, request.ticket)).filter(|sealer| !sealer.is_worn_out())
        {
            return sealer.accepts(request).then(|| sealer.clone());
        }
        let sealer = Arc::new(Sealer::new(&self.secret.sealing_ticket_of(stream, request.ticket), request)?);
        if self.known.len() >= MAX_SEALERS {
            self.known.clear();
        }
        self.known.insert((stream, request.ticket), sealer.clone());
        Some(sealer)
    }
}

/// Has `answer` reply to request `id`, through the sealer if there is one.
#[inline]
pub(super) fn through<T>(
    sealer: Option<&Sealer>,
    id: u64,
    port: &mut dyn Port,
    answer: impl FnOnce(&mut dyn Port) -> T,
) -> T {
    match sealer {
        Some(sealer) => answer(&mut SealingPort { port, sealer, id }),
        None => answer(port),
    }
}

/// It takes no loans, since those would leave the host as they are.
struct SealingPort<'a> {
    port: &'a mut dyn Port,
    sealer: &'a Sealer,
    id: u64,
}

impl Port for SealingPort<'_> {
    fn address(&self) -> SocketAddr {
        self.port.address()
    }

    fn max_datagram(&self) -> usize {
        self.port.max_datagram() - OVERHEAD
    }

    fn receive(&mut self, now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        self.port.receive(now, deliver)
    }

    fn has_room(&mut self) -> bool {
        self.port.has_room()
    }

    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        self.port.send(route, &mut |out| self.sealer.seal(self.id, out, &mut *fill));
    }

    fn flush(&mut self) -> bool {
        self.port.flush()
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.port.doorbell()
    }

    fn counters(&self) -> PortCounters {
        self.port.counters()
    }
}
