//! One stream's cache: the heads and the tail of each shard that is followed, and whatever else is asked for.

use crate::claims::Claims;
use std::{
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::{Duration, Instant},
};
use tailcast_cache::{CacheReader, Export, Futex, LaneWriter, Lender};
use tailcast_client::{Error, internal::Feed};
use tailcast_proto::{Head, Offset, ShardId, limits::CHUNK_BYTES};
use tokio::{
    sync::{Semaphore, SetOnce},
    task::JoinSet,
    time::timeout,
};

/// New bytes are fetched before their head is published, so that consumers at the tail ask for nothing. More than
/// this, or any that take longer, are left until they are asked for.
const MAX_PREFETCH_BYTES: usize = 1 << 20;
const PREFETCH_WAIT: Duration = Duration::from_secs(1);
/// Fetches that consumers have asked for, each of which holds a buffer.
const MAX_FILLS: usize = 128;

/// Keeps a shard's head and tail current for as long as anyone holds it.
pub(crate) type Follower = Arc<JoinSet<()>>;

#[derive(Default)]
struct Shard {
    claims: Claims,
    follower: Mutex<Weak<JoinSet<()>>>,
}

pub(crate) struct HostCache {
    pub feed: Feed,
    pub export: Arc<Export>,
    pub lender: Arc<Lender>,
    pub reader: CacheReader,
    /// Why its heads are no longer kept current.
    pub ended: SetOnce<Error>,
    lane: Mutex<LaneWriter>,
    shards: Vec<Shard>,
    fills: Semaphore,
}

impl HostCache {
    /// `lane` is the only one of its cache.
    pub fn new(feed: Feed, mut lane: LaneWriter, export: Arc<Export>) -> Self {
        lane.export(&export);
        let reader = lane.reader().clone();
        let shards = (0..feed.shards).map(|_| Shard::default()).collect();
        Self {
            feed,
            export,
            lender: lane.lender().clone(),
            reader,
            ended: SetOnce::new(),
            lane: Mutex::new(lane),
            shards,
            fills: Semaphore::new(MAX_FILLS),
        }
    }

    pub fn lane(&self) -> MutexGuard<'_, LaneWriter> {
        self.lane.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn publish(&self, shard: ShardId, head: Head) {
        let mut lane = self.lane();
        if lane.put_head(shard, head) {
            [Futex::Shard(shard), Futex::Stream].into_iter().for_each(|futex| lane.wake(futex));
        }
    }

    /// Publishes a head that covers all that has been acknowledged.
    pub async fn refresh(&self, shard: ShardId) -> Result<(), Error> {
        self.feed.fresh_head(shard).await.map(|head| self.publish(shard, head))
    }

    pub fn follower(self: &Arc<Self>, shard: ShardId) -> Follower {
        let mut known = self.shards[shard.index()].follower.lock().unwrap_or_else(PoisonError::into_inner);
        let follower =
            known.upgrade().unwrap_or_else(|| JoinSet::from_iter([self.clone().follow(shard)]).into());
        *known = Arc::downgrade(&follower);
        follower
    }

    async fn follow(self: Arc<Self>, shard: ShardId) {
        let mut seen = None::<Head>;
        let most = MAX_PREFETCH_BYTES.min(self.reader.shard_bytes());
        loop {
            let head = match self.feed.next_head(shard, seen).await {
                Ok(Some(head)) => head,
                Ok(None) => continue,
                Err(error) => return drop(self.ended.set(error)),
            };
            if let Some(new) = seen.replace(head).map(|seen| seen.cache_len..head.cache_len)
                && (1..=most).contains(&new.end.since(new.start))
            {
                let _ = timeout(PREFETCH_WAIT, self.fetch(shard, new)).await;
            }
            self.publish(shard, head);
        }
    }

    pub async fn fill(&self, shard: ShardId, range: Range<Offset>) -> Result<(), Error> {
        let _permit = self.fills.acquire().await;
        self.fetch(shard, range).await
    }

    /// Fetches what is not cached of `range`, and of its first chunk before it, since chunks are cached as prefixes.
    async fn fetch(&self, shard: ShardId, range: Range<Offset>) -> Result<(), Error> {
        let mut chunks = range.start.chunk()..range.end.chunks_below();
        let _claim = self.shards[shard.index()].claims.claim(chunks.clone()).await;
        let held = |chunk: u64| self.reader.chunk_prefix(shard, chunk, &mut []);
        let end_of = |chunk: u64| Offset::of_chunk(chunk + 1).min(range.end);
        while let Some(first) = chunks.find(|chunk| Offset::of_chunk(*chunk) + held(*chunk) < end_of(*chunk))
        {
            let last = chunks.clone().take_while(|chunk| held(*chunk) == 0).last().unwrap_or(first);
            let mut bytes = vec![0; end_of(last).since(Offset::of_chunk(first))];
            // Nobody reads before a shard's start, so zeros will do there.
            let gone = self
                .reader
                .head(shard)
                .map_or(0, |head| head.start.offset.min(range.start).since(Offset::of_chunk(first)));
            let known = self.reader.chunk_prefix(shard, first, &mut bytes).max(gone).min(bytes.len());
            self.feed.read(shard, Offset::of_chunk(first) + known, &mut bytes[known..]).await?;
            let mut lane = self.lane();
            let now = Instant::now();
            (first..)
                .zip(bytes.chunks(CHUNK_BYTES))
                .for_each(|(chunk, prefix)| lane.put_chunk(shard, chunk, prefix, now));
            chunks.start = last + 1;
        }
        Ok(())
    }
}
