//! Refills a restarted node's cache from the other nodes, one batch at a time and at a bounded rate.
//!
//! Heads need no repair: their owners send them to every node that appears.

use crate::{
    channels::Purpose,
    turn::{Loop, TICK},
};
use std::{collections::VecDeque, time::Instant};
use tailcast_proto::{
    Offset, ShardId, ShardKey, Throttle,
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
}

pub(crate) struct Repair {
    tasks: VecDeque<Task>,
    /// The channel of the first task.
    asking: Option<ChannelId>,
    pub throttle: Throttle,
    retry_at: Instant,
}

impl Repair {
    pub fn new(bytes_per_second: u64, now: Instant) -> Self {
        Self {
            tasks: VecDeque::new(),
            asking: None,
            throttle: Throttle::new(bytes_per_second, now),
            retry_at: now,
        }
    }

    pub fn is_running(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// When the next batch may be asked for.
    pub fn deadline(&self) -> Option<Instant> {
        (self.is_running() && self.asking.is_none()).then(|| self.throttle.ready_at().max(self.retry_at))
    }
}

impl Loop {
    pub fn plan_repair(&mut self) {
        let peers =
            self.cluster.placement.members.iter().enumerate().filter(|(at, _)| Some(*at) != self.cluster.me);
        for (_, peer) in peers {
            let lanes = self
                .streams
                .all
                .iter()
                .filter_map(|(id, stream)| Some((*id, stream.lane.as_ref()?.number())));
            let keys = lanes.map(|(stream, lane)| ShardKey { stream, shard: ShardId(lane) });
            self.repair.tasks.extend(keys.map(|key| Task {
                key,
                peer: peer.id,
                position: Offset(0),
                failures: 0,
            }));
        }
    }

    pub fn start_repair(&mut self) {
        if self.repair.deadline().is_none_or(|ready_at| self.now < ready_at) {
            return;
        }
        let (&Task { key, peer, position, .. }, members) =
            (&self.repair.tasks[0], &self.cluster.placement.members);
        let stride = self.streams.lane(key).map(|lane| lane.reader().layout().lanes);
        let (Some(stride), Some(peer), Some(me)) =
            (stride, members.iter().position(|member| member.id == peer), self.cluster.me)
        else {
            self.repair.tasks.pop_front();
            return;
        };
        let request = Message::Repair { key, stride, member: members[me].id, position };
        let channel = self.hub.open(self.now, &self.cluster.remote(peer, key), &request);
        self.channels.insert(channel, Purpose::Repair);
        self.repair.asking = Some(channel);
    }

    pub fn take_repair(&mut self, channel: ChannelId) {
        let Some(answer) = self.hub.read(channel).transpose() else { return };
        self.end(channel);
        self.repair.asking = None;
        let Some(mut task) = self.repair.tasks.pop_front() else { return };
        if let Ok(Message::Chunks { upto, chunks }) = answer
            && let Ok(count) = self.store_chunks(task.key.stream, &chunks)
        {
            self.counters.chunks_repaired += count;
            self.repair.throttle.spend(chunks.bytes(), self.now);
            task.position = upto;
        } else {
            (task.failures, self.repair.retry_at) = (task.failures + 1, self.now + TICK);
        }
        if task.position < Offset::MAX && task.failures < ATTEMPTS {
            self.repair.tasks.push_back(task);
        }
    }

    /// Answers a peer with the next of our chunks of which it is a replica.
    pub fn serve_repair(
        &mut self,
        channel: ChannelId,
        key: ShardKey,
        stride: u32,
        member: u64,
        position: Offset,
    ) {
        let placement = &self.cluster.placement;
        let asker = placement.members.iter().position(|other| other.id == member);
        let (Some(asker), Some(stream)) = (asker, self.streams.all.get(&key.stream)) else {
            return self.refuse(
                channel,
                Refusal::Unavailable,
                "the node has not heard of you or of the stream yet",
            );
        };
        let (cache, mut chunks) = (&stream.cache.reader, ChunkList::default());
        let is_wanted = |&(shard, chunk): &(ShardId, u64)| {
            shard.0.checked_rem(stride) == Some(key.shard.0)
                && placement.holders(Item::chunk(ShardKey { shard, ..key }, chunk)).replicas.contains(&asker)
        };
        let mut upto = Offset::MAX;
        for (seen, slot) in cache.slots(position.0).enumerate() {
            if seen == BATCH_SLOTS || chunks.bytes() >= BATCH_BYTES {
                upto = position + seen;
                break;
            }
            if let Some((shard, chunk)) = slot.filter(is_wanted) {
                cache.copy_chunk(shard, chunk, &mut chunks);
            }
        }
        self.answer(channel, &Message::Chunks { upto, chunks });
    }
}
