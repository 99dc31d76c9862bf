//! All the shards of a loop, and which of them have something to do.

use super::{
    catch_up::CatchUp,
    commits::Commits,
    owned::{Located, OwnedShard},
    replication::LeaseStep,
    ticks::Ticks,
};
use crate::common::{
    Context, Delays, Ownership, Policy, Reply, ShardReport, ShardState, ShardView, Timers, Trouble, Upstream,
};
use hdrhistogram::Histogram;
use rustc_hash::{FxHashMap, FxHashSet};
use std::{
    collections::VecDeque,
    io,
    path::PathBuf,
    time::{Duration, Instant},
};
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_proto::{
    Head, Heartbeat, Offset, ProducerId, Sequence, ShardId, ShardKey, StreamId, WeakOwnerEpoch,
    lease::{Claimant, Lease},
    message::{Message, Synced, Target},
};
use tailcast_quic::ChannelId;
use tailcast_store::{Done, Job, Seek};

/// In a loop with more shards, one keeps its file open between appends only while those come closer together than this.
const MANY_SHARDS: usize = 1024;
const KEEP_OPEN: Duration = Duration::from_millis(100);

/// Goes to the disk with an append, and comes back with its result.
pub(crate) struct Append {
    key: ShardKey,
    owner_epoch: WeakOwnerEpoch,
    began_at: Instant,
}

impl Append {
    pub fn key(&self) -> ShardKey {
        self.key
    }
}

/// Files for another thread to remove: those of `directory` that end by `before`.
pub(crate) struct Removal {
    pub key: ShardKey,
    pub owner_epoch: WeakOwnerEpoch,
    pub directory: PathBuf,
    pub before: Offset,
}

#[expect(
    clippy::large_enum_variant,
    reason = "it is only returned, and a box would cost each append an allocation"
)]
pub(crate) enum WriteStep {
    Idle,
    /// The job's result goes to [`Shards::handle_appended`].
    Append(Append, Job),
    /// Another node may own the files now, and the shard must be released.
    Fenced,
}

struct Stream {
    cache: CacheReader,
    incarnation: u64,
    policy: Policy,
    shards: FxHashMap<ShardId, OwnedShard>,
    copy_delays: Delays,
}

#[derive(Default)]
struct Streams(FxHashMap<StreamId, Stream>);

impl Streams {
    fn get(&self, key: ShardKey) -> Option<(&OwnedShard, &CacheReader)> {
        let stream = self.0.get(&key.stream)?;
        Some((stream.shards.get(&key.shard)?, &stream.cache))
    }

    fn get_mut(&mut self, key: ShardKey) -> Option<(&mut OwnedShard, &CacheReader)> {
        let stream = self.0.get_mut(&key.stream)?;
        Some((stream.shards.get_mut(&key.shard)?, &stream.cache))
    }

    fn with_policy(&mut self, key: ShardKey) -> Option<(&mut OwnedShard, &CacheReader, &Policy)> {
        let stream = self.0.get_mut(&key.stream)?;
        Some((stream.shards.get_mut(&key.shard)?, &stream.cache, &stream.policy))
    }

    fn all_mut(&mut self) -> impl Iterator<Item = (&mut OwnedShard, &Policy)> {
        self.0.values_mut().flat_map(|Stream { shards, policy, .. }| {
            let policy = &*policy;
            shards.values_mut().map(move |owned| (owned, policy))
        })
    }
}

/// The shards that may have something to write or publish, each once and in the order in which they became due.
#[derive(Default)]
struct DueShards {
    order: Vec<ShardKey>,
    members: FxHashSet<ShardKey>,
}

impl DueShards {
    fn mark(&mut self, key: ShardKey) {
        if self.members.insert(key) {
            self.order.push(key);
        }
    }

    fn mark_if(&mut self, key: ShardKey, is_due: bool) {
        if is_due {
            self.mark(key);
        }
    }
}

/// In each turn the reactor takes the due shards, and has each of them run [`Shards::receive_from_replicas`],
/// [`Shards::receive_from_upstream`], [`Shards::write`] and [`Shards::replicate`], in that order.
pub(crate) struct Shards {
    streams: Streams,
    due: DueShards,
    /// For heads that wait for a quorum.
    timers: Timers,
    ticks: Ticks,
    owned_shards: usize,
    catch_up: CatchUp,
    commits: Commits,
    removals: VecDeque<Removal>,
    cache_write_delays: Delays,
    /// Of all streams.
    copy_delays: Delays,
    holds_appends: bool,
}

impl Shards {
    pub fn new(catch_up_bytes_per_second: u64, now: Instant) -> Self {
        Self {
            streams: Streams::default(),
            due: DueShards::default(),
            timers: Timers::default(),
            ticks: Ticks::new(now),
            owned_shards: 0,
            catch_up: CatchUp::new(catch_up_bytes_per_second, now),
            commits: Commits::new(),
            removals: VecDeque::new(),
            cache_write_delays: Delays::default(),
            copy_delays: Delays::default(),
            holds_appends: false,
        }
    }

    // What the control plane asks for.

    pub fn set_catch_up_rate(&mut self, bytes_per_second: u64, now: Instant) {
        self.catch_up.set_rate(bytes_per_second, now);
    }

    pub fn hold_appends(&mut self, is_holding: bool) {
        self.holds_appends = is_holding;
        self.streams.all_mut().for_each(|(owned, _)| self.due.mark(owned.shard().key));
    }

    pub fn attach(&mut self, cache: CacheReader, incarnation: u64, policy: Policy) {
        let stream = Stream {
            cache,
            incarnation,
            policy,
            shards: FxHashMap::default(),
            copy_delays: Delays::default(),
        };
        self.streams.0.insert(stream.cache.layout().stream, stream);
    }

    /// Replies once nothing more will be written to the stream's files.
    pub fn detach(&mut self, stream: StreamId, reply: Reply<()>) {
        self.owned_shards -= self.streams.0.remove(&stream).map_or(0, |stream| stream.shards.len());
        self.due.members.retain(|key| key.stream != stream);
        self.commits.reply_when_idle(stream, reply);
    }

    pub fn set_policy(&mut self, stream: StreamId, policy: Policy) {
        if let Some(stream) = self.streams.0.get_mut(&stream) {
            stream.policy = policy;
            for owned in stream.shards.values_mut() {
                owned.set_policy(&policy);
                self.due.mark(owned.shard().key);
            }
        }
    }

    pub fn own(&mut self, ownership: Ownership, lane: &mut LaneWriter, cx: &Context<'_>) {
        let key = ownership.key;
        let Some(stream) = self.streams.0.get_mut(&key.stream) else { return };
        let earlier = stream
            .shards
            .insert(key.shard, OwnedShard::new(ownership, &stream.policy, stream.incarnation, lane, cx));
        assert!(earlier.is_none(), "violated: {key:?} has two appenders in one loop");
        self.owned_shards += 1;
        self.due.mark(key);
    }

    pub fn owns(&self, key: ShardKey) -> bool {
        self.streams.get(key).is_some()
    }

    /// Drops the shard. If it had a lease, the other nodes are told that it is free, and its holder is returned so
    /// that this node's own replica can be.
    pub fn release(&mut self, key: ShardKey, cx: &mut Context<'_>) -> Option<Claimant> {
        let mut owned = self.streams.0.get_mut(&key.stream)?.shards.remove(&key.shard)?;
        self.owned_shards -= 1;
        self.due.members.remove(&key);
        owned.replication()?.release_lease(cx)
    }

    /// The cluster's placement has changed.
    pub fn restart_replication(&mut self, cx: &mut Context<'_>) {
        for (owned, _) in self.streams.all_mut() {
            owned.replication().into_iter().for_each(|replication| replication.restart(cx));
            self.due.mark(owned.shard().key);
        }
    }

    /// `upstreams` is by shard.
    pub fn set_upstreams(&mut self, stream: StreamId, upstreams: &[Upstream], cx: &mut Context<'_>) {
        for (shard, upstream) in (0..).map(ShardId).zip(upstreams) {
            let key = ShardKey { stream, shard };
            self.update(key, |owned| owned.set_upstream(upstream, cx));
        }
    }

    /// Has `change` act on the shard, and marks the shard due if it says so.
    fn update(&mut self, key: ShardKey, change: impl FnOnce(&mut OwnedShard) -> bool) {
        let is_due = self.streams.get_mut(key).is_some_and(|(owned, _)| change(owned));
        self.due.mark_if(key, is_due);
    }

    // What peers ask for. `None` means that this loop is not the shard's owner.

    pub fn add_producer(&mut self, channel: ChannelId, key: ShardKey, id: ProducerId, cx: &mut Context<'_>) {
        match self.streams.with_policy(key) {
            Some((owned, _, policy)) => self.due.mark_if(key, owned.add_producer(channel, id, policy, cx)),
            None => _ = cx.refuse_not_here(channel),
        }
    }

    pub fn handle_synced(&mut self, key: ShardKey, synced: &Synced, now: Instant) {
        self.update(key, |owned| {
            owned.handle_synced(synced, now);
            true
        });
    }

    pub fn receive_appends(&mut self, channel: ChannelId, key: ShardKey, cx: &mut Context<'_>) {
        self.update(key, |owned| owned.receive_appends(channel, cx));
    }

    pub fn head(&self, key: ShardKey) -> Option<Head> {
        self.streams.get(key)?.0.head()
    }

    pub fn locate(&self, key: ShardKey, target: Target) -> Option<Located> {
        self.streams.get(key)?.0.locate(target)
    }

    /// Returns the answer for the peer.
    pub fn allow_trim_before(&mut self, key: ShardKey, before: Sequence) -> Option<Message> {
        self.streams.get_mut(key)?.0.allow_trim_before(before)
    }

    pub fn view(&self, key: ShardKey, now: Instant) -> Option<ShardView<'_>> {
        self.streams.get(key).map(|(owned, cache)| owned.view(cache, now))
    }

    /// How often the stream's feeds look for new bytes. Zero is at once.
    pub fn copy_period(&self, stream: StreamId) -> Duration {
        Duration::from_millis(
            self.streams.0.get(&stream).map_or(0, |stream| stream.policy.copy_every_ms.into()),
        )
    }

    // A shard's turn.

    /// One of the channels that the shard opened is ready.
    pub fn mark_due(&mut self, key: ShardKey) {
        self.update(key, |_| true);
    }

    pub fn take_due(&mut self) -> Vec<ShardKey> {
        std::mem::take(&mut self.due.order)
    }

    pub fn receive_from_replicas(&mut self, key: ShardKey, cx: &mut Context<'_>) -> Option<LeaseStep> {
        self.due.members.remove(&key);
        self.streams.get_mut(key)?.0.replication()?.receive(cx)
    }

    /// This node's own replica of the shard's lease has changed.
    pub fn handle_lease(&mut self, key: ShardKey, lease: Lease, cx: &Context<'_>) {
        let Some(me) = cx.cluster.me else { return };
        self.update(key, |owned| {
            owned.replication().is_some_and(|replication| replication.handle_lease(me, lease, cx.now))
        });
    }

    /// Returns a heartbeat for the shard's children, if one has come from its parent.
    pub fn receive_from_upstream(
        &mut self,
        key: ShardKey,
        lane: &mut LaneWriter,
        cx: &mut Context<'_>,
    ) -> Option<Heartbeat> {
        let stream = self.streams.0.get_mut(&key.stream)?;
        let owned = stream.shards.get_mut(&key.shard)?;
        let received = owned.receive(lane, cx);
        if let Some(delay) = received.copy_delay {
            stream.copy_delays.record(delay);
            self.copy_delays.record(delay);
        }
        self.due.mark_if(key, received.has_more);
        if received.has_restarted {
            begin_removal(owned, &mut self.removals, &mut self.due);
        }
        received.has_heartbeat.then(|| owned.heartbeat(cx.now))
    }

    /// An idle shard takes a heartbeat at once, and returns the one for its children. Any other takes it in its turn.
    pub fn receive_heartbeat(&mut self, key: ShardKey, cx: &mut Context<'_>) -> Option<Heartbeat> {
        let (owned, _, policy) = self.streams.with_policy(key)?;
        let heartbeat = owned.is_idle(policy, cx.now).then(|| owned.receive_heartbeat(cx)).flatten();
        let source_end = heartbeat.and_then(|heartbeat| Some(heartbeat.source?.0));
        self.due.mark_if(key, source_end != Some(owned.shard().end()));
        heartbeat
    }

    pub fn write(&mut self, key: ShardKey, cx: &mut Context<'_>) -> WriteStep {
        let Some((owned, cache, policy)) = self.streams.with_policy(key) else { return WriteStep::Idle };
        if self.holds_appends && owned.is_source() {
            return WriteStep::Idle;
        }
        let (job, has_more) = owned.advance(cache, policy, &mut self.catch_up, cx);
        self.due.mark_if(key, has_more);
        if owned.is_fenced() {
            return WriteStep::Fenced;
        }
        let Some(job) = job else { return WriteStep::Idle };
        self.commits.begin(key.stream);
        WriteStep::Append(Append { key, owner_epoch: owned.owner_epoch(), began_at: cx.now }, job)
    }

    /// Returns a head to publish in this node's own cache.
    pub fn replicate(&mut self, key: ShardKey, cx: &mut Context<'_>) -> Option<Head> {
        let (owned, cache) = self.streams.get_mut(key)?;
        let round = owned.replicate(cache, cx);
        round.timer.into_iter().for_each(|at| self.timers.set(at, key));
        round.write_delay.into_iter().for_each(|delay| self.cache_write_delays.record(delay));
        self.due.mark_if(key, round.has_more);
        round.head
    }

    /// Has the copies whose turn it is ask for their next piece of history.
    pub fn fetch_history(&mut self, cx: &mut Context<'_>) {
        while let Some(key) = self.catch_up.pop(cx.now) {
            if let Some((owned, cache)) = self.streams.get_mut(key) {
                owned.fetch_piece(cache, &mut self.catch_up, cx);
            }
        }
    }

    // The disk.

    pub fn is_appending(&self) -> bool {
        self.commits.is_any_running()
    }

    /// `lane` is the shard's, unless its stream has been detached. Returns a search that is worth running in the
    /// background, because it indexes a file that has just been closed.
    pub fn handle_appended(
        &mut self,
        Append { key, owner_epoch, began_at }: Append,
        done: Done,
        lane: Option<&mut LaneWriter>,
        cx: &mut Context<'_>,
    ) -> Option<Seek> {
        self.commits.end(key.stream);
        let (owned, _) = self.streams.get_mut(key).filter(|_| owner_epoch.is_current())?;
        let start = owned.shard().log.end();
        let result = owned.handle_appended(done, lane?, cx.now);
        if self.owned_shards > MANY_SHARDS {
            owned.close_file_unless_busy(KEEP_OPEN, cx.now);
        }
        self.commits.record(cx.now - began_at);
        self.due.mark(key);
        match result {
            Ok(bytes) => {
                cx.counters.commits += 1;
                cx.counters.durable_bytes += bytes as u64;
                return owned.index_of_sealed_file(start);
            }
            Err(failed) if failed.is_fenced => cx.counters.commits_fenced += 1,
            Err(_) => cx.counters.disk_errors += 1,
        }
        None
    }

    /// Its result goes to [`Shards::handle_removed`].
    pub fn poll_removal(&mut self) -> Option<Removal> {
        self.removals.pop_front()
    }

    pub fn handle_removed(&mut self, removal: &Removal, result: io::Result<()>) {
        if removal.owner_epoch.is_current() {
            self.update(removal.key, |owned| {
                owned.handle_removed(result);
                true
            });
        }
    }

    // Time.

    pub fn deadline(&self) -> Option<Instant> {
        self.catch_up
            .deadline()
            .into_iter()
            .chain(self.timers.deadline())
            .chain([self.ticks.deadline()])
            .min()
    }

    pub fn handle_timers(&mut self, now: Instant) {
        while let Some(key) = self.timers.pop_expired(now) {
            self.mark_due(key);
        }
    }

    /// The shards whose tick it is, if it is time for any, and the time between two ticks of a shard.
    pub fn poll_ticks(&mut self, now: Instant) -> Option<(Vec<ShardKey>, Duration)> {
        let all = self.streams.0.iter().flat_map(|(&stream, Stream { shards, .. })| {
            shards.keys().map(move |&shard| ShardKey { stream, shard })
        });
        Some((self.ticks.poll(all, now)?, self.ticks.period()))
    }

    /// `is_copying_before` says whether a child cluster has yet to be sent a shard's bytes before an offset. Returns
    /// the heads of idle shards, with their new heartbeats, to publish in this node's own cache.
    pub fn tick(
        &mut self,
        keys: &[ShardKey],
        is_copying_before: impl Fn(ShardKey, Offset) -> bool,
        cx: &mut Context<'_>,
    ) -> Vec<(ShardKey, Head)> {
        let mut heads = Vec::new();
        let second = cx.clock.second();
        let time = cx.clock.time();
        for &key in keys {
            let Some((owned, _, policy)) = self.streams.with_policy(key) else { continue };
            let has_heartbeat = owned.advance_heartbeat(second, cx.now);
            owned.trim(policy.retention, (cx.now, time), |offset| is_copying_before(key, offset));
            begin_removal(owned, &mut self.removals, &mut self.due);
            owned.review_copies(policy, cx);
            let is_sealing = owned.seal_if_due(policy, time);
            self.due.mark_if(key, is_sealing || owned.needs_tick(cx.now));
            if self.owned_shards > MANY_SHARDS {
                owned.close_file_if_idle(KEEP_OPEN, cx.now);
            }
            if has_heartbeat && owned.is_idle(policy, cx.now) {
                heads.extend(self.replicate(key, cx).map(|head| (key, head)));
            } else {
                self.due.mark_if(key, has_heartbeat);
            }
        }
        heads
    }

    // Reports. Each is of the given streams, or of all.

    fn chosen(&self, streams: Option<&[StreamId]>) -> Vec<&Stream> {
        match streams {
            Some(ids) => ids.iter().filter_map(|id| self.streams.0.get(id)).collect(),
            None => self.streams.0.values().collect(),
        }
    }

    pub fn reports(&self, streams: Option<&[StreamId]>, now: Instant) -> Vec<ShardReport> {
        let chosen = self.chosen(streams).into_iter();
        chosen
            .flat_map(|stream| stream.shards.values().map(|owned| owned.report(&stream.cache, now)))
            .collect()
    }

    pub fn states(&self, streams: Option<&[StreamId]>, now: Instant) -> Vec<ShardState> {
        let states = self.chosen(streams).into_iter().flat_map(|stream| {
            stream
                .shards
                .values()
                .filter_map(|owned| owned.state(&stream.cache, &stream.policy, stream.incarnation, now))
        });
        states.collect()
    }

    pub fn troubles(&self) -> Vec<(ShardKey, u64, Trouble)> {
        let troubles = self.streams.0.values().flat_map(|stream| {
            let of_shard = |owned: &OwnedShard| {
                Some((owned.shard().key, stream.incarnation, owned.trouble(&stream.cache)?))
            };
            stream.shards.values().filter_map(of_shard)
        });
        troubles.collect()
    }

    /// The same delays, in fine buckets and in Prometheus's.
    pub fn commit_delays(&self) -> (Histogram<u64>, Delays) {
        self.commits.delays()
    }

    pub fn cache_write_delays(&self) -> Delays {
        self.cache_write_delays
    }

    /// Those of all streams together, and those of each.
    pub fn copy_delays(&self, streams: Option<&[StreamId]>) -> (Delays, Vec<(StreamId, Delays)>) {
        let each = self.chosen(streams).into_iter().map(|it| (it.cache.layout().stream, it.copy_delays));
        (self.copy_delays, each.collect())
    }
}

/// Queues the removal of the files that the shard's log has forgotten, if any wait for that.
fn begin_removal(owned: &mut OwnedShard, removals: &mut VecDeque<Removal>, due: &mut DueShards) {
    if owned.begin_removal() {
        let shard = owned.shard();
        removals.push_back(Removal {
            key: shard.key,
            owner_epoch: owned.owner_epoch(),
            directory: shard.log.directory().to_owned(),
            before: shard.log.start().offset,
        });
        due.mark(shard.key);
    }
}
