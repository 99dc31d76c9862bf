//! One-sided reads. The node's loops and consumers on its host use the same code.

use crate::{
    Layout, Run, Segment,
    layout::{HEAD_ENTRY, HEAD_SLOT_BYTES, LEASE_ENTRY, STREAM_FUTEX},
    table::Table,
};
use arc_swap::ArcSwap;
use std::{cmp::Reverse, io, ops::Range, os::fd::OwnedFd, sync::Arc, time::Duration};
use tailcast_hugepages::{Found, Loan, MAX_PINNED_SLOTS, Pins, SlotRun, View};
use tailcast_proto::{
    Head, Offset, ShardId, datagram::Page, lease::Lease, limits::CHUNK_BYTES, message::ChunkList,
};

/// Of a lane's quota, the part that is sure to hold chunks once the lane has grown to it.
const USABLE_PERCENT: u64 = 80;

/// A counter that advances when a head does, and can be slept on.
#[derive(Clone, Copy, Debug)]
pub enum Futex {
    /// Any shard of the stream.
    Stream,
    Shard(ShardId),
}

impl Futex {
    pub(crate) fn address(self, layout: &Layout) -> usize {
        match self {
            Self::Stream => STREAM_FUTEX,
            Self::Shard(shard) => layout.futex(shard),
        }
    }
}

#[derive(Debug)]
struct Lane {
    heads: Table,
    /// The largest is first.
    segments: ArcSwap<Vec<Segment>>,
}

/// Read access to one stream's cache. Its clones know of the same segments.
#[derive(Clone, Debug)]
pub struct CacheReader {
    view: View,
    layout: Layout,
    lanes: Arc<[Lane]>,
    lane_quota: u64,
}

impl CacheReader {
    pub(crate) fn new(view: View, layout: Layout, lane_quota: u64) -> Self {
        let lane = |number| {
            let (heads, chunks) = layout.tables(number);
            let within = (!layout.has_segments()).then(|| Segment::within(number, view.clone(), chunks));
            Lane { heads, segments: ArcSwap::from_pointee(Vec::from_iter(within)) }
        };
        Self { lanes: (0..layout.lanes).map(lane).collect(), view, layout, lane_quota }
    }

    /// Maps the heads that a node granted. Its segments come by a [`Borrower`](crate::lending::Borrower).
    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        let view = View::open(fd)?;
        let mut header = [0; Layout::HEADER_BYTES];
        view.copy_out(0, &mut header[..view.bytes().min(Layout::HEADER_BYTES)]);
        let layout = Layout::parse(&header, view.bytes()).ok_or_else(|| {
            io::Error::other("the node's cache has a layout that this client does not know")
        })?;
        Ok(Self::new(view, layout, 0))
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Bytes of each shard that stay cached when all shards grow alike and memory is not short. Only the writer's
    /// process knows that.
    pub fn shard_bytes(&self) -> usize {
        (self.lane_quota / 100 * USABLE_PERCENT / u64::from(self.layout.shards_per_lane())) as usize
    }

    /// Those of all lanes.
    pub fn segments(&self) -> Vec<Segment> {
        self.lanes.iter().flat_map(|lane| Vec::clone(&lane.segments.load())).collect()
    }

    pub(crate) fn set_segments(&self, lane: u32, mut segments: Vec<Segment>) {
        segments.sort_unstable_by_key(|segment| Reverse(segment.view.bytes()));
        self.lanes[lane as usize].segments.store(Arc::new(segments));
    }

    /// In a mapping, it advances whenever a lane has gained or lost a segment.
    #[inline]
    pub fn segments_version(&self) -> u32 {
        self.view.futex_value(Layout::SEGMENTS_VERSION)
    }

    #[inline]
    fn lane(&self, shard: ShardId) -> &Lane {
        &self.lanes[self.layout.lane_of(shard) as usize]
    }

    /// `None` if the head is absent or is being replaced. Its futex advances when it is back.
    pub fn head(&self, shard: ShardId) -> Option<Head> {
        let mut bytes = [0; HEAD_SLOT_BYTES];
        let found =
            self.lane(shard).heads.read(&self.view, &self.layout.key(shard, HEAD_ENTRY), 0, &mut bytes)?;
        Head::decode(&bytes[..found.len]).ok()
    }

    /// Vacant if there is none. Only the lane's own writer can be sure of that.
    pub fn lease(&self, shard: ShardId) -> Lease {
        let mut bytes = [0; Lease::BYTES];
        let found =
            self.lane(shard).heads.read(&self.view, &self.layout.key(shard, LEASE_ENTRY), 0, &mut bytes);
        found.and_then(|_| Lease::decode(&bytes).ok()).unwrap_or_default()
    }

    /// The heads from `first` on.
    pub fn page(&self, first: ShardId) -> Page {
        let mut page = Page::default();
        for (head, shard) in page.0.iter_mut().zip(first.0..self.layout.shards) {
            *head = self.head(ShardId(shard));
        }
        page
    }

    #[inline]
    fn read(&self, shard: ShardId, chunk: u64, from: usize, out: &mut [u8]) -> Option<Found> {
        let key = self.layout.key(shard, chunk);
        self.lane(shard).segments.load().iter().find_map(|it| it.table.read(&it.view, &key, from, out))
    }

    /// Fills `out`, which lies within one chunk, from `offset` on. `None` unless all of it is cached.
    #[inline]
    pub fn read_chunk(&self, shard: ShardId, offset: Offset, out: &mut [u8]) -> Option<Found> {
        self.read(shard, offset.chunk(), offset.within_chunk(), out).filter(|found| found.copied == out.len())
    }

    /// Looks up as many as 64 chunks side by side.
    #[inline]
    pub fn run(&self, shard: ShardId, chunks: impl Iterator<Item = u64>) -> Run<'_> {
        Run::new(&self.layout, shard, self.lane(shard).segments.load(), chunks)
    }

    /// Lends the bytes of `range`, which is not empty, as far as they lie one after the other in up to 64 slots. `each`
    /// gets the length and the checksum of each chunk. `None` if the first is not cached, or no pin is free.
    pub fn lend(
        &self,
        pins: &Pins,
        shard: ShardId,
        range: Range<Offset>,
        each: impl FnMut(Found),
    ) -> Option<Loan> {
        let chunk = range.start.chunk();
        let key_of = |place: u32| self.layout.key(shard, chunk + u64::from(place));
        let segments = self.lane(shard).segments.load();
        let (segment, first) =
            segments.iter().find_map(|it| Some((it, it.table.find(&it.view, &key_of(0))?.0)))?;
        let count = (range.end.chunks_below() - chunk).min(MAX_PINNED_SLOTS.into()) as u32;
        let within = range.start.within_chunk()..range.end.since(Offset::of_chunk(chunk));
        let run = SlotRun { slab: segment.id(), first, count };
        pins.lend((&segment.table.slab, &segment.view), run, within, key_of, each)
    }

    /// Copies as much of a chunk as is cached and fits, and returns how much is cached.
    pub fn chunk_prefix(&self, shard: ShardId, chunk: u64, out: &mut [u8]) -> usize {
        self.read(shard, chunk, 0, out).map_or(0, |found| found.len)
    }

    /// Adds as much of a chunk as is cached, if any, to `out`.
    pub fn copy_chunk(&self, shard: ShardId, chunk: u64, out: &mut ChunkList) {
        let mut bytes = [0; CHUNK_BYTES];
        if let len @ 1.. = self.chunk_prefix(shard, chunk, &mut bytes) {
            out.push(shard, chunk, &bytes[..len]);
        }
    }

    /// The slots of all lanes from the position `first` on. Each comes with its own position, and with the shard and
    /// the number of the chunk that it may hold.
    pub fn slots(&self, first: u64) -> impl Iterator<Item = (u64, Option<(ShardId, u64)>)> {
        const SLOT_BITS: u32 = 30;
        let mut segments = self.segments();
        segments.sort_unstable_by_key(Segment::id);
        segments.into_iter().flat_map(move |segment| {
            let base = u64::from(segment.id()) << SLOT_BITS;
            (first.saturating_sub(base)..segment.table.slab.slots().into()).map(move |slot| {
                let key = segment.table.slab.key(&segment.view, slot as u32);
                let (shard, chunk) = (ShardId(key[2] as u32), key[3]);
                (base + slot, (self.layout.key(shard, chunk) == key).then_some((shard, chunk)))
            })
        })
    }

    /// Appends up to `len` bytes from `offset` on to `out`, stopping at the first chunk that is not cached.
    pub fn read_prefix(&self, shard: ShardId, offset: Offset, len: usize, out: &mut Vec<u8>) {
        let end = offset + len;
        let mut at = offset;
        while at < end {
            // A chunk at a time, so that a miss costs little and the zeros never leave the processor's cache.
            let begin = out.len();
            let piece = end.since(at).min(CHUNK_BYTES - at.within_chunk());
            out.resize(begin + piece, 0);
            if self.read_chunk(shard, at, &mut out[begin..]).is_none() {
                return out.truncate(begin);
            }
            at = at + piece;
        }
    }

    /// Read this before the heads, and pass it to `wait` if they have nothing new.
    pub fn futex_value(&self, futex: Futex) -> u32 {
        self.view.futex_value(futex.address(&self.layout))
    }

    /// Sleeps until the futex has advanced since `seen`, or for `timeout`. May return early.
    pub fn wait(&self, futex: Futex, seen: u32, timeout: Duration) {
        self.view.wait(futex.address(&self.layout), seen, timeout);
    }
}
