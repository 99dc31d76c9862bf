//! The lane of each stream's cache that this loop writes, and the waking of those who wait for its heads.

use crate::common::SharedCache;
use rustc_hash::{FxHashMap, FxHashSet};
use std::{sync::Arc, time::Instant};
use tailcast_cache::{CacheReader, Export, Futex, LaneWriter, Usage};
use tailcast_proto::{Head, Malformed, ShardId, ShardKey, StreamId, message::ChunkList};

struct Stream {
    cache: Arc<SharedCache>,
    /// A stream with fewer shards than the node has loops leaves some loops without a lane.
    lane: Option<Box<LaneWriter>>,
}

#[derive(Default)]
pub(crate) struct Lanes {
    streams: FxHashMap<StreamId, Stream>,
    /// The streams whose lanes may hold memory, so that the idle ones cost a tick nothing.
    in_use: FxHashSet<StreamId>,
    /// Shards whose heads have moved since the watchers were last woken.
    moved: Vec<ShardKey>,
    /// What the lanes had dropped when they were last looked at, so that the totals never fall.
    dropped: Usage,
}

impl Lanes {
    pub fn attach(&mut self, cache: Arc<SharedCache>, lane: Option<Box<LaneWriter>>) {
        self.streams.insert(cache.reader.layout().stream, Stream { cache, lane });
    }

    pub fn detach(&mut self, stream: StreamId) {
        if let Some(mut lane) = self.streams.remove(&stream).and_then(|stream| stream.lane) {
            self.dropped = self.dropped.plus(lane.take_dropped());
        }
        self.in_use.remove(&stream);
    }

    /// The lane that caches the shard, if this loop writes it.
    pub fn lane(&mut self, key: ShardKey) -> Option<&mut LaneWriter> {
        self.streams.get_mut(&key.stream)?.lane.as_deref_mut().filter(|lane| lane.takes(key.shard))
    }

    /// Call it after chunks may have been put into a lane that `lane` has returned.
    pub fn note_use(&mut self, stream: StreamId) {
        let lane = self.streams.get(&stream).and_then(|stream| stream.lane.as_ref());
        if lane.is_some_and(|lane| lane.bytes() > 0) {
            self.in_use.insert(stream);
        }
    }

    /// Nothing happens if the stream has been opened anew since `cache`.
    pub fn export(&mut self, cache: &Arc<SharedCache>, export: &Arc<Export>) {
        let stream = self.streams.get_mut(&cache.reader.layout().stream);
        let lane = stream.filter(|stream| Arc::ptr_eq(&stream.cache, cache)).and_then(|it| it.lane.as_mut());
        lane.into_iter().for_each(|lane| lane.export(export));
    }

    /// See [`LaneWriter::release_segments`].
    pub fn release_segments(&mut self, stream: StreamId) {
        let lane = self.streams.get_mut(&stream).and_then(|stream| stream.lane.as_mut());
        lane.into_iter().for_each(|lane| lane.release_segments());
    }

    /// The whole of a stream's cache.
    pub fn reader(&self, stream: StreamId) -> Option<&CacheReader> {
        Some(&self.streams.get(&stream)?.cache.reader)
    }

    pub fn incarnation(&self, stream: StreamId) -> u64 {
        self.streams.get(&stream).map_or(0, |stream| stream.cache.incarnation)
    }

    /// The first shard of each lane.
    pub fn first_shards(&self) -> impl Iterator<Item = ShardKey> {
        self.streams.iter().filter_map(|(id, stream)| {
            Some(ShardKey { stream: *id, shard: ShardId(stream.lane.as_ref()?.number()) })
        })
    }

    pub fn put_head(&mut self, key: ShardKey, head: Head) {
        if self.lane(key).is_some_and(|lane| lane.put_head(key.shard, head)) {
            self.moved.push(key);
        }
    }

    /// Returns the number of chunks. One that belongs to another loop's lane is an error.
    pub fn put_chunks(
        &mut self,
        stream: StreamId,
        chunks: &ChunkList,
        now: Instant,
    ) -> Result<u64, Malformed> {
        let count = chunks.iter().try_fold(0, |count, chunk| {
            let (shard, number, prefix) = chunk?;
            self.lane(ShardKey { stream, shard }).ok_or(Malformed)?.put_chunk(shard, number, prefix, now);
            Ok(count + 1)
        });
        self.note_use(stream);
        count
    }

    /// Wakes the consumers and the other loops that wait for heads that have moved.
    pub fn wake_watchers(&mut self) {
        self.moved.sort_unstable();
        self.moved.dedup();
        for keys in self.moved.chunk_by(|a, b| a.stream == b.stream) {
            let Some(Stream { cache, lane: Some(lane) }) = self.streams.get(&keys[0].stream) else {
                continue;
            };
            if cache.is_mapped() {
                let futexes = keys.iter().map(|key| Futex::Shard(key.shard)).chain([Futex::Stream]);
                futexes.for_each(|futex| lane.wake(futex));
            }
            cache.notify_watchers();
        }
        self.moved.clear();
    }

    /// Drops the chunks that have outlived their lifetime, and gives back the memory that is not needed.
    pub fn expire(&mut self, now: Instant) {
        self.in_use.retain(|stream| {
            let Some(lane) = self.streams.get_mut(stream).and_then(|it| it.lane.as_mut()) else {
                return false;
            };
            lane.expire(now);
            self.dropped = self.dropped.plus(lane.take_dropped());
            lane.bytes() > 0
        });
    }

    pub fn usage(&self) -> Usage {
        let lanes = self.in_use.iter().filter_map(|stream| self.streams.get(stream)?.lane.as_ref());
        lanes.map(|lane| lane.usage()).fold(self.dropped, Usage::plus)
    }
}
