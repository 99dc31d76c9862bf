//! Refills a restarted node's cache from the other nodes, one batch at a time and at a bounded rate.
//!
//! Heads need no refill, since their owners send them to every node that appears.

use super::Lanes;
use crate::common::{ChannelOwner, Cluster, Context, TICK};
use std::{collections::VecDeque, time::Instant};
use tailcast_proto::{
    Offset, ShardId, ShardKey, StreamId, Throttle,
    message::{ChunkList, Message, Refusal},
    placement::Item,
};
use tailcast_quic::ChannelId;

const BATCH_BYTES: usize = 256 << 10;
/// Slots that a peer looks at for one batch.
const BATCH_SLOTS: usize = 2048;
/// A peer may need a moment to hear of us.
const ATTEMPTS: u32 = 25;

/// One lane, from one peer.
struct Task {
    /// The lane's first shard.
    key: ShardKey,
    peer: u64,
    position: Offset,
    failures: u32,
    is_wanted: bool,
}

pub(crate) struct Refill {
    waiting: VecDeque<Task>,
    /// The task whose next batch has been asked for.
    running: Option<Task>,
    throttle: Throttle,
    retry_at: Instant,
}

impl Refill {
    pub fn new(bytes_per_second: u64, now: Instant) -> Self {
        let throttle = Throttle::new(bytes_per_second, now);
        Self { waiting: VecDeque::new(), running: None, throttle, retry_at: now }
    }

    pub fn set_rate(&mut self, bytes_per_second: u64, now: Instant) {
        self.throttle = Throttle::new(bytes_per_second, now);
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some() || !self.waiting.is_empty()
    }

    /// When the next batch may be asked for.
    pub fn deadline(&self) -> Option<Instant> {
        let has_next = self.running.is_none() && !self.waiting.is_empty();
        has_next.then(|| self.throttle.ready_at().max(self.retry_at))
    }

    /// Begins to refill every lane from every other node.
    pub fn begin(&mut self, lanes: &Lanes, cluster: &Cluster) {
        let members = cluster.placement.members.iter().enumerate();
        for (_, peer) in members.filter(|(index, _)| Some(*index) != cluster.me) {
            let task = |key| Task { key, peer: peer.id, position: Offset(0), failures: 0, is_wanted: true };
            self.waiting.extend(lanes.first_shards().map(task));
        }
    }

    /// A batch that is on its way must not go into the stream's next cache.
    pub fn forget(&mut self, stream: StreamId) {
        self.waiting.retain(|task| task.key.stream != stream);
        self.running
            .iter_mut()
            .filter(|task| task.key.stream == stream)
            .for_each(|task| task.is_wanted = false);
    }

    /// Asks for the next batch, if it is time. A task whose peer or stream has gone is dropped.
    pub fn request_batch(&mut self, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let is_time = self.deadline().is_some_and(|ready_at| cx.now >= ready_at);
        let Some(task) = self.waiting.pop_front_if(|_| is_time) else { return };
        let Task { key, position, .. } = task;
        let Some(stride) = lanes.lane(key).map(|lane| lane.reader().layout().lanes) else { return };
        let Some((peer, me)) = cx.cluster.position(task.peer).zip(cx.cluster.me) else { return };
        let request = Message::Refill {
            key: cx.cluster.key_at(peer, key, lanes.incarnation(key.stream)),
            stride,
            member: cx.cluster.placement.members[me].id,
            position,
        };
        cx.channels.open(cx.now, &cx.cluster.remote(peer, key), &request, ChannelOwner::Refill);
        self.running = Some(task);
    }

    pub fn handle_batch(&mut self, channel: ChannelId, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let Some(answer) = cx.channels.read(channel).transpose() else { return };
        cx.close(channel);
        let Some(mut task) = self.running.take().filter(|task| task.is_wanted) else { return };
        if let Ok(Message::Chunks { upto, chunks }) = answer
            && let Ok(count) = lanes.put_chunks(task.key.stream, &chunks, cx.now)
        {
            cx.counters.chunks_repaired += count;
            self.throttle.spend(chunks.bytes(), cx.now);
            task.position = upto;
        } else {
            task.failures += 1;
            self.retry_at = cx.now + TICK;
        }
        if task.position < Offset::MAX && task.failures < ATTEMPTS {
            self.waiting.push_back(task);
        }
    }
}

/// The answer to a peer's [`Message::Refill`]: the next of our chunks of which that peer is a replica.
pub(crate) fn serve_refill(
    lanes: &Lanes,
    cluster: &Cluster,
    key: ShardKey,
    stride: u32,
    member: u64,
    position: Offset,
) -> Message {
    let Some((peer, cache)) = cluster.position(member).zip(lanes.reader(key.stream)) else {
        let text = "the node has not heard of you or of the stream yet".into();
        return Message::Refused { why: Refusal::Unavailable, text };
    };
    let is_wanted = |&(shard, chunk): &(ShardId, u64)| {
        shard.0.checked_rem(stride) == Some(key.shard.0)
            && cluster
                .placement
                .holders(Item::chunk(ShardKey { shard, ..key }, chunk))
                .replicas
                .contains(&peer)
    };
    let mut chunks = ChunkList::default();
    for (seen, (position, slot)) in cache.slots(position.0).enumerate() {
        if seen == BATCH_SLOTS || chunks.bytes() >= BATCH_BYTES {
            return Message::Chunks { upto: Offset(position), chunks };
        }
        if let Some((shard, chunk)) = slot.filter(is_wanted) {
            cache.copy_chunk(shard, chunk, &mut chunks);
        }
    }
    Message::Chunks { upto: Offset::MAX, chunks }
}
