//! Finding a value in another host's cache by copies of its memory, as RDMA makes them. It does no I/O.

use crate::{
    Layout,
    index::{BUCKET_BYTES, MAX_CHAIN},
    layout::HEAD_ENTRY,
    table::Table,
};
use std::ops::Range;
use tailcast_hugepages::{Key, SlotHeader};
use tailcast_proto::{Head, Offset, ShardId, limits::CHUNK_BYTES};

/// Times that a slot may be torn or hold another key before the value counts as missing.
const MAX_RETRIES: u32 = 8;

#[derive(Clone, Copy, Debug)]
enum Stage {
    Bucket { at: usize, depth: usize },
    Slot { number: u32, header: usize, value: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome<'a> {
    /// The validated bytes, and the slot, which saves a round when the value is looked up again.
    Found(&'a [u8], u32),
    /// Absent, or too short.
    Missing,
    /// Make the next reads.
    Again,
}

#[derive(Clone, Debug)]
pub struct Lookup {
    table: Table,
    key: Key,
    wanted: Range<usize>,
    stage: Stage,
    /// The last slot that held another key.
    rejected: Option<u32>,
    /// Slots that were torn or had been recycled.
    pub retries: u32,
}

impl Lookup {
    pub const PHASES: usize = 3;
    /// The most that one round reads.
    pub const MAX_BYTES: usize = CHUNK_BYTES + 2 * SlotHeader::BYTES;

    /// Looks in a segment of `segment_bytes`, or without one in the region of a cache of the first release. `range` lies
    /// within one chunk, and `slot` is where that was last found there.
    pub fn chunk(
        layout: &Layout,
        segment_bytes: Option<usize>,
        shard: ShardId,
        range: Range<Offset>,
        slot: Option<u32>,
    ) -> Option<Self> {
        let from = range.start.within_chunk();
        let table =
            segment_bytes.map_or_else(|| Some(layout.tables(layout.lane_of(shard)).1), Table::of_segment)?;
        Some(Self::new(
            table,
            layout.key(shard, range.start.chunk()),
            from..from + range.end.since(range.start),
            slot,
        ))
    }

    pub fn head(layout: &Layout, shard: ShardId, slot: Option<u32>) -> Self {
        Self::new(layout.tables(layout.lane_of(shard)).0, layout.key(shard, HEAD_ENTRY), 0..Head::BYTES, slot)
    }

    fn new(table: Table, key: Key, wanted: Range<usize>, slot: Option<u32>) -> Self {
        let stage = slot.and_then(|slot| Stage::slot(&table, slot)).unwrap_or(Stage::start(&table, &key));
        Self { table, key, wanted, stage, rejected: None, retries: 0 }
    }

    /// The parts of the region to copy next. Each copy must have ended before the next begins.
    pub fn reads(&self) -> [Range<usize>; Self::PHASES] {
        match self.stage {
            Stage::Bucket { at, .. } => [at..at + BUCKET_BYTES, 0..0, 0..0],
            Stage::Slot { header, value, .. } => {
                let header = header..header + SlotHeader::BYTES;
                [header.clone(), value + self.wanted.start..value + self.wanted.end, header]
            }
        }
    }

    /// Takes the copies of `reads`, one after the other.
    pub fn take<'a>(&mut self, copies: &'a [u8]) -> Outcome<'a> {
        let next = match self.stage {
            Stage::Bucket { depth, .. } => {
                copies.first_chunk().and_then(|bucket| self.after_bucket(bucket, depth))
            }
            Stage::Slot { number, .. } => {
                let Some((before, rest)) = copies.split_first_chunk() else { return Outcome::Missing };
                let Some((value, after)) = rest.split_last_chunk() else { return Outcome::Missing };
                let next = match SlotHeader::parse(before).validate(&SlotHeader::parse(after)) {
                    Some((key, len)) if key == self.key => {
                        return if len >= self.wanted.end {
                            Outcome::Found(value, number)
                        } else {
                            Outcome::Missing
                        };
                    }
                    Some(_) => {
                        self.rejected = Some(number);
                        Stage::start(&self.table, &self.key)
                    }
                    None => self.stage,
                };
                self.retries += 1;
                (self.retries <= MAX_RETRIES).then_some(next)
            }
        };
        let Some(next) = next else { return Outcome::Missing };
        self.stage = next;
        Outcome::Again
    }

    fn after_bucket(&self, bucket: &[u8; BUCKET_BYTES], depth: usize) -> Option<Stage> {
        let (slots, next) = self.table.index.search(bucket, &self.key);
        let slot =
            slots.filter(|slot| Some(*slot) != self.rejected).find_map(|slot| Stage::slot(&self.table, slot));
        slot.or(next.filter(|_| depth + 1 < MAX_CHAIN).map(|at| Stage::Bucket { at, depth: depth + 1 }))
    }
}

impl Stage {
    fn start(table: &Table, key: &Key) -> Self {
        Self::Bucket { at: table.index.first_bucket(key), depth: 0 }
    }

    fn slot(table: &Table, number: u32) -> Option<Self> {
        table.slab.locate(number).map(|(header, value)| Self::Slot { number, header, value })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::LaneWriter;
    use std::time::{Duration, Instant};
    use tailcast_hugepages::View;
    use tailcast_proto::StreamId;

    const SHARD: ShardId = ShardId(0);

    fn lane() -> LaneWriter {
        LaneWriter::private(StreamId(7), 1, Duration::MAX).unwrap()
    }

    /// The segment that has the chunk.
    fn segment(lane: &LaneWriter, chunk: u64) -> View {
        let key = lane.reader().layout().key(SHARD, chunk);
        lane.reader().segments().into_iter().find(|it| it.table.find(&it.view, &key).is_some()).unwrap().view
    }

    fn content(chunk: u64) -> Vec<u8> {
        chunk.to_le_bytes().repeat(CHUNK_BYTES / 8)
    }

    fn put(lane: &mut LaneWriter, chunks: Range<u64>) {
        chunks.for_each(|chunk| lane.put_chunk(SHARD, chunk, &content(chunk), Instant::now()));
    }

    fn lookup(lane: &LaneWriter, view: &View, chunk: u64, within: Range<usize>, slot: Option<u32>) -> Lookup {
        let range = Offset::of_chunk(chunk) + within.start..Offset::of_chunk(chunk) + within.end;
        Lookup::chunk(lane.reader().layout(), Some(view.bytes()), SHARD, range, slot).unwrap()
    }

    /// Calls `meanwhile` before each copy.
    fn run(view: &View, lookup: &mut Lookup, mut meanwhile: impl FnMut()) -> Option<(Vec<u8>, u32)> {
        loop {
            let mut copy = |range: Range<usize>| {
                meanwhile();
                let mut bytes = vec![0; range.len()];
                view.copy_out(range.start, &mut bytes);
                bytes
            };
            match lookup.take(&lookup.reads().map(&mut copy).concat()) {
                Outcome::Found(bytes, slot) => return Some((bytes.to_vec(), slot)),
                Outcome::Missing => return None,
                Outcome::Again => {}
            }
        }
    }

    #[test]
    fn every_cached_chunk_is_found_through_its_chain_and_a_short_one_is_missing() {
        let mut lane = lane();
        for chunk in 0..12_000 {
            put(&mut lane, chunk..chunk + 1);
            let older = chunk.saturating_sub(300);
            let view = segment(&lane, older);
            let found = run(&view, &mut lookup(&lane, &view, older, 8..100, None), || ());
            assert_eq!(found.unwrap().0, content(older)[8..100]);
        }
        lane.put_chunk(SHARD, 12_000, b"short", Instant::now());
        let view = segment(&lane, 12_000);
        let found = |chunk, len| run(&view, &mut lookup(&lane, &view, chunk, 0..len, None), || ()).is_some();
        assert_eq!([found(12_000, 5), found(12_000, 6), found(12_001, 1)], [true, false, false]);
    }

    #[test]
    fn a_slot_that_is_recycled_between_any_two_copies_is_never_taken_for_the_chunk() {
        for (moment, has_hint) in (0..6).flat_map(|at| [(at, false), (at % 3, true)]) {
            let mut lane = lane();
            put(&mut lane, 0..1);
            let view = segment(&lane, 0);
            let slot = run(&view, &mut lookup(&lane, &view, 0, 0..1, None), || ()).unwrap().1;
            let mut lookup = lookup(&lane, &view, 0, 0..CHUNK_BYTES, has_hint.then_some(slot));
            let mut copies = 0..;
            let got = run(&view, &mut lookup, || {
                if copies.next() == Some(moment) {
                    put(&mut lane, 1..700);
                }
            });
            assert_eq!(got, None, "at copy {moment}");
            assert_eq!(lookup.retries > 0, has_hint || moment > 0);
        }
    }
}
