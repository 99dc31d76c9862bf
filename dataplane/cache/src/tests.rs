use crate::{LaneWriter, Shape, store::LEAST_SEGMENT_BYTES};
use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_hugepages::{Loan, PINS_PER_PAGE, Pins, Pool};
use tailcast_proto::{Offset, ShardId, StreamId, limits::CHUNK_BYTES};

const SHARD: ShardId = ShardId(0);
const LIFETIME: Duration = Duration::from_secs(60);
const MIB: u64 = 1 << 20;

fn lane(pool: &Arc<Pool>, quota: u64) -> LaneWriter {
    let shape = Shape { stream: StreamId(7), shards: 2, loops: 1, quota, lifetime: LIFETIME };
    LaneWriter::for_stream(pool, shape).unwrap().remove(0)
}

fn content(chunks: Range<u64>) -> Vec<u8> {
    chunks.flat_map(|chunk| chunk.to_le_bytes().repeat(CHUNK_BYTES / 8)).collect()
}

fn put(lane: &mut LaneWriter, chunks: Range<u64>, now: Instant) {
    chunks.for_each(|chunk| lane.put_chunk(SHARD, chunk, &content(chunk..chunk + 1), now));
}

fn has(lane: &LaneWriter, chunks: Range<u64>) -> bool {
    let mut bytes = Vec::new();
    let wanted = content(chunks.clone());
    lane.reader().read_prefix(SHARD, Offset::of_chunk(chunks.start), wanted.len(), &mut bytes);
    bytes == wanted
}

fn lend(lane: &LaneWriter, pins: &Pins, first: u64) -> Option<Loan> {
    lane.reader().lend(pins, SHARD, Offset::of_chunk(first)..Offset::MAX, drop)
}

#[test]
fn the_longer_of_two_versions_stays() {
    let mut lane = lane(&Pool::private(MIB), MIB);
    ["ab", "abcd", "abc"].iter().for_each(|it| lane.put_chunk(SHARD, 1, it.as_bytes(), Instant::now()));
    let mut out = [0; 4];
    let found = lane.reader().read_chunk(SHARD, Offset::of_chunk(1), &mut out).unwrap();
    assert_eq!((&out, found.checksum), (b"abcd", tailcast_proto::checksum::of(b"abcd")));
}

#[test]
fn memory_grows_to_the_quota_before_a_chunk_is_evicted_and_goes_back_when_the_stream_is_idle() {
    let now = Instant::now();
    let pool = Pool::private(64 * MIB);
    let mut lane = lane(&pool, 16 * MIB);
    assert_eq!(lane.bytes(), 0);
    put(&mut lane, 0..1, now);
    assert_eq!(lane.bytes(), LEAST_SEGMENT_BYTES);
    put(&mut lane, 1..3900, now);
    assert!(has(&lane, 0..3900) && lane.usage().evicted == 0);
    put(&mut lane, 3900..20_000, now);
    assert!(has(&lane, 16_200..20_000) && !has(&lane, 15_900..15_901));
    assert_eq!(lane.bytes(), 16 * MIB);
    lane.expire(now + LIFETIME);
    assert_eq!((lane.usage().chunks, pool.free_bytes()), (0, 64 * MIB));
}

#[test]
fn a_stream_that_slows_down_gives_its_large_segments_back_and_loses_no_chunk_early() {
    let start = Instant::now();
    let mut lane = lane(&Pool::private(64 * MIB), 16 * MIB);
    put(&mut lane, 0..5000, start);
    for second in 1..400 {
        let now = start + Duration::from_secs(second);
        put(&mut lane, 4999 + second..5000 + second, now);
        lane.expire(now);
        assert!(has(&lane, 4941 + second..5000 + second), "in second {second}");
    }
    assert!(lane.bytes() <= 3 * MIB, "{}", lane.bytes());
}

#[test]
fn a_stream_that_finds_the_pool_spent_is_served_at_once_and_soon_has_its_share() {
    let start = Instant::now();
    let pool = Pool::private(16 * MIB);
    let mut lanes = [lane(&pool, 16 * MIB), lane(&pool, 16 * MIB)];
    put(&mut lanes[0], 0..5000, start);
    put(&mut lanes[1], 0..5000, start);
    assert!(has(&lanes[1], 4992..5000));
    for round in 1..=20 {
        for lane in &mut lanes {
            let now = start + round * Duration::from_millis(200);
            lane.expire(now);
            put(lane, u64::from(round) * 5000..u64::from(round + 1) * 5000, now);
        }
    }
    let held = lanes.each_ref().map(LaneWriter::bytes);
    assert!(held[0].min(held[1]) >= 2 * MIB && held[0] + held[1] <= 18 * MIB, "{held:?}");
}

#[test]
fn the_growing_tail_of_a_slow_shard_outlives_the_chunks_of_a_fast_one() {
    let now = Instant::now();
    let mut lane = lane(&Pool::private(4 * MIB), 2 * MIB);
    for len in 1..100 {
        lane.put_chunk(ShardId(1), 0, &[1; 100][..len], now);
        put(&mut lane, len as u64 * 50..(len as u64 + 1) * 50, now);
        assert_eq!(lane.reader().chunk_prefix(ShardId(1), 0, &mut []), len);
    }
}

#[test]
fn lent_bytes_stay_while_the_writer_goes_round_and_no_more_is_lent_than_the_pins_allow() {
    let now = Instant::now();
    let mut lane = lane(&Pool::private(4 * MIB), 2 * MIB);
    let pins = lane.lender().own_pins().unwrap();
    put(&mut lane, 0..480, now);
    let mut loans = Vec::new();
    let mut next = 0;
    while let Some(loan) = lend(&lane, &pins, next) {
        let chunks = next..next + (loan.len() / CHUNK_BYTES) as u64;
        next = chunks.end;
        loans.push((chunks, loan));
    }
    assert!(loans.len() == PINS_PER_PAGE && (300..480).contains(&next), "{next}");

    put(&mut lane, 480..10_000, now);
    assert!(loans.iter().all(|(chunks, loan)| **loan == content(chunks.clone())));
    assert!(has(&lane, 9800..10_000) && lane.usage().pinned == next && lane.bytes() <= 5 * MIB);
    drop(loans);
    put(&mut lane, 10_000..12_000, now);
    // Each tick gives back one segment.
    (0..4).for_each(|_| lane.expire(now));
    assert_eq!(lane.usage().pinned, 0);
    assert!(lane.bytes() <= 2 * MIB + LEAST_SEGMENT_BYTES, "{}", lane.bytes());
}

#[test]
fn a_loan_ends_where_a_chunk_does_and_outlives_its_segment() {
    let now = Instant::now();
    let mut lane = lane(&Pool::private(MIB), MIB);
    let pins = lane.lender().own_pins().unwrap();
    put(&mut lane, 0..1, now);
    lane.put_chunk(SHARD, 1, b"short", now);
    put(&mut lane, 2..3, now);
    let loan = lane.reader().lend(&pins, SHARD, Offset(4090)..Offset(9000), drop).unwrap();
    assert!(lane.reader().lend(&pins, SHARD, Offset(4101)..Offset(9000), drop).is_none());
    drop(lane);
    assert_eq!(&*loan, b"\0\0\0\0\0\0short");
}
