use super::*;
use crate::{
    common::{ChannelOwner, Channels, TICK, Watcher},
    testing::{self, Harness, KEY, Wakes},
};
use std::{sync::Arc, task::Waker, time::Duration};
use tailcast_proto::{
    Head, Offset, ShardId,
    lease::{Claim, Claimant, Lease},
    limits::CHUNK_BYTES,
    message::{ChunkList, Message, Refusal},
};

fn lanes() -> Lanes {
    let (cache, lane) = testing::cache();
    let mut lanes = Lanes::default();
    lanes.attach(cache, Some(lane.into()));
    lanes
}

fn chunks(shard: ShardId, numbers: std::ops::Range<u64>) -> ChunkList {
    let mut chunks = ChunkList::default();
    numbers.for_each(|number| chunks.push(shard, number, &[number as u8; CHUNK_BYTES]));
    chunks
}

fn cached(lanes: &Lanes) -> Vec<u8> {
    let mut bytes = Vec::new();
    lanes.reader(KEY.stream).unwrap().read_prefix(KEY.shard, Offset(0), 1 << 20, &mut bytes);
    bytes
}

#[test]
fn a_replica_stores_what_an_owner_sends_and_confirms_once() {
    let mut harness = Harness::new(2);
    let mut lanes = lanes();
    let channel = harness.channels.accept();
    let head = Head { cache_len: Offset::of_chunk(2), ..Head::default() };
    for number in 0..2 {
        let chunks = chunks(KEY.shard, number..number + 1);
        harness.channels.deliver(channel, Message::Chunks { upto: Offset::of_chunk(number + 1), chunks });
    }
    harness.channels.deliver(channel, Message::Head(head));
    replica::receive(&mut lanes, channel, KEY, &mut harness.cx());
    assert_eq!(harness.channels.take_sent(channel), [Message::Stored(Offset::of_chunk(2))]);
    assert_eq!(cached(&lanes), [[0; CHUNK_BYTES], [1; CHUNK_BYTES]].concat());
    assert_eq!(lanes.reader(KEY.stream).unwrap().head(KEY.shard), Some(head));
}

#[test]
fn a_chunk_of_a_shard_that_the_lane_does_not_take_ends_the_channel() {
    let mut harness = Harness::new(2);
    let mut lanes = lanes();
    let channel = harness.channels.accept();
    harness.channels.deliver(channel, Message::Chunks { upto: Offset(1), chunks: chunks(ShardId(1), 0..1) });
    replica::receive(&mut lanes, channel, KEY, &mut harness.cx());
    harness.refusal(channel, Refusal::Failed);
    assert_eq!((lanes.usage().chunks, harness.counters.malformed), (0, 1));
}

#[test]
fn every_writer_of_a_shard_hears_that_its_lease_is_poisoned() {
    let mut harness = Harness::new(3);
    let mut lanes = lanes();
    let [holder, successor] = [1, 2].map(|epoch| Claimant { epoch, writer: epoch, nonce: 0 });
    let channels = [holder, successor].map(|claimant| {
        let channel = harness.channels.accept();
        harness.channels.assign(channel, ChannelOwner::Replica(KEY));
        harness.channels.deliver(channel, Message::Claim(Claim::Acquire, claimant));
        channel
    });
    let heard = channels.map(|channel| replica::receive(&mut lanes, channel, KEY, &mut harness.cx()));
    let poisoned = Lease { holder, successor };
    assert_eq!(heard[1], [poisoned]);
    for channel in channels {
        assert_eq!(harness.channels.take_sent(channel).pop(), Some(Message::Lease(poisoned)));
    }
    assert_eq!(harness.counters.leases_poisoned, 1);
}

#[test]
fn a_head_that_moves_wakes_only_the_loops_that_watch_it() {
    let wakes = [(); 2].map(|()| Arc::new(Wakes::default()));
    let watchers = wakes.clone().map(|wakes| Watcher::new(Waker::from(wakes)));
    let (cache, lane) = testing::cache();
    let mut lanes = Lanes::default();
    lanes.attach(cache.clone(), Some(lane.into()));
    for cache_len in [1, 1, 2] {
        cache.watch(&watchers[1]);
        lanes.put_head(KEY, Head { cache_len: Offset(cache_len), ..Head::default() });
        lanes.wake_watchers();
    }
    assert_eq!(wakes.map(|wakes| wakes.count()), [0, 2]);
}

#[test]
fn the_count_of_expired_chunks_outlives_their_stream() {
    let harness = Harness::new(1);
    let mut lanes = lanes();
    lanes.put_chunks(KEY.stream, &chunks(KEY.shard, 0..3), harness.now).unwrap();
    lanes.expire(harness.now + Duration::from_secs(62));
    lanes.detach(KEY.stream);
    assert_eq!((lanes.usage().chunks, lanes.usage().expired), (0, 3));
}

#[test]
fn a_refill_takes_a_peers_chunks_in_batches_at_its_rate_and_asks_again_after_a_refusal() {
    let mut harness = Harness::new(2);
    let mut ours = lanes();
    let mut theirs = lanes();
    theirs.put_chunks(KEY.stream, &chunks(KEY.shard, 0..100), harness.now).unwrap();
    let began = harness.now;
    let mut refill = Refill::new(256 << 10, began);
    refill.begin(&ours, &harness.cluster);
    let mut requests = 0;
    while let Some(deadline) = refill.deadline() {
        harness.now = harness.now.max(deadline);
        refill.request_batch(&mut ours, &mut harness.cx());
        assert!(refill.is_running() && refill.deadline().is_none());
        let channel = harness.channels.next_opened().unwrap();
        let [Message::Refill { key, stride, member, position }] = harness.channels.take_sent(channel)[..]
        else {
            panic!("not a request for a refill")
        };
        // The peer has not heard of this node at first.
        let member = if requests == 0 { 99 } else { member };
        harness
            .channels
            .deliver(channel, serve_refill(&theirs, &harness.cluster, key, stride, member, position));
        refill.handle_batch(channel, &mut ours, &mut harness.cx());
        requests += 1;
    }
    assert_eq!((requests, harness.counters.chunks_repaired), (3, 100));
    assert!(!refill.is_running() && cached(&ours) == cached(&theirs));
    assert!(harness.now - began > TICK + Duration::from_millis(900));
}
