//! Turns a shard's growing bytes into chunks.

use crate::LaneWriter;
use std::time::Instant;
use tailcast_proto::{Offset, ShardId, limits::CHUNK_BYTES};

/// The cached end of a shard. It keeps the last, partial chunk, because the cache may drop that at any time and a
/// chunk is always written from its first byte.
#[derive(Debug)]
pub struct Chunker {
    shard: ShardId,
    end: Offset,
    partial: Vec<u8>,
}

impl Chunker {
    /// `end` is the start of a chunk.
    pub fn new(shard: ShardId, end: Offset) -> Self {
        assert_eq!(end.within_chunk(), 0, "a chunk is written from its first byte");
        Self { shard, end, partial: Vec::new() }
    }

    /// Every byte below this has been written to the cache or predates it.
    pub fn end(&self) -> Offset {
        self.end
    }

    /// Caches whatever `bytes`, which lie at `offset`, add to the end. Bytes after a gap add nothing.
    pub fn write(&mut self, lane: &mut LaneWriter, offset: Offset, bytes: &[u8], now: Instant) {
        if offset > self.end {
            return;
        }
        let mut rest = bytes.get(self.end.since(offset)..).unwrap_or_default();
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(CHUNK_BYTES - self.partial.len()));
            if piece.len() < CHUNK_BYTES {
                self.partial.extend_from_slice(piece);
            }
            let prefix = if piece.len() < CHUNK_BYTES { &self.partial } else { piece };
            if prefix.len() == CHUNK_BYTES {
                lane.approach_chunk(self.shard, self.end.chunk() + 1);
            }
            lane.put_chunk(self.shard, self.end.chunk(), prefix, now);
            self.end = self.end + piece.len();
            self.partial.truncate(self.end.within_chunk());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;
    use tailcast_proto::StreamId;

    const SHARD: ShardId = ShardId(1);

    fn lane() -> LaneWriter {
        LaneWriter::private(StreamId(7), 2, Duration::from_secs(60)).unwrap()
    }

    fn read(lane: &LaneWriter, shard: ShardId, range: std::ops::Range<usize>) -> Vec<u8> {
        let mut out = Vec::new();
        lane.reader().read_prefix(shard, Offset(range.start as u64), range.len(), &mut out);
        out
    }

    #[test]
    fn overlapping_writes_of_any_size_read_back_whole() {
        let now = Instant::now();
        let mut rng = fastrand::Rng::with_seed(2);
        let bytes: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(500_000).collect();
        let mut lane = lane();
        let mut chunker = Chunker::new(SHARD, Offset(0));
        while chunker.end() < Offset(bytes.len() as u64) {
            let from = (chunker.end().0 as usize + 20).saturating_sub(rng.usize(..200));
            let to = (from + rng.usize(..10_000)).min(bytes.len());
            chunker.write(&mut lane, Offset(from as u64), &bytes[from.min(to)..to], now);
        }
        assert!(read(&lane, SHARD, 5..bytes.len()) == bytes[5..]);
        assert_eq!(read(&lane, ShardId(0), 5..10), b"");
    }

    #[test]
    fn an_expired_partial_chunk_returns_whole() {
        let now = Instant::now();
        let mut lane = lane();
        let mut chunker = Chunker::new(SHARD, Offset(0));
        chunker.write(&mut lane, Offset(0), &[1; 9000], now);
        lane.expire(now + Duration::from_secs(60));
        chunker.write(&mut lane, Offset(9000), &[2; 10], now);
        assert_eq!(read(&lane, SHARD, 8191..9010), b"");
        assert_eq!(read(&lane, SHARD, 8192..9010), [[1; 808].as_slice(), &[2; 10]].concat());
    }
}
