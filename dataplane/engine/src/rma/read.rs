//! One request for chunks, as it is answered datagram by datagram.

use crate::common::Counters;
use tailcast_cache::{CacheReader, Run};
use tailcast_hugepages::{Found, Pins};
use tailcast_net::{Parts, Port, Route};
use tailcast_proto::{
    Offset, ShardId,
    datagram::{self, Chunks, MAX_READ_CHUNKS, PIECE_DATA_AT, PIECE_OVERHEAD, Reply},
    limits::CHUNK_BYTES,
};

/// A shorter run of chunks is copied, which costs less than its pin.
const LEAST_LENT_CHUNKS: u32 = 2;

/// Where the chunks are.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub cache: &'a CacheReader,
    pub shard: ShardId,
    /// With these, whole chunks are lent to the port.
    pub pins: Option<&'a Pins>,
}

pub(super) struct ChunkRead {
    /// Finished chunks leave the mask.
    chunks: Chunks,
    max_datagram: u16,
    /// Bytes of the lowest chunk in the mask that have been sent.
    sent: usize,
    missing: u64,
}

impl ChunkRead {
    pub fn new(chunks: Chunks, max_datagram: u16) -> Self {
        Self { chunks, max_datagram, sent: 0, missing: 0 }
    }

    pub fn is_worth_lending(&self, port: &dyn Port) -> bool {
        port.takes_loans()
            && port.max_datagram().min(self.max_datagram.into()) >= CHUNK_BYTES + PIECE_OVERHEAD
            && self.chunks.mask.count_ones() >= LEAST_LENT_CHUNKS
    }

    /// Sends one datagram, and more while there is `budget` and the port has room. Returns whether the request is
    /// now answered.
    #[inline]
    pub fn send(
        &mut self,
        (route, id): (Route, u64),
        source: Source<'_>,
        port: &mut dyn Port,
        counters: &mut Counters,
        budget: &mut usize,
    ) -> bool {
        let mut looked_up = None;
        loop {
            let lent = self.send_lent((route, id), source, port, counters, *budget + 1);
            *budget -= lent.saturating_sub(1);
            let Chunks { from, mask, .. } = self.chunks;
            let is_answered = if lent > 0 {
                mask == 0 && self.missing == 0
            } else {
                let chunks = Chunks::bits(mask).map(|bit| from.chunk() + u64::from(bit));
                let (run, mask) =
                    looked_up.get_or_insert_with(|| (source.cache.run(source.shard, chunks), mask));
                self.send_next(route, id, run, *mask, port, counters)
            };
            if is_answered || *budget == 0 || !port.has_room() {
                return is_answered;
            }
            *budget -= 1;
        }
    }

    /// Lends the port up to `most` of the next chunks, as far as they are whole and lie side by side. Returns how many
    /// it took.
    #[inline]
    fn send_lent(
        &mut self,
        (route, id): (Route, u64),
        Source { cache, shard, pins }: Source<'_>,
        port: &mut dyn Port,
        counters: &mut Counters,
        most: usize,
    ) -> usize {
        let Some(pins) = pins.filter(|pins| self.chunks.mask != 0 && self.sent == 0 && !pins.are_all_taken())
        else {
            return 0;
        };
        let first = self.chunks.mask.trailing_zeros();
        let count = (self.chunks.mask >> first).trailing_ones().min(most as u32);
        let range = self.chunks.range(first).start..self.chunks.range(first + count - 1).end;
        if count < LEAST_LENT_CHUNKS || range.start.within_chunk() > 0 {
            return 0;
        }
        let mut checksums = [0; MAX_READ_CHUNKS as usize];
        let mut unset = checksums.iter_mut();
        let note = |found: Found| unset.next().into_iter().for_each(|checksum| *checksum = found.checksum);
        let Some(loan) = cache.lend(pins, shard, range.clone(), note) else { return 0 };
        let mut lent = 0;
        while (lent + 1) * CHUNK_BYTES <= loan.len() {
            let rest = self.chunks.mask & (self.chunks.mask - 1);
            let at = lent * CHUNK_BYTES;
            let (header, trailer) =
                datagram::piece_ends(id, range.start + at, checksums[lent], rest == 0 && self.missing == 0);
            if !port.send_parts(
                route,
                &Parts { header: &header, loan: &loan, body: at..at + CHUNK_BYTES, trailer: &trailer },
            ) {
                break;
            }
            self.chunks.mask = rest;
            lent += 1;
        }
        counters.chunks_served += lent as u64;
        counters.chunks_lent += lent as u64;
        counters.chunk_bytes_served += (lent * CHUNK_BYTES) as u64;
        lent
    }

    /// Sends the next datagram, copied from the slab into the port's buffer. `run` has looked up the chunks of the
    /// mask `looked_up`. Returns whether that was the last.
    #[inline]
    fn send_next(
        &mut self,
        route: Route,
        id: u64,
        run: &Run<'_>,
        looked_up: u64,
        port: &mut dyn Port,
        counters: &mut Counters,
    ) -> bool {
        let mask = self.chunks.mask;
        if mask == 0 {
            port.send(route, &mut |out| Reply::Missing { mask: self.missing }.encode(id, out));
            return true;
        }
        let bit = mask.trailing_zeros();
        let index = (looked_up ^ mask).count_ones() as usize;
        let room = port.max_datagram().min(self.max_datagram.into()) - PIECE_OVERHEAD;
        let (from, len, ends_chunk) = self.next_piece(bit, room);
        let is_last = ends_chunk && mask == 1 << bit && self.missing == 0;
        let mut is_cached = false;
        port.send(route, &mut |out| {
            let Some(found) = run.read(index, from, &mut out[PIECE_DATA_AT..][..len]) else { return 0 };
            is_cached = true;
            let checksum = (found.len == len).then_some(found.checksum);
            datagram::seal_piece(out, id, from..from + len, checksum, is_last)
        });
        self.sent += len;
        counters.chunk_bytes_served += if is_cached { len as u64 } else { 0 };
        if ends_chunk || !is_cached {
            self.chunks.mask &= !(1 << bit);
            self.sent = 0;
            self.missing |= u64::from(!is_cached) << bit;
            *if is_cached { &mut counters.chunks_served } else { &mut counters.chunks_missed } += 1;
        }
        is_last && is_cached
    }

    /// The start and length of the chunk's next piece, and whether that is its last. A chunk is cut into equal
    /// pieces, which the kernel port can send in one system call.
    #[inline]
    fn next_piece(&self, bit: u32, room: usize) -> (Offset, usize, bool) {
        let range = self.chunks.range(bit);
        let whole = range.end.since(range.start);
        let len = whole.div_ceil(whole.div_ceil(room)).min(whole - self.sent);
        (range.start + self.sent, len, self.sent + len == whole)
    }
}
