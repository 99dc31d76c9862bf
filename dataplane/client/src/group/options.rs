//! How a member of a group reads and commits.

use crate::{ConsumerOptions, consumer::LONGEST_WAIT};
use std::time::Duration;

/// Settings of a [`GroupConsumer`](crate::GroupConsumer).
#[derive(Clone, Debug)]
pub struct GroupOptions {
    pub(super) consumer: ConsumerOptions,
    pub(super) commit_every: Option<Duration>,
    pub(super) session_timeout: Duration,
    pub(super) rebalance_timeout: Duration,
}

impl Default for GroupOptions {
    fn default() -> Self {
        Self {
            consumer: ConsumerOptions::new(),
            commit_every: Some(Duration::from_secs(1)),
            session_timeout: Duration::from_secs(10),
            rebalance_timeout: Duration::from_secs(60),
        }
    }
}

impl GroupOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How to read. The start applies to the shards in which the group has no position yet. The group chooses the
    /// shards and keeps the positions, so the options may have neither shards nor a checkpoint.
    pub fn consumer(self, consumer: ConsumerOptions) -> Self {
        Self { consumer, ..self }
    }

    /// How often the member commits by itself: every second unless set, and also before it gives up its shards. With
    /// `None` only [`GroupConsumer::commit`](crate::GroupConsumer::commit) does.
    pub fn commit_every(self, interval: Option<Duration>) -> Self {
        Self { commit_every: interval.map(|interval| interval.min(LONGEST_WAIT)), ..self }
    }

    /// How long after this process has died its shards go to the other members: ten seconds unless set. It must lie
    /// between a second and half an hour.
    pub fn session_timeout(self, session_timeout: Duration) -> Self {
        Self { session_timeout, ..self }
    }

    /// How long a rebalance waits for this member to ask for its next record, before it goes on without it: a minute
    /// unless set.
    pub fn rebalance_timeout(self, rebalance_timeout: Duration) -> Self {
        Self { rebalance_timeout, ..self }
    }
}
