//! Fetches what the durable operations lack, a piece at a time and shard by shard, at one rate for the loop.

use crate::{
    channels::Purpose,
    stream::{Owned, Role},
    turn::Loop,
};
use std::{collections::VecDeque, time::Instant};
use tailcast_proto::{Offset, ShardKey, Throttle, message::Message};
use tailcast_quic::ChannelId;

/// A channel, on which each piece is asked for before the last has arrived.
#[derive(Clone, Copy)]
pub(crate) struct Fetch {
    pub channel: ChannelId,
    pub end: Offset,
    /// The bytes after it are in the cache.
    pub is_last: bool,
}

pub(crate) struct History {
    pub queue: VecDeque<ShardKey>,
    throttle: Throttle,
    /// One second's worth.
    pub piece_bytes: usize,
}

impl History {
    pub fn new(bytes_per_second: u64, now: Instant) -> Self {
        let throttle = Throttle::new(bytes_per_second, now);
        Self { queue: VecDeque::new(), throttle, piece_bytes: bytes_per_second.max(1) as usize }
    }

    pub fn set_rate(&mut self, bytes_per_second: u64, now: Instant) {
        *self = Self { queue: std::mem::take(&mut self.queue), ..Self::new(bytes_per_second, now) };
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
            let Some(feed) = &hop.feed else { continue };
            // The rate comes on top of the stream's own, or a busy stream would never be caught up with.
            let free = std::mem::take(&mut hop.live_bytes);
            let (after, most) =
                (hop.fetch.map(|fetch| fetch.end), self.history.piece_bytes.saturating_add(free));
            let range = hop.writer.fetch(shard, lane.reader(), after, most);
            if range.is_empty() {
                hop.fetch.iter_mut().for_each(|fetch| fetch.is_last = true);
                continue;
            }
            let len = range.end.since(range.start);
            self.history.throttle.spend(len.saturating_sub(free), self.now);
            hop.live_bytes = free.saturating_sub(len);
            let request = Message::Read { key, from: range.start, to: range.end, is_copy: true };
            if let Some(fetch) = &mut hop.fetch {
                fetch.end = range.end;
                self.hub.write(fetch.channel, request.encode());
                continue;
            }
            let channel = self.hub.open(self.now, &feed.remote, &request);
            hop.fetch = Some(Fetch { channel, end: range.end, is_last: false });
            self.channels.insert(channel, Purpose::Outgoing(key));
        }
    }
}
