//! Fetches what the durable operations lack, a piece at a time and shard by shard, at one rate for the loop.

use crate::{
    channels::Purpose,
    stream::{Owned, Role},
    turn::Loop,
};
use std::{collections::VecDeque, time::Instant};
use tailcast_proto::{ShardKey, Throttle, message::Message};

pub(crate) struct History {
    pub queue: VecDeque<ShardKey>,
    throttle: Throttle,
    /// One second's worth, so that the round trip between pieces costs little.
    piece_bytes: usize,
}

impl History {
    pub fn new(bytes_per_second: u64, now: Instant) -> Self {
        let throttle = Throttle::new(bytes_per_second, now);
        Self { queue: VecDeque::new(), throttle, piece_bytes: bytes_per_second.max(1) as usize }
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.queue.is_empty()).then(|| self.throttle.ready_at())
    }
}

impl Loop {
    pub fn start_fetches(&mut self) {
        while self.now >= self.history.throttle.ready_at()
            && let Some(key) = self.history.queue.pop_front()
        {
            let Some((Owned { shard, role: Role::Copy(hop), .. }, lane)) = self.streams.owned(key) else {
                continue;
            };
            hop.is_queued = false;
            let Some(feed) = hop.feed.as_ref().filter(|_| hop.fetch.is_none()) else { continue };
            // The rate comes on top of the stream's own, or a busy stream would never be caught up with.
            let free = std::mem::take(&mut hop.live_bytes);
            let range = hop.writer.fetch(shard, lane.reader(), self.history.piece_bytes.saturating_add(free));
            if range.is_empty() {
                continue;
            }
            let len = range.end.since(range.start);
            self.history.throttle.spend(len.saturating_sub(free), self.now);
            hop.live_bytes = free.saturating_sub(len);
            let channel = self.hub.open(
                self.now,
                &feed.remote,
                &Message::Read { key, from: range.start, to: range.end },
            );
            hop.fetch = Some(channel);
            self.channels.insert(channel, Purpose::Outgoing(key));
        }
    }
}
