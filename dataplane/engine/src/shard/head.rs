//! When a shard's head moves, and when the cache is told.

use crate::common::TICK;
use std::time::{Duration, Instant};
use tailcast_copy::{Replicator, Shard};
use tailcast_proto::Head;

/// The head of an idle shard is written again this often, well within its lifetime.
const REFRESH: Duration = Duration::from_secs(3600);
/// How long a head waits for a majority of a chunk's replicas. Gossip takes seconds to find that they are dead.
const QUORUM_WAIT: Duration = Duration::from_millis(50);

pub(super) struct HeadPublisher {
    /// The head that the cache has been given, and when.
    published: Option<Head>,
    published_at: Instant,
    /// Since when the length has had bytes to cover and has not moved.
    stuck_since: Option<Instant>,
    timer_at: Instant,
}

impl HeadPublisher {
    pub fn new(now: Instant) -> Self {
        Self { published: None, published_at: now, stuck_since: None, timer_at: now }
    }

    pub fn published(&self) -> Option<Head> {
        self.published
    }

    pub fn needs_refresh(&self, now: Instant) -> bool {
        now - self.published_at > REFRESH
    }

    /// The head that the replicas allow, less those that have held it up for `QUORUM_WAIT`.
    pub fn advance(
        &mut self,
        replicator: &mut Replicator,
        shard: &Shard,
        heartbeat: u64,
        now: Instant,
    ) -> Head {
        let before = replicator.published();
        let mut head = replicator.head(shard, heartbeat);
        if head.cache_len > before || head.cache_len >= shard.end() {
            self.stuck_since = None;
        }
        if head.cache_len < shard.end() && now >= *self.stuck_since.get_or_insert(now) + QUORUM_WAIT {
            replicator.pass_over_laggards();
            head = replicator.head(shard, heartbeat);
            self.stuck_since = (head.cache_len < shard.end()).then_some(now);
        }
        assert!(head.cache_len >= before, "violated: the head of {:?} went back", shard.key);
        assert!(head.end() <= shard.end(), "violated: the head of {:?} covers missing bytes", shard.key);
        head
    }

    /// When to look at a stuck head again, unless a timer is set already.
    pub fn poll_timer(&mut self, now: Instant) -> Option<Instant> {
        let since = self.stuck_since.filter(|_| self.timer_at <= now)?;
        self.timer_at = since + QUORUM_WAIT;
        Some(self.timer_at)
    }

    /// Returns `head` if it is to be published now. One that has only a new durable length waits a little, since the
    /// cached length usually follows at once, and consumers would be woken twice.
    pub fn publish(&mut self, head: Head, now: Instant) -> Option<Head> {
        let is_due = self.published.is_none_or(|published| {
            published.cache_len != head.cache_len || (published != head && now - self.published_at >= TICK)
        });
        if is_due {
            self.published = Some(head);
            self.published_at = now;
        }
        is_due.then_some(head)
    }
}
