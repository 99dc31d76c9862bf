//! One-sided reads. The node's loops and consumers on its host use the same code.

use crate::{
    Layout,
    layout::{HEAD_SLOT_BYTES, STREAM_BELL},
    table::Table,
};
use std::{io, os::fd::OwnedFd, sync::Arc, time::Duration};
use tailcast_hugepages::{Found, View};
use tailcast_proto::{
    Head, Offset, ShardId,
    datagram::{MAX_READ_CHUNKS, Page},
    lease::Lease,
    limits::CHUNK_BYTES,
    message::ChunkList,
};

/// A counter that advances when a head does, and can be slept on.
#[derive(Clone, Copy, Debug)]
pub enum Bell {
    /// Any shard of the stream.
    Stream,
    Shard(ShardId),
}

/// Read access to one stream's cache.
#[derive(Clone, Debug)]
pub struct CacheReader {
    view: View,
    layout: Layout,
    lanes: Arc<[(Table, Table)]>,
}

impl CacheReader {
    pub(crate) fn new(view: View, layout: Layout) -> Self {
        Self { view, layout, lanes: (0..layout.lanes).map(|lane| layout.tables(lane)).collect() }
    }

    /// Maps a region that a node granted.
    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        let view = View::open(fd)?;
        let mut header = [0; Layout::HEADER_BYTES];
        view.copy_out(0, &mut header[..view.bytes().min(Layout::HEADER_BYTES)]);
        let layout = Layout::parse(&header, view.bytes()).ok_or_else(|| {
            io::Error::other("the node's cache has a layout that this client does not know")
        })?;
        Ok(Self::new(view, layout))
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    #[inline]
    fn tables(&self, shard: ShardId) -> &(Table, Table) {
        &self.lanes[self.layout.lane_of(shard) as usize]
    }

    /// `None` if the head is absent or is being replaced. Its bell rings when it is back.
    pub fn head(&self, shard: ShardId) -> Option<Head> {
        let mut bytes = [0; HEAD_SLOT_BYTES];
        let found = self.tables(shard).0.read(&self.view, &self.layout.key(shard, 0), 0, &mut bytes)?;
        Head::decode(&bytes[..found.len]).ok()
    }

    /// Vacant if there is none. Only the lane's own writer can be sure of that.
    pub fn lease(&self, shard: ShardId) -> Lease {
        let mut bytes = [0; Lease::BYTES];
        let found = self.tables(shard).0.read(&self.view, &self.layout.key(shard, 1), 0, &mut bytes);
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

    /// Fills `out`, which lies within one chunk, from `offset` on. `None` unless all of it is cached.
    #[inline]
    pub fn read_chunk(&self, shard: ShardId, offset: Offset, out: &mut [u8]) -> Option<Found> {
        let key = self.layout.key(shard, offset.chunk());
        self.tables(shard)
            .1
            .read(&self.view, &key, offset.within_chunk(), out)
            .filter(|found| found.copied == out.len())
    }

    /// Looks up as many as 64 chunks side by side. One at a time, each would wait for its bucket and then for its slot.
    #[inline]
    pub fn run(&self, shard: ShardId, chunks: impl Iterator<Item = u64>) -> Run<'_> {
        let (table, mut hashes, mut count) = (&self.tables(shard).1, [0; MAX_READ_CHUNKS as usize], 0);
        for (hash, chunk) in hashes.iter_mut().zip(chunks) {
            (*hash, count) = (table.index.approach(&self.view, &self.layout.key(shard, chunk)), count + 1);
        }
        let mut slots = [u32::MAX; MAX_READ_CHUNKS as usize];
        for (slot, hash) in slots.iter_mut().zip(&hashes[..count]) {
            *slot = table.index.guess(&self.view, *hash);
            table.slab.locate(*slot).inspect(|(header, _)| self.view.prefetch(*header));
        }
        Run { cache: self, table, shard, slots }
    }

    /// Copies as much of a chunk as is cached and fits, and returns how much is cached.
    pub fn chunk_prefix(&self, shard: ShardId, chunk: u64, out: &mut [u8]) -> usize {
        self.tables(shard)
            .1
            .read(&self.view, &self.layout.key(shard, chunk), 0, out)
            .map_or(0, |found| found.len)
    }

    /// Adds as much of a chunk as is cached, if any, to `out`.
    pub fn copy_chunk(&self, shard: ShardId, chunk: u64, out: &mut ChunkList) {
        let mut bytes = [0; CHUNK_BYTES];
        if let len @ 1.. = self.chunk_prefix(shard, chunk, &mut bytes) {
            out.push(shard, chunk, &bytes[..len]);
        }
    }

    /// The slots of all lanes from number `first` on, each with the shard and number of the chunk that it may hold.
    pub fn slots(&self, first: u64) -> impl Iterator<Item = Option<(ShardId, u64)>> {
        let lanes = self.lanes.len() as u64;
        let keys = (first..)
            .map_while(move |slot| self.lanes[(slot % lanes) as usize].1.key(&self.view, slot / lanes));
        keys.map(|key| {
            Some((ShardId(key[2] as u32), key[3]))
                .filter(|(shard, chunk)| self.layout.key(*shard, *chunk) == key)
        })
    }

    /// Appends up to `len` bytes from `offset` on to `out`, stopping at the first chunk that is not cached.
    pub fn read_prefix(&self, shard: ShardId, offset: Offset, len: usize, out: &mut Vec<u8>) {
        let begin = out.len();
        out.resize(begin + len, 0);
        let cached =
            pieces(offset, &mut out[begin..]).map_while(|(at, piece)| self.read_chunk(shard, at, piece));
        let len: usize = cached.map(|found| found.copied).sum();
        out.truncate(begin + len);
    }

    pub(crate) fn bell_at(&self, bell: Bell) -> usize {
        match bell {
            Bell::Stream => STREAM_BELL,
            Bell::Shard(shard) => self.layout.bell(shard),
        }
    }

    /// Read this before the heads, and pass it to `wait` if they have nothing new.
    pub fn rings(&self, bell: Bell) -> u32 {
        self.view.rings(self.bell_at(bell))
    }

    /// Sleeps until the bell has rung since `seen`, or for `timeout`. May return early.
    pub fn wait(&self, bell: Bell, seen: u32, timeout: Duration) {
        self.view.wait(self.bell_at(bell), seen, timeout);
    }

    /// Wakes sleepers in every process. It costs a system call.
    pub fn wake(&self, bell: Bell) {
        self.view.wake(self.bell_at(bell));
    }
}

/// Where some chunks lay a moment ago.
pub struct Run<'a> {
    cache: &'a CacheReader,
    table: &'a Table,
    shard: ShardId,
    slots: [u32; MAX_READ_CHUNKS as usize],
}

impl Run<'_> {
    /// As [`CacheReader::read_chunk`], for the chunk that was named at `index`.
    #[inline]
    pub fn read(&self, index: usize, offset: Offset, out: &mut [u8]) -> Option<Found> {
        let Self { cache, table, shard, .. } = *self;
        // The next value begins to come while this one is copied.
        if let Some((_, next)) = self.slots.get(index + 1).and_then(|slot| table.slab.locate(*slot)) {
            (0..8).for_each(|line| cache.view.prefetch(next + 64 * line));
        }
        match table.slab.read(
            &cache.view,
            self.slots[index],
            &cache.layout.key(shard, offset.chunk()),
            offset.within_chunk(),
            out,
        ) {
            Some(found) if found.copied == out.len() => Some(found),
            _ => cache.read_chunk(shard, offset, out),
        }
    }
}

/// Cuts a buffer that stands for the bytes from `offset` on at chunk boundaries.
fn pieces(offset: Offset, out: &mut [u8]) -> impl Iterator<Item = (Offset, &mut [u8])> {
    let (first, rest) = out.split_at_mut((CHUNK_BYTES - offset.within_chunk()).min(out.len()));
    let pieces = std::iter::once(first).filter(|first| !first.is_empty()).chain(rest.chunks_mut(CHUNK_BYTES));
    pieces.scan(offset, |at, piece| Some((std::mem::replace(at, *at + piece.len()), piece)))
}
