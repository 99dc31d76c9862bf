//! The network path: chunks by software RMA, and a local copy of the heads that watches keep current.

use super::{WATCH_INTERVAL, rma::Rma, signal::Signal};
use crate::Error;
use std::{
    collections::HashSet,
    ops::Range,
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};
use tailcast_api::Access;
use tailcast_cache::Bell;
use tailcast_proto::{
    Head, Offset, ShardId, ShardKey, StreamId,
    datagram::{Chunks, PAGE_SHARDS},
};
use tokio::{sync::Mutex, task::JoinSet};

/// A node with too many watches answers them at once. This keeps that from becoming a spin.
const MIN_EMPTY_WAIT: Duration = Duration::from_millis(20);

struct Heads {
    rma: Rma,
    stream: StreamId,
    known: RwLock<Vec<Option<Head>>>,
    poll: Option<Duration>,
    signal: Arc<Signal>,
}

pub(super) struct Remote {
    heads: Arc<Heads>,
    /// The first shard of each watched page, and the tasks that watch them.
    watches: Mutex<(HashSet<ShardId>, JoinSet<()>)>,
}

impl Remote {
    pub fn open(access: &Access, poll: Option<Duration>, signal: &Arc<Signal>) -> Result<Self, Error> {
        // Any loop serves any shard, so consumers spread over all of them.
        let address = fastrand::choice(&access.nodes[0].loops)
            .ok_or_else(|| Error::unavailable("the node has no loop"))?;
        let rma = Rma::connect(*address)
            .map_err(|error| Error::unavailable(format!("cannot reach {address}: {error}")))?;
        let known = RwLock::new(vec![None; access.stream.shards as usize]);
        let heads = Heads { rma, stream: access.stream.id, known, poll, signal: signal.clone() };
        Ok(Self { heads: Arc::new(heads), watches: Mutex::default() })
    }

    pub fn head(&self, shard: ShardId) -> Option<Head> {
        self.heads.known.read().unwrap_or_else(PoisonError::into_inner)[shard.index()]
    }

    /// Reads the heads of `shards`, which are sorted, and keeps them current from now on.
    pub async fn watch(&self, shards: &[ShardId]) -> Result<(), Error> {
        let page_of = |shard: &ShardId| ShardId(shard.0 / PAGE_SHARDS * PAGE_SHARDS);
        for first in shards.chunk_by(|a, b| page_of(a) == page_of(b)).map(|page| page_of(&page[0])) {
            let seen = self.heads.refresh(first, 0, Duration::ZERO).await?;
            let (watched, tasks) = &mut *self.watches.lock().await;
            if watched.insert(first) {
                tasks.spawn(self.heads.clone().keep_current(first, seen));
            }
        }
        Ok(())
    }

    /// Fills `out` from `from` on, and returns the one range that spans every chunk that was not cached.
    pub async fn read(
        &self,
        shard: ShardId,
        from: Offset,
        out: &mut [u8],
    ) -> Result<Option<Range<Offset>>, Error> {
        let (key, rma, end) =
            (ShardKey { stream: self.heads.stream, shard }, &self.heads.rma, from + out.len());
        let (mut at, mut missing) = (from, None::<Range<Offset>>);
        while at < end {
            let chunks = Chunks::covering(at..end.min(Offset::of_chunk(at.chunk() + rma.window_chunks())));
            let missed = rma.read(key, chunks, &mut out[at.since(from)..chunks.to.since(from)]).await?;
            if let Some(span) = chunks.span(missed) {
                missing = Some(missing.map_or(span.start, |earlier| earlier.start)..span.end);
            }
            at = chunks.to;
        }
        Ok(missing)
    }
}

impl Heads {
    /// Reads one page, once it differs from `seen` or after `wait`, and returns its progress.
    async fn refresh(&self, first: ShardId, seen: u64, wait: Duration) -> Result<u64, Error> {
        let page = self.rma.heads(ShardKey { stream: self.stream, shard: first }, seen, wait).await?;
        let mut moved = Vec::new();
        let mut known = self.known.write().unwrap_or_else(PoisonError::into_inner);
        for ((known, head), shard) in known[first.index()..].iter_mut().zip(page.0).zip(first.0..) {
            // Answers can overtake each other.
            if head.map(|head| head.cache_len) > known.map(|head| head.cache_len) {
                *known = head;
                moved.push(Bell::Shard(ShardId(shard)));
            }
        }
        drop(known);
        let any = (!moved.is_empty()).then_some(Bell::Stream);
        moved.into_iter().chain(any).for_each(|bell| self.signal.of(bell).notify_waiters());
        Ok(page.progress())
    }

    async fn keep_current(self: Arc<Self>, first: ShardId, mut seen: u64) {
        loop {
            if let Some(interval) = self.poll {
                tokio::time::sleep(interval).await;
            }
            let asked = tokio::time::Instant::now();
            match self.refresh(first, seen, self.poll.map_or(WATCH_INTERVAL, |_| Duration::ZERO)).await {
                Ok(progress) if progress != seen || self.poll.is_some() => seen = progress,
                Ok(_) if asked.elapsed() < MIN_EMPTY_WAIT => {
                    tokio::time::sleep_until(asked + MIN_EMPTY_WAIT).await
                }
                Ok(_) => {}
                Err(error) => return self.signal.lose(error),
            }
        }
    }
}
