//! Shares one rate among the copies that fetch history: each in turn asks its parent for one piece.

use std::{collections::VecDeque, time::Instant};
use tailcast_proto::{ShardKey, Throttle};

pub(super) struct CatchUp {
    queue: VecDeque<ShardKey>,
    throttle: Throttle,
    piece_bytes: usize,
}

impl CatchUp {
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

    /// One second's worth.
    pub fn piece_bytes(&self) -> usize {
        self.piece_bytes
    }

    pub fn push(&mut self, key: ShardKey) {
        self.queue.push_back(key);
    }

    /// The shard whose turn it is, if the rate allows.
    pub fn pop(&mut self, now: Instant) -> Option<ShardKey> {
        self.queue.pop_front_if(|_| now >= self.throttle.ready_at())
    }

    pub fn spend(&mut self, bytes: usize, now: Instant) {
        self.throttle.spend(bytes, now);
    }
}
