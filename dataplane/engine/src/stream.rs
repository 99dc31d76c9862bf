//! A loop's share of each stream.

use crate::{
    Cluster, Delays, Ownership, Policy, ShardReport, SharedCache, Task, hop::Hop, ranges::Readers,
    replicate::Spread, retention::Collection,
};
use rustc_hash::FxHashMap;
use std::{sync::Arc, time::Instant};
use tailcast_cache::LaneWriter;
use tailcast_copy::{Shard, Standing, Tenancy};
use tailcast_proto::{Head, Name, Offset, ShardId, ShardKey, StreamId};
use tailcast_quic::ChannelId;
use tailcast_store::{Appender, Recovered};
use tailcast_trust::Tickets;

pub(crate) enum Role {
    Source(Box<Appender<ChannelId>>),
    Copy(Box<Hop>),
}

/// A shard that this loop writes or mirrors.
pub(crate) struct Owned {
    pub shard: Shard,
    pub role: Role,
    /// Another node of the cluster writes the files and fills the cache.
    pub is_mirror: bool,
    pub spread: Spread,
    pub tenancy: Option<Tenancy>,
    /// Exact, where the published head may trail in its durable length.
    pub head: Head,
    pub beat: u64,
    /// Readers that have sent all there is.
    pub waiting: Readers,
    /// The channels to its children, and when they last had a pulse.
    pub followers: Vec<ChannelId>,
    pub pulsed_at: Instant,
    /// Its end, and when that last moved.
    pub growth: (Offset, Option<Instant>),
    /// An end that the published head does not cover yet, and since when. It samples the time that takes.
    pub unpublished: Option<(Offset, Instant)>,
    pub is_due: bool,
    /// When the running append began.
    pub commit_began: Instant,
    pub disk_problem: Option<String>,
    pub collection: Collection,
    pub tenure: Arc<()>,
}

impl Owned {
    pub fn new(ownership: Ownership, lane: &mut LaneWriter, cluster: &Cluster, now: Instant) -> Self {
        let Ownership { key, recovered, published, task, tenure } = ownership;
        let Recovered { log, latest, tail, producers } = recovered;
        let (shard, is_mirror) =
            (Shard::new(key, log, latest, &tail, lane, now), matches!(task, Task::Mirror));
        let role = match task {
            Task::Source(rollover) => {
                Role::Source(Appender::new(key, rollover, latest.sequence, producers).into())
            }
            Task::Copy(_) | Task::Mirror => {
                Role::Copy(Hop::new(&shard, lane.reader(), !is_mirror, now).into())
            }
        };
        let mut spread = Spread::new(key, cluster, published.min(shard.end()), now);
        let tenancy = match task {
            Task::Copy(Some(claimant)) => Some(Tenancy::new(claimant, spread.replicator.head_holders())),
            _ => None,
        };
        Self {
            head: spread.replicator.head(&shard, 0),
            growth: (shard.end(), None),
            unpublished: None,
            shard,
            role,
            is_mirror,
            spread,
            tenancy,
            beat: 0,
            waiting: Readers::default(),
            followers: Vec::new(),
            pulsed_at: now,
            is_due: false,
            commit_began: now,
            disk_problem: None,
            collection: Collection::default(),
            tenure,
        }
    }

    pub fn hop(&self) -> Option<&Hop> {
        match &self.role {
            Role::Source(_) => None,
            Role::Copy(hop) => Some(hop),
        }
    }

    pub fn awaits_lease(&self) -> bool {
        self.tenancy.as_ref().is_some_and(|tenancy| tenancy.standing() != Standing::Held)
    }

    /// Whether time alone can give it something to do.
    pub fn needs_tick(&self, now: Instant) -> bool {
        (!self.is_mirror && (self.spread.needs_tick(self.head) || self.spread.is_old(now)))
            || self.hop().is_some_and(|hop| hop.needs_tick(&self.shard))
            || self.tenancy.as_ref().is_some_and(|tenancy| !tenancy.is_settled())
    }

    pub fn report(&self, now: Instant) -> ShardReport {
        let (source, hop) = (self.pulse(now).source, self.hop());
        let lag = source.map_or(0, |(end, _)| end.since(self.shard.end()));
        ShardReport {
            key: self.shard.key,
            is_mirror: self.is_mirror,
            head: self.head,
            files: self.shard.log.files_on_disk(),
            staleness: self.staleness(now),
            silence: source.map(|(_, age)| age),
            idle_for: self.growth.1.map(|at| now - at),
            lag_bytes: self.hop().map_or(0, |hop| hop.writer.lag_bytes(&self.shard).max(lag)),
            history_bytes: self.shard.history_bytes(),
            problem: [
                Some(&self.disk_problem),
                hop.map(|hop| &hop.gap),
                hop.map(|hop| &hop.problem),
                Some(&self.collection.problem),
            ]
            .into_iter()
            .flatten()
            .find_map(Clone::clone),
        }
    }
}

pub(crate) struct Stream {
    pub name: Name,
    pub tickets: Tickets,
    pub cache: Arc<SharedCache>,
    pub lane: Option<Box<LaneWriter>>,
    pub policy: Policy,
    pub shards: FxHashMap<ShardId, Owned>,
    pub copy_delays: Delays,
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
