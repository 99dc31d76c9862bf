//! Software RMA: answers chunk and head requests straight from the cache. The chunk path does not allocate.

use crate::{Counters, stream::Streams};
use rustc_hash::FxHashMap;
use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    sync::atomic::Ordering,
    time::{Duration, Instant},
};
use tailcast_cache::{Bell, CacheReader, Run};
use tailcast_net::{Port, Route};
use tailcast_proto::{
    Offset, ShardId, StreamId,
    datagram::{self, Ask, Chunks, PIECE_DATA_AT, PIECE_OVERHEAD, Page, Reply, Request},
};
use tailcast_trust::Purpose;

/// Requests that wait their turn. More are dropped, and their senders ask again.
const QUEUE: usize = 4096;
/// A read that has waited longer is told to come back, since its sender is about to ask again. That keeps the queue
/// short, so an overloaded node goes on serving reads that are still wanted.
const MAX_QUEUE_DELAY: Duration = Duration::from_millis(10);
/// Parked watches per stream and loop. More are answered at once, which turns them into polls.
const MAX_PARKED: usize = 65_536;
const MAX_WAIT: Duration = Duration::from_secs(1);
/// Watches that run out within this of each other are answered in one sweep.
const SWEEP: Duration = Duration::from_millis(10);

struct Pending {
    route: Route,
    request: Request,
    /// When it is shed. `None` once it is being served.
    shed_at: Option<Instant>,
    /// Bytes of the lowest chunk in the request's mask that have been sent. Finished chunks leave the mask.
    sent: usize,
    missing: u64,
}

struct Watch {
    route: Route,
    id: u64,
    first: ShardId,
    seen: u64,
    until: Instant,
}

struct Parked {
    watches: Vec<Watch>,
    rings: u32,
    sweep_at: Instant,
}

pub(crate) struct Rma {
    loop_bit: u64,
    /// Keys the SipHash that makes cookies.
    secret: RandomState,
    queue: VecDeque<Pending>,
    parked: FxHashMap<StreamId, Parked>,
}

/// One secret for all loops, since any of them may get a sender's next request.
static SECRET: std::sync::LazyLock<RandomState> = std::sync::LazyLock::new(RandomState::new);

impl Rma {
    pub fn new(loop_index: usize) -> Self {
        let (queue, parked) = (VecDeque::with_capacity(QUEUE), FxHashMap::default());
        Self { loop_bit: 1 << loop_index, secret: SECRET.clone(), queue, parked }
    }

    pub fn accept(&mut self, now: Instant, route: Route, datagram: &[u8], counters: &mut Counters) {
        match Request::decode(datagram) {
            Ok(_) if self.queue.len() == QUEUE => counters.requests_shed += 1,
            Ok(request) => {
                match request.ask {
                    Ask::Read { .. } => counters.chunk_requests += 1,
                    Ask::Heads { .. } => counters.head_requests += 1,
                }
                self.queue.push_back(Pending {
                    route,
                    request,
                    shed_at: Some(now + MAX_QUEUE_DELAY),
                    sent: 0,
                    missing: 0,
                });
            }
            Err(_) => counters.malformed += 1,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.parked.values().map(|parked| parked.sweep_at).min()
    }

    /// Sends about `datagrams` at most. Returns whether it did anything.
    pub fn serve(
        &mut self,
        now: Instant,
        streams: &Streams,
        port: &mut dyn Port,
        counters: &mut Counters,
        datagrams: usize,
    ) -> bool {
        let mut budget = datagrams;
        while budget > 0
            && port.has_room()
            && let Some(mut pending) = self.queue.pop_front()
        {
            let Pending { route, request, .. } = pending;
            let (cookie, stream) = (self.secret.hash_one(route.remote), streams.all.get(&request.key.stream));
            let mut reply = |reply: Reply<'_>| port.send(route, &mut |out| reply.encode(request.id, out));
            budget -= 1;
            match (stream, request.ask) {
                _ if request.cookie != cookie => reply(Reply::Cookie(cookie)),
                (None, _) => reply(Reply::UnknownStream),
                (Some(stream), _) if !stream.tickets.accept(Purpose::Datagrams(cookie), request.proof) => {
                    counters.denied += 1;
                    reply(Reply::Denied);
                }
                (Some(stream), Ask::Heads { seen, wait_ms }) => {
                    let until = now + Duration::from_millis(wait_ms.into()).min(MAX_WAIT);
                    self.watch(
                        Watch { route, id: request.id, first: request.key.shard, seen, until },
                        &stream.cache,
                        now,
                        port,
                    );
                }
                (_, Ask::Read { .. }) if pending.shed_at.take().is_some_and(|at| now > at) => {
                    counters.requests_shed += 1;
                    reply(Reply::Busy { retry_ms: MAX_QUEUE_DELAY.as_millis() as u16 });
                }
                (Some(stream), Ask::Read { chunks, .. }) => {
                    let wanted = Chunks::bits(chunks.mask).map(|bit| chunks.from.chunk() + u64::from(bit));
                    let run = stream.cache.reader.run(request.key.shard, wanted);
                    while !pending.send_next(&run, chunks.mask, port, counters) {
                        if budget == 0 || !port.has_room() {
                            self.queue.push_front(pending);
                            break;
                        }
                        budget -= 1;
                    }
                }
            }
        }
        self.answer_watches(now, streams, port);
        budget < datagrams
    }

    fn watch(&mut self, watch: Watch, cache: &crate::SharedCache, now: Instant, port: &mut dyn Port) {
        let rings = cache.reader.rings(Bell::Stream);
        let (page, stream) = (cache.reader.page(watch.first), cache.reader.layout().stream);
        let is_full = self.parked.get(&stream).is_some_and(|parked| parked.watches.len() == MAX_PARKED);
        if is_full || watch.is_due(&page, now) {
            return watch.answer(&page, port);
        }
        cache.watching.fetch_or(self.loop_bit, Ordering::SeqCst);
        let parked =
            self.parked.entry(stream).or_insert(Parked { watches: Vec::new(), rings, sweep_at: watch.until });
        parked.sweep_at = parked.sweep_at.min(watch.until);
        parked.watches.push(watch);
    }

    fn answer_watches(&mut self, now: Instant, streams: &Streams, port: &mut dyn Port) {
        self.parked.retain(|id, parked| {
            let Some(stream) = streams.all.get(id) else { return false };
            let rings = stream.cache.reader.rings(Bell::Stream);
            if std::mem::replace(&mut parked.rings, rings) != rings || now >= parked.sweep_at {
                parked.sweep(&stream.cache.reader, now, port);
            }
            if parked.watches.is_empty() {
                stream.cache.watching.fetch_and(!self.loop_bit, Ordering::SeqCst);
            }
            !parked.watches.is_empty()
        });
    }
}

impl Watch {
    fn is_due(&self, page: &Page, now: Instant) -> bool {
        page.progress() != self.seen || now + SWEEP > self.until
    }

    fn answer(&self, page: &Page, port: &mut dyn Port) {
        port.send(self.route, &mut |out| page.encode(self.id, out));
    }
}

impl Parked {
    fn sweep(&mut self, cache: &CacheReader, now: Instant, port: &mut dyn Port) {
        self.watches.sort_unstable_by_key(|watch| watch.first);
        self.sweep_at = now + MAX_WAIT;
        let (mut first, mut page) = (None, Page::default());
        self.watches.retain(|watch| {
            if first.replace(watch.first) != Some(watch.first) {
                page = cache.page(watch.first);
            }
            let is_due = watch.is_due(&page, now);
            if is_due && port.has_room() {
                watch.answer(&page, port);
                return false;
            }
            self.sweep_at = self.sweep_at.min(if is_due { now } else { watch.until });
            true
        });
    }
}

impl Pending {
    /// Sends the next datagram of a read, copied from the slab into the port's buffer. True when it is answered.
    /// `run` has looked up the chunks of `named`.
    fn send_next(&mut self, run: &Run<'_>, named: u64, port: &mut dyn Port, counters: &mut Counters) -> bool {
        let Request { id, ask: Ask::Read { chunks, max_datagram }, .. } = &mut self.request else {
            return true;
        };
        if chunks.mask == 0 {
            port.send(self.route, &mut |out| Reply::Missing { mask: self.missing }.encode(*id, out));
            return true;
        }
        let (bit, index) = (chunks.mask.trailing_zeros(), (named ^ chunks.mask).count_ones() as usize);
        let room = port.max_datagram().min((*max_datagram).into()) - PIECE_OVERHEAD;
        let (from, len, ends_chunk) = next_piece(chunks, bit, self.sent, room);
        let is_last = ends_chunk && chunks.mask == 1 << bit && self.missing == 0;
        let mut is_cached = false;
        port.send(self.route, &mut |out| {
            let Some(found) = run.read(index, from, &mut out[PIECE_DATA_AT..][..len]) else {
                return 0;
            };
            is_cached = true;
            datagram::seal_piece(
                out,
                *id,
                from..from + len,
                (found.len == len).then_some(found.checksum),
                is_last,
            )
        });
        self.sent += len;
        counters.chunk_bytes_served += if is_cached { len as u64 } else { 0 };
        if ends_chunk || !is_cached {
            (chunks.mask, self.sent) = (chunks.mask & !(1 << bit), 0);
            self.missing |= u64::from(!is_cached) << bit;
            *if is_cached { &mut counters.chunks_served } else { &mut counters.chunks_missed } += 1;
        }
        is_last && is_cached
    }
}

/// The piece after `sent` bytes of a chunk, and whether it is the chunk's last. A chunk is cut into equal pieces,
/// which the kernel port can send in one system call.
fn next_piece(chunks: &Chunks, bit: u32, sent: usize, room: usize) -> (Offset, usize, bool) {
    let range = chunks.range(bit);
    let whole = range.end.since(range.start);
    let len = whole.div_ceil(whole.div_ceil(room)).min(whole - sent);
    (range.start + sent, len, sent + len == whole)
}
