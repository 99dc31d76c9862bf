//! Requests for heads that are held back until a head moves.

use super::sealing;
use crate::common::{SharedCache, Watcher};
use rustc_hash::FxHashMap;
use std::{
    collections::BTreeSet,
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};
use tailcast_net::{Port, Route};
use tailcast_proto::{ShardId, StreamId, datagram::Page};
use tailcast_trust::seal::Sealer;

/// Parked watches for each stream and loop. More are answered at once, which turns them into polls.
const MAX_PARKED: usize = 65_536;
const MAX_WAIT: Duration = Duration::from_secs(1);
/// Watches that run out within this of each other are answered in one sweep.
const SWEEP: Duration = Duration::from_millis(10);

pub(super) struct Watch {
    route: Route,
    id: u64,
    first: ShardId,
    seen: u64,
    until: Instant,
    sealer: Option<Arc<Sealer>>,
}

impl Watch {
    /// A watch of the page of heads that begins at `first`, until its progress differs from `seen`.
    pub fn new(route: Route, id: u64, first: ShardId, seen: u64, wait_ms: u16, now: Instant) -> Self {
        Self {
            route,
            id,
            first,
            seen,
            until: now + Duration::from_millis(wait_ms.into()).min(MAX_WAIT),
            sealer: None,
        }
    }

    pub fn sealed_by(self, sealer: Option<Arc<Sealer>>) -> Self {
        Self { sealer, ..self }
    }

    fn is_due(&self, page: &Page, now: Instant) -> bool {
        page.progress() != self.seen || now + SWEEP > self.until
    }

    fn answer(&self, page: &Page, port: &mut dyn Port) {
        let send = |port: &mut dyn Port| port.send(self.route, &mut |out| page.encode(self.id, out));
        sealing::through(self.sealer.as_deref(), self.id, port, send);
    }
}

/// The watches of one stream.
struct Parked {
    cache: Arc<SharedCache>,
    watches: Vec<Watch>,
    sweep_at: Instant,
}

impl Parked {
    fn sweep(&mut self, now: Instant, port: &mut dyn Port) {
        self.watches.sort_unstable_by_key(|watch| watch.first);
        self.sweep_at = now + MAX_WAIT;
        let mut first = None;
        let mut page = Page::default();
        self.watches.retain(|watch| {
            if first.replace(watch.first) != Some(watch.first) {
                page = self.cache.reader.page(watch.first);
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

/// Its cost in a turn follows the streams whose heads have moved, and not the number that are watched.
pub(super) struct Watches {
    watcher: Arc<Watcher>,
    parked: FxHashMap<StreamId, Parked>,
    /// The `sweep_at` of each.
    sweeps: BTreeSet<(Instant, StreamId)>,
    due: Vec<StreamId>,
}

impl Watches {
    /// `waker` wakes this loop.
    pub fn new(waker: Waker) -> Self {
        Self {
            watcher: Watcher::new(waker),
            parked: FxHashMap::default(),
            sweeps: BTreeSet::new(),
            due: Vec::new(),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.sweeps.first().map(|(at, _)| *at)
    }

    /// Answers the watch now, or parks it.
    pub fn add(&mut self, watch: Watch, cache: &Arc<SharedCache>, now: Instant, port: &mut dyn Port) {
        cache.watch(&self.watcher);
        let page = cache.reader.page(watch.first);
        let stream = cache.reader.layout().stream;
        let is_full = self.parked.get(&stream).is_some_and(|parked| parked.watches.len() == MAX_PARKED);
        if is_full || watch.is_due(&page, now) {
            return watch.answer(&page, port);
        }
        let fresh = || Parked { cache: cache.clone(), watches: Vec::new(), sweep_at: watch.until };
        let parked = self.parked.entry(stream).or_insert_with(fresh);
        if watch.until <= parked.sweep_at {
            self.sweeps.remove(&(parked.sweep_at, stream));
            parked.sweep_at = watch.until;
            self.sweeps.insert((watch.until, stream));
        }
        parked.watches.push(watch);
    }

    /// Drops the stream's watches. Their senders ask again, and learn that the stream has gone.
    pub fn remove_stream(&mut self, stream: StreamId) {
        if let Some(parked) = self.parked.remove(&stream) {
            self.sweeps.remove(&(parked.sweep_at, stream));
        }
    }

    /// Answers the watches whose heads have moved or whose time has run out.
    pub fn answer_due(&mut self, now: Instant, port: &mut dyn Port) {
        self.watcher.take(&mut self.due);
        self.due.extend(self.sweeps.iter().take_while(|(at, _)| *at <= now).map(|(_, stream)| *stream));
        for stream in self.due.drain(..) {
            let Some(parked) = self.parked.get_mut(&stream) else { continue };
            self.sweeps.remove(&(parked.sweep_at, stream));
            parked.cache.watch(&self.watcher);
            parked.sweep(now, port);
            if parked.watches.is_empty() {
                self.parked.remove(&stream);
            } else {
                self.sweeps.insert((parked.sweep_at, stream));
            }
        }
    }
}
