//! A loop's share of each stream.

use crate::{Lane, ShardReport, SharedCache, hop::Hop};
use rustc_hash::FxHashMap;
use std::{sync::Arc, time::Instant};
use tailcast_cache::LaneWriter;
use tailcast_copy::Shard;
use tailcast_proto::{Head, ShardId, ShardKey, StreamId};
use tailcast_quic::ChannelId;
use tailcast_store::Appender;

pub(crate) enum Role {
    Source(Box<Appender<ChannelId>>),
    Copy(Box<Hop>),
}

/// A shard that this loop writes.
pub(crate) struct Owned {
    pub shard: Shard,
    pub role: Role,
    /// Readers that have sent all there is.
    pub waiting: Vec<ChannelId>,
    pub published: Head,
    pub is_due: bool,
    pub commit_began: Instant,
    pub disk_problem: Option<String>,
}

impl Owned {
    pub fn report(&self) -> ShardReport {
        let hop = match &self.role {
            Role::Source(_) => None,
            Role::Copy(hop) => Some(hop),
        };
        ShardReport {
            key: self.shard.key,
            head: self.shard.head(),
            files: self.shard.log.files_on_disk(),
            lag_bytes: hop.map_or(0, |hop| hop.writer.lag_bytes(&self.shard)),
            problem: self.disk_problem.clone().or_else(|| hop?.problem.clone()),
        }
    }
}

pub(crate) struct Stream {
    pub cache: Arc<SharedCache>,
    pub lane: Option<LaneWriter>,
    pub shards: FxHashMap<ShardId, Owned>,
}

impl Stream {
    pub fn new(cache: Arc<SharedCache>, lane: Option<Box<Lane>>, now: Instant) -> Self {
        let Some(lane) = lane else { return Self { cache, lane: None, shards: FxHashMap::default() } };
        let Lane { mut writer, shards: recovered, rollover } = *lane;
        let mut shards = FxHashMap::default();
        for (id, found) in recovered {
            let key = ShardKey { stream: cache.reader.layout().stream, shard: id };
            let shard = Shard::new(key, found.log, found.latest, found.partial_chunk);
            let role = match rollover {
                Some(rollover) => {
                    Role::Source(Appender::new(key, rollover, found.latest.sequence, found.producers).into())
                }
                None => Role::Copy(Hop::new(&shard, &cache.reader, now).into()),
            };
            let published = shard.head();
            writer.put_head(id, &published, now);
            let waiting = Vec::new();
            shards.insert(
                id,
                Owned {
                    shard,
                    role,
                    waiting,
                    published,
                    is_due: false,
                    commit_began: now,
                    disk_problem: None,
                },
            );
        }
        Self { cache, lane: Some(writer), shards }
    }

    /// Collects what has expired. The head of a shard that has been idle for a head's lifetime is put back.
    pub fn expire(&mut self, now: Instant) {
        let Some(lane) = &mut self.lane else { return };
        if lane.expire(now) {
            self.shards.iter().for_each(|(id, owned)| lane.put_head(*id, &owned.published, now));
        }
    }
}

#[derive(Default)]
pub(crate) struct Streams {
    pub all: FxHashMap<StreamId, Stream>,
    /// Shards that may have something to write or publish.
    pub due: Vec<ShardKey>,
}

impl Streams {
    pub fn owned(&mut self, key: ShardKey) -> Option<(&mut Owned, &mut LaneWriter)> {
        let stream = self.all.get_mut(&key.stream)?;
        stream.shards.get_mut(&key.shard).zip(stream.lane.as_mut())
    }

    /// Has the shard looked at in this turn.
    pub fn mark_due(&mut self, key: ShardKey) {
        if self.owned(key).is_some_and(|(owned, _)| !std::mem::replace(&mut owned.is_due, true)) {
            self.due.push(key);
        }
    }
}
