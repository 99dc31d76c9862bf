//! The child clusters that follow one shard, and the heartbeats that they are sent.

use crate::common::Context;
use std::time::{Duration, Instant};
use tailcast_proto::Heartbeat;
use tailcast_quic::ChannelId;

pub(super) struct Children {
    channels: Vec<ChannelId>,
    heartbeat_at: Instant,
    /// By the wall clock, that of the shard's last tick.
    second: u64,
}

impl Children {
    pub fn new(now: Instant) -> Self {
        Self { channels: Vec::new(), heartbeat_at: now, second: 0 }
    }

    pub fn add(&mut self, channel: ChannelId) {
        self.channels.push(channel);
    }

    pub fn remove(&mut self, channel: ChannelId) {
        self.channels.retain(|other| *other != channel);
    }

    /// A copy passes its parent's heartbeats on as they come, and sends its own only while none do.
    pub fn is_heartbeat_overdue(&self, period: Duration, now: Instant) -> bool {
        now - self.heartbeat_at >= 2 * period
    }

    /// Returns whether this is the shard's first tick in `second`.
    pub fn begin_second(&mut self, second: u64) -> bool {
        std::mem::replace(&mut self.second, second) != second
    }

    pub fn send_heartbeat(&mut self, heartbeat: Heartbeat, cx: &mut Context<'_>) {
        if self.channels.is_empty() {
            return;
        }
        let mut signal = Vec::new();
        heartbeat.put(&mut signal);
        self.channels.iter().for_each(|channel| cx.channels.signal(*channel, &signal));
        self.heartbeat_at = cx.now;
    }
}
