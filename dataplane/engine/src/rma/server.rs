//! The queue of one-sided requests: who may ask, and how much is answered in one turn.

use super::{
    read::{ChunkRead, Source},
    sealing::{self, Sealers},
    watches::{Watch, Watches},
};
use crate::common::{Counters, SharedCache};
use rustc_hash::FxHashMap;
use std::{
    cell::OnceCell,
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
    task::Waker,
    time::{Duration, Instant},
};
use tailcast_hugepages::Pins;
use tailcast_net::{Port, Route};
use tailcast_proto::{
    StreamId, Time,
    datagram::{Ask, Reply, Request},
};
use tailcast_trust::{
    Actor, Denial, Purpose, Secret, Tickets,
    seal::{self, SealedRequest, Sealer},
};

/// Requests that wait their turn. More are dropped, and their senders ask again.
const MAX_QUEUED: usize = 4096;
/// A read that has waited longer behind others is told to come back. That keeps the queue short, so an overloaded node
/// goes on serving reads that are still wanted.
pub(super) const MAX_QUEUE_DELAY: Duration = Duration::from_millis(50);
const RETRY_AFTER_MS: u16 = 10;
/// The most that the time between two turns counts as waiting. Beyond that the loop was descheduled, which is no
/// overload, and to shed its queue then would leave it idle while its readers pause.
pub(super) const LONGEST_TURN: Duration = Duration::from_millis(1);

const NO_TICKET: &str = "it has no current ticket to the stream";
const NOT_SEALED: &str =
    "its reads are not sealed, which `security.require_sealed_reads` asks for; upgrade the client";

/// Keys the SipHash that makes cookies. All loops have the same, since any of them may get a sender's next request.
static COOKIE_KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

struct Queued {
    route: Route,
    request: Request,
    envelope: Envelope,
    progress: Progress,
}

enum Envelope {
    None,
    Checked(Arc<Sealer>),
    /// The request is sealed, but not by a current ticket.
    Invalid,
}

enum Progress {
    Waiting {
        /// By the server's `serving_time`.
        shed_at: Duration,
    },
    /// A read that one turn did not finish. It is no longer shed.
    Begun(ChunkRead),
}

struct Stream {
    cache: Arc<SharedCache>,
    tickets: Tickets,
    /// For what the port sends without a copy. They are made when first needed.
    pins: OnceCell<Option<Pins>>,
}

pub(crate) struct RmaServer {
    cookie_key: RandomState,
    /// Each is there by its id and by its alias.
    streams: FxHashMap<StreamId, Stream>,
    queue: VecDeque<Queued>,
    watches: Watches,
    /// `None` on a node without credentials.
    sealers: Option<Sealers>,
    requires_sealing: bool,
    /// The last sender that was refused, and why.
    denied: Option<(Route, &'static str)>,
    /// It passes only while requests wait.
    serving_time: Duration,
    served_at: Option<Instant>,
}

impl RmaServer {
    /// `waker` wakes this loop.
    pub fn new(waker: Waker) -> Self {
        Self {
            cookie_key: COOKIE_KEY.clone(),
            streams: FxHashMap::default(),
            queue: VecDeque::with_capacity(MAX_QUEUED),
            watches: Watches::new(waker),
            sealers: None,
            requires_sealing: false,
            denied: None,
            serving_time: Duration::ZERO,
            served_at: None,
        }
    }

    pub fn offer_sealing(&mut self, secret: Secret, is_required: bool) {
        self.set_secret(secret);
        self.requires_sealing = is_required;
    }

    /// Ends the sealing tickets that came from the earlier one. Follow it with `set_time`.
    pub fn set_secret(&mut self, secret: Secret) {
        self.sealers = Some(Sealers::new(secret));
    }

    pub fn set_time(&mut self, time: Time) {
        self.sealers.iter_mut().for_each(|sealers| sealers.set_time(time));
    }

    /// The last refusal since the last call. One stands for all, so that a flood costs nothing more.
    pub fn take_denial(&mut self) -> Option<Denial> {
        self.denied
            .take()
            .map(|(route, why)| Actor::at(route.remote.ip()).denial("read by software RMA", why))
    }

    /// Serves a stream to the holders of `tickets`, or to anyone if there are none.
    pub fn attach(&mut self, cache: Arc<SharedCache>, tickets: Tickets) {
        for id in [cache.reader.layout().stream, cache.alias] {
            self.streams
                .insert(id, Stream { cache: cache.clone(), tickets: tickets.clone(), pins: OnceCell::new() });
        }
    }

    pub fn detach(&mut self, stream: StreamId) {
        if let Some(detached) = self.streams.remove(&stream) {
            self.streams.remove(&detached.cache.alias);
        }
        self.watches.remove_stream(stream);
    }

    pub fn set_tickets(&mut self, stream: StreamId, tickets: Tickets) {
        let alias = self.streams.get(&stream).map(|stream| stream.cache.alias);
        for id in alias.into_iter().chain([stream]) {
            self.streams.entry(id).and_modify(|stream| stream.tickets = tickets.clone());
        }
    }

    pub fn handle_datagram(&mut self, route: Route, datagram: &[u8], counters: &mut Counters) {
        let sealed = SealedRequest::parse(datagram);
        match Request::decode(sealed.as_ref().map_or(datagram, |sealed| sealed.inner)) {
            Ok(_) if self.queue.len() == MAX_QUEUED => counters.requests_shed += 1,
            Ok(request) => {
                match request.ask {
                    Ask::Read { .. } => counters.chunk_requests += 1,
                    Ask::Heads { .. } => counters.head_requests += 1,
                }
                let progress = Progress::Waiting { shed_at: self.serving_time + MAX_QUEUE_DELAY };
                let check = |sealed| {
                    self.check(route, &request, &sealed).map_or(Envelope::Invalid, Envelope::Checked)
                };
                let envelope = sealed.map_or(Envelope::None, check);
                counters.requests_sealed += u64::from(matches!(envelope, Envelope::Checked(_)));
                self.queue.push_back(Queued { route, request, envelope, progress });
            }
            Err(_) => counters.malformed += 1,
        }
    }

    /// The cookie comes first, so that a forged address costs no key.
    fn check(&mut self, route: Route, request: &Request, sealed: &SealedRequest<'_>) -> Option<Arc<Sealer>> {
        let has_cookie = request.cookie == self.cookie_key.hash_one(route.remote);
        let stream = self.streams.get(&request.key.stream).filter(|_| has_cookie)?;
        self.sealers.as_mut()?.check(stream.cache.reader.layout().stream, sealed)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.watches.deadline()
    }

    /// Sends about `datagrams` at most. Returns whether it took a request from the queue.
    pub fn serve(
        &mut self,
        now: Instant,
        port: &mut dyn Port,
        counters: &mut Counters,
        datagrams: usize,
    ) -> bool {
        self.serving_time += self.served_at.map_or(Duration::ZERO, |at| (now - at).min(LONGEST_TURN));
        let mut budget = datagrams;
        while budget > 0
            && port.has_room()
            && let Some(queued) = self.queue.pop_front()
        {
            budget -= 1;
            self.answer(queued, now, port, counters, &mut budget);
        }
        self.served_at = (!self.queue.is_empty()).then_some(now);
        self.watches.answer_due(now, port);
        budget < datagrams
    }

    #[inline]
    fn answer(
        &mut self,
        Queued { route, request, envelope, progress }: Queued,
        now: Instant,
        port: &mut dyn Port,
        counters: &mut Counters,
        budget: &mut usize,
    ) {
        let Request { id, key, .. } = request;
        let mut reply = |reply: Reply<'_>| port.send(route, &mut |out| reply.encode(id, out));
        let cookie = self.cookie_key.hash_one(route.remote);
        if request.cookie != cookie {
            return reply(Reply::Cookie(cookie));
        }
        let Some(stream) = self.streams.get(&key.stream) else { return reply(Reply::UnknownStream) };
        let sealer = match &envelope {
            Envelope::Checked(sealer) => Ok(Some(sealer)),
            Envelope::None if self.requires_sealing => Err(NOT_SEALED),
            Envelope::None if stream.tickets.accept(Purpose::Datagrams(cookie), request.proof) => Ok(None),
            Envelope::None | Envelope::Invalid => Err(NO_TICKET),
        };
        let sealer = match sealer {
            Ok(sealer) => sealer,
            Err(why) => {
                counters.denied += 1;
                self.denied = Some((route, why));
                return reply(Reply::Denied);
            }
        };
        let mut read = match (request.ask, progress) {
            (Ask::Heads { seen, wait_ms }, _) => {
                let watch = Watch::new(route, id, key.shard, seen, wait_ms, now).sealed_by(sealer.cloned());
                return self.watches.add(watch, &stream.cache, now, port);
            }
            (Ask::Read { .. }, Progress::Waiting { shed_at }) if self.serving_time > shed_at => {
                counters.requests_shed += 1;
                let busy = Reply::Busy { retry_ms: RETRY_AFTER_MS };
                let send = |port: &mut dyn Port| port.send(route, &mut |out| busy.encode(id, out));
                return sealing::through(sealer.map(Arc::as_ref), id, port, send);
            }
            (Ask::Read { chunks, max_datagram }, Progress::Waiting { .. }) => {
                ChunkRead::new(chunks, max_datagram - sealer.map_or(0, |_| seal::OVERHEAD as u16))
            }
            (Ask::Read { .. }, Progress::Begun(read)) => read,
        };
        let is_answered = sealing::through(sealer.map(Arc::as_ref), id, port, |port| {
            let pins = || stream.pins.get_or_init(|| stream.cache.lender.own_pins().ok()).as_ref();
            let pins = read.is_worth_lending(port).then(pins).flatten();
            let source = Source { cache: &stream.cache.reader, shard: key.shard, pins };
            read.send((route, id), source, port, counters, budget)
        });
        if !is_answered {
            self.queue.push_front(Queued { route, request, envelope, progress: Progress::Begun(read) });
        }
    }
}
