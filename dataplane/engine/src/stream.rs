//! A loop's share of each stream.

use crate::{Cluster, Ownership, ShardReport, SharedCache, hop::Hop, replicate::Spread};
use rustc_hash::FxHashMap;
use std::{sync::Arc, time::Instant};
use tailcast_cache::LaneWriter;
use tailcast_copy::Shard;
use tailcast_proto::{Head, ShardId, ShardKey, StreamId};
use tailcast_quic::ChannelId;
use tailcast_store::{Appender, Recovered};

pub(crate) enum Role {
    Source(Box<Appender<ChannelId>>),
    Copy(Box<Hop>),
}

/// A shard that this loop writes.
pub(crate) struct Owned {
    pub shard: Shard,
    pub role: Role,
    pub spread: Spread,
    /// Exact, where the published head may trail in its durable length.
    pub head: Head,
    /// Readers that have sent all there is.
    pub waiting: Vec<ChannelId>,
    pub is_due: bool,
    /// When the running append began.
    pub commit_began: Instant,
    pub disk_problem: Option<String>,
    pub tenure: Arc<()>,
}

impl Owned {
    pub fn new(ownership: Ownership, lane: &mut LaneWriter, cluster: &Cluster, now: Instant) -> Self {
        let Ownership {
            key,
            recovered: Recovered { log, latest, tail, producers },
            published,
            rollover,
            tenure,
        } = ownership;
        let shard = Shard::new(key, log, latest, &tail, lane, now);
        let role = match rollover {
            Some(rollover) => Role::Source(Appender::new(key, rollover, latest.sequence, producers).into()),
            None => Role::Copy(Hop::new(&shard, lane.reader(), now).into()),
        };
        let mut spread = Spread::new(key, cluster, published.min(shard.end()), now);
        let (head, waiting) = (spread.replicator.head(&shard), Vec::new());
        Self {
            shard,
            role,
            spread,
            head,
            waiting,
            is_due: false,
            commit_began: now,
            disk_problem: None,
            tenure,
        }
    }

    /// Whether time alone can give it something to do.
    pub fn needs_tick(&self) -> bool {
        self.spread.needs_tick(self.head)
            || matches!(&self.role, Role::Copy(hop) if hop.needs_tick(&self.shard))
    }

    pub fn report(&self) -> ShardReport {
        let hop = match &self.role {
            Role::Source(_) => None,
            Role::Copy(hop) => Some(hop),
        };
        ShardReport {
            key: self.shard.key,
            head: self.head,
            files: self.shard.log.files_on_disk(),
            lag_bytes: hop.map_or(0, |hop| hop.writer.lag_bytes(&self.shard)),
            problem: self.disk_problem.clone().or_else(|| hop?.problem.clone()),
        }
    }
}

pub(crate) struct Stream {
    pub cache: Arc<SharedCache>,
    pub lane: Option<Box<LaneWriter>>,
    pub shards: FxHashMap<ShardId, Owned>,
}

#[derive(Default)]
pub(crate) struct Streams {
    pub all: FxHashMap<StreamId, Stream>,
    /// Shards that may have something to write or publish.
    pub due: Vec<ShardKey>,
    /// Shards whose heads have moved in this turn.
    pub moved: Vec<ShardKey>,
}

impl Streams {
    pub fn owned(&mut self, key: ShardKey) -> Option<(&mut Owned, &mut LaneWriter)> {
        let stream = self.all.get_mut(&key.stream)?;
        stream.shards.get_mut(&key.shard).zip(stream.lane.as_deref_mut())
    }

    pub fn all_owned(&self) -> impl Iterator<Item = &Owned> {
        self.all.values().flat_map(|stream| stream.shards.values())
    }

    /// The lane that caches the shard, if this loop writes it.
    pub fn lane(&mut self, key: ShardKey) -> Option<&mut LaneWriter> {
        self.all.get_mut(&key.stream)?.lane.as_deref_mut().filter(|lane| lane.takes(key.shard))
    }

    /// Has the shard looked at in this turn.
    pub fn mark_due(&mut self, key: ShardKey) {
        if self.owned(key).is_some_and(|(owned, _)| !std::mem::replace(&mut owned.is_due, true)) {
            self.due.push(key);
        }
    }

    pub fn put_head(&mut self, key: ShardKey, head: Head, now: Instant) {
        if self.lane(key).is_some_and(|lane| lane.put_head(key.shard, head, now)) {
            self.moved.push(key);
        }
    }
}
