//! The writer of one lane.

use crate::{
    CacheReader, Export, Futex, Layout, Lender, Usage,
    layout::{HEAD_ENTRY, LEASE_ENTRY},
    store::ChunkStore,
    table::TableWriter,
};
use std::{
    io,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tailcast_hugepages::{LARGE_BYTES, PAGE_BYTES, Pool, Writable};
use tailcast_proto::{Head, ShardId, StreamId, lease::Lease};

/// What a stream's cache is made from.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub stream: StreamId,
    pub shards: u32,
    /// It has a lane for each of up to this many.
    pub loops: u32,
    /// The memory that its chunks may grow to.
    pub quota: u64,
    /// Of a chunk.
    pub lifetime: Duration,
}

/// Write access to the chunks and heads of one lane's shards.
pub struct LaneWriter {
    number: u32,
    lender: Arc<Lender>,
    heads: TableWriter,
    exported_heads: Option<(Weak<Export>, TableWriter)>,
    chunks: ChunkStore,
}

impl LaneWriter {
    /// Makes an empty cache, and returns the writer of each lane. It takes nothing from the pool yet.
    pub fn for_stream(pool: &Arc<Pool>, shape: Shape) -> io::Result<Vec<Self>> {
        let layout = Layout::private(shape.stream, shape.shards, shape.loops);
        let memory = Writable::private(layout.end())?;
        // Where a page is larger than the quota, a busy lane may as well use one.
        let least = if pool.page_bytes() > PAGE_BYTES { pool.page_bytes() + LARGE_BYTES } else { 0 };
        let lane_quota = (shape.quota.max(PAGE_BYTES) / u64::from(layout.lanes)).max(least);
        let lender =
            Arc::new(Lender::new(CacheReader::new((*memory).clone(), layout, lane_quota), pool.clone()));
        let lane = |number| Self {
            number,
            heads: TableWriter::new(layout.tables(number).0, memory.clone()),
            exported_heads: None,
            chunks: ChunkStore::new(number, lender.clone(), lane_quota, shape.lifetime),
            lender: lender.clone(),
        };
        Ok((0..layout.lanes).map(lane).collect())
    }

    /// The one lane of the smallest cache, in memory of its own. It is for simulations and tests.
    pub fn private(stream: StreamId, shards: u32, lifetime: Duration) -> io::Result<Self> {
        let shape = Shape { stream, shards, loops: 1, quota: PAGE_BYTES, lifetime };
        Ok(Self::for_stream(&Pool::private(2 * PAGE_BYTES), shape)?.remove(0))
    }

    pub fn reader(&self) -> &CacheReader {
        self.lender.reader()
    }

    pub fn lender(&self) -> &Arc<Lender> {
        &self.lender
    }

    /// The lane's number, which is also its first shard.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Whether the shard is one of this lane's. No other may be written.
    pub fn takes(&self, shard: ShardId) -> bool {
        shard.0 < self.reader().layout().shards && self.reader().layout().lane_of(shard) == self.number
    }

    /// Stores a prefix of a chunk, unless a longer one is there.
    pub fn put_chunk(&mut self, shard: ShardId, chunk: u64, prefix: &[u8], now: Instant) {
        self.chunks.put(&self.lender.reader().layout().key(shard, chunk), prefix, now);
        self.announce_segments();
    }

    /// A hint that the chunk will be put next, so that `put_chunk` does not wait for memory.
    pub(crate) fn approach_chunk(&self, shard: ShardId, chunk: u64) {
        self.chunks.approach(&self.reader().layout().key(shard, chunk));
    }

    /// It comes before any head that covers a chunk in a new segment.
    fn announce_segments(&mut self) {
        if self.chunks.take_change() {
            self.exported()
                .into_iter()
                .for_each(|heads| heads.memory().advance_futex(Layout::SEGMENTS_VERSION));
            self.lender.announce_segments();
        }
    }

    fn exported(&mut self) -> Option<&mut TableWriter> {
        self.exported_heads.take_if(|(export, _)| export.strong_count() == 0);
        self.exported_heads.as_mut().map(|(_, heads)| heads)
    }

    /// Keeps the lane's heads in `export` too, for as long as anyone holds that.
    pub fn export(&mut self, export: &Arc<Export>) {
        if self.exported_heads.as_ref().is_some_and(|(known, _)| known.as_ptr() == Arc::as_ptr(export)) {
            return;
        }
        let layout = export.layout();
        let mut heads = TableWriter::new(layout.tables(self.number).0, export.region().memory().clone());
        for shard in (self.number..layout.shards).step_by(layout.lanes as usize).map(ShardId) {
            self.reader()
                .head(shard)
                .into_iter()
                .for_each(|head| write_head(&mut heads, layout, shard, head));
        }
        self.exported_heads = Some((Arc::downgrade(export), heads));
    }

    /// Publishes a head, after the chunks that it covers, and advances its futexes. Sleepers still need a wake.
    /// No length goes back, whoever wrote the last one. Returns whether readers have anything to wake for.
    pub fn put_head(&mut self, shard: ShardId, head: Head) -> bool {
        assert!(self.takes(shard), "violated: a head is written only by the lane of its shard");
        let held = self.reader().head(shard);
        let head = held.map_or(head, |held| held.merge(head));
        assert!(
            held.is_none_or(|held| held.cache_len <= head.cache_len && held.durable_len <= head.durable_len),
            "violated: a published length never goes back"
        );
        let layout = *self.reader().layout();
        write_head(&mut self.heads, &layout, shard, head);
        self.exported().into_iter().for_each(|heads| write_head(heads, &layout, shard, head));
        held.map(|held| held.progress()) != Some(head.progress())
    }

    /// Wakes the sleepers of every process that maps the heads. It costs a system call.
    pub fn wake(&self, futex: Futex) {
        if let Some((_, heads)) = &self.exported_heads {
            heads.memory().wake(futex.address(self.reader().layout()));
        }
    }

    pub fn put_lease(&mut self, shard: ShardId, lease: Lease) {
        self.heads.replace(&self.lender.reader().layout().key(shard, LEASE_ENTRY), &lease.encode());
    }

    /// Drops the chunks that have outlived their lifetime, and gives back the memory that it can or must.
    pub fn expire(&mut self, now: Instant) {
        self.chunks.expire(now);
        self.announce_segments();
    }

    /// Gives up every segment, so that no process that has mapped one sees a later chunk.
    pub fn release_segments(&mut self) {
        self.chunks.release_all();
        self.announce_segments();
    }

    /// The memory that its chunks take. While that is none, `expire` has nothing to do.
    pub fn bytes(&self) -> u64 {
        self.chunks.bytes()
    }

    pub fn usage(&self) -> Usage {
        self.chunks.usage()
    }

    /// The evicted and the expired chunks, which are counted from 0 again.
    pub fn take_dropped(&mut self) -> Usage {
        self.chunks.take_dropped()
    }
}

fn write_head(heads: &mut TableWriter, layout: &Layout, shard: ShardId, head: Head) {
    heads.replace(&layout.key(shard, HEAD_ENTRY), &head.encode());
    for futex in [Futex::Shard(shard), Futex::Stream] {
        heads.memory().advance_futex(futex.address(layout));
    }
}
