//! One shard that this loop owns, in whichever role.

use super::{
    catch_up::CatchUp,
    copies::Copies,
    copy::CopyShard,
    intake::Received,
    replication::{ReplicationState, Round},
    source::SourceShard,
    tail_relay::TailRelay,
    trimmer::Trimmer,
    upstream::UpstreamLink,
};
use crate::common::{
    Context, Ownership, Policy, STALE, ShardReport, ShardState, ShardView, Task, Trouble, Upstream,
};
use std::{
    io,
    time::{Duration, Instant},
};
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_copy::Shard;
use tailcast_proto::{
    Head, Heartbeat, Mark, Offset, OwnerEpoch, ProducerId, Sequence, Time, WeakOwnerEpoch,
    message::{Message, Refusal, Synced, Target},
};
use tailcast_quic::ChannelId;
use tailcast_store::{Done, Job, Recovered, Retention, Seek, WriteFailed};

/// A shard is idle once it has not grown for this long, and even then it has a whole turn this often.
const IDLE: Duration = Duration::from_secs(20);
/// An append that has run for this long is the shard's problem.
const HUNG: Duration = Duration::from_secs(5);

/// What a shard has because this loop writes its files and publishes its head.
struct Writing {
    replication: ReplicationState,
    trimmer: Trimmer,
    disk_problem: Option<String>,
}

enum Role {
    Source(Box<SourceShard>, Box<Writing>),
    Copy(Box<CopyShard>, Box<Writing>),
    TailRelay(Box<TailRelay>),
}

impl Role {
    fn writing(&self) -> Option<&Writing> {
        match self {
            Self::Source(_, writing) | Self::Copy(_, writing) => Some(writing),
            Self::TailRelay(_) => None,
        }
    }

    fn writing_mut(&mut self) -> Option<&mut Writing> {
        match self {
            Self::Source(_, writing) | Self::Copy(_, writing) => Some(writing),
            Self::TailRelay(_) => None,
        }
    }

    fn link(&self) -> Option<&UpstreamLink> {
        match self {
            Self::Source(..) => None,
            Self::Copy(copy, _) => Some(copy.link()),
            Self::TailRelay(relay) => Some(relay.link()),
        }
    }

    fn gap(&self) -> Option<&str> {
        if let Self::Copy(copy, _) = self { copy.gap() } else { None }
    }
}

/// Where a reader can begin.
pub(crate) enum Located {
    At(Mark),
    /// It takes a search of a file, which blocks.
    Search(Seek),
}

pub(super) struct OwnedShard {
    shard: Shard,
    role: Role,
    copies: Copies,
    owner_epoch: OwnerEpoch,
    /// The last second, by the wall clock, in which the shard was current. Its head carries that.
    heartbeat_second: u64,
    /// The shard's end when it was last looked at, and when that last moved.
    seen_end: Offset,
    grown_at: Option<Instant>,
    /// When the running append began.
    appending_since: Option<Instant>,
    appended_at: Option<Instant>,
    advanced_at: Instant,
}

impl OwnedShard {
    pub fn new(
        ownership: Ownership,
        policy: &Policy,
        incarnation: u64,
        lane: &mut LaneWriter,
        cx: &Context<'_>,
    ) -> Self {
        let Ownership { key, recovered, published, task, owner_epoch } = ownership;
        let Recovered { log, latest, tail, producers } = recovered;
        let shard = Shard::new(key, log, latest, &tail, lane, cx.now);
        let writing = |claimant| {
            let replication = ReplicationState::new(&shard, published, claimant, incarnation, cx);
            Box::new(Writing { replication, trimmer: Trimmer::default(), disk_problem: None })
        };
        let role = match task {
            Task::Source(epoch) => {
                Role::Source(SourceShard::new(&shard, epoch, producers, policy, cx.now).into(), writing(None))
            }
            Task::Copy(claimant) => {
                let copy = CopyShard::new(&shard, lane.reader(), published, policy, cx.now);
                Role::Copy(copy.into(), writing(claimant))
            }
            Task::TailRelay => Role::TailRelay(TailRelay::new(&shard, lane.reader(), cx.now).into()),
        };
        Self {
            seen_end: shard.end(),
            shard,
            role,
            copies: Copies::default(),
            owner_epoch,
            heartbeat_second: 0,
            grown_at: None,
            appending_since: None,
            appended_at: None,
            advanced_at: cx.now,
        }
    }

    pub fn shard(&self) -> &Shard {
        &self.shard
    }

    pub fn owner_epoch(&self) -> WeakOwnerEpoch {
        self.owner_epoch.downgrade()
    }

    /// A tail relay has none.
    pub fn replication(&mut self) -> Option<&mut ReplicationState> {
        Some(&mut self.role.writing_mut()?.replication)
    }

    /// A tail relay has none.
    pub fn head(&self) -> Option<Head> {
        Some(self.role.writing()?.replication.head())
    }

    pub fn heartbeat(&self, now: Instant) -> Heartbeat {
        let log = &self.shard.log;
        match self.role.link() {
            Some(link) => link.heartbeat(&self.shard, now),
            None => Heartbeat {
                version: u64::MAX,
                source: Some((self.shard.end(), Duration::ZERO)),
                start: log.start().offset,
                durable_len: log.end(),
            },
        }
    }

    fn is_fresh(&self, now: Instant) -> bool {
        self.role.link().is_none_or(|link| link.is_fresh(now))
    }

    pub fn view<'a>(&'a self, cache: &'a CacheReader, now: Instant) -> ShardView<'a> {
        ShardView {
            shard: &self.shard,
            cache,
            is_source: self.is_source(),
            is_fresh: self.is_fresh(now),
            heartbeat: self.heartbeat(now),
            gap: self.role.gap(),
        }
    }

    pub fn report(&self, cache: &CacheReader, now: Instant) -> ShardReport {
        let source = self.heartbeat(now).source;
        let behind_source = source.map_or(0, |(end, _)| end.since(self.shard.end()));
        let lag_bytes = match &self.role {
            Role::Source(..) => 0,
            Role::Copy(copy, _) => copy.lag_bytes(&self.shard).max(behind_source),
            Role::TailRelay(relay) => relay.lag_bytes(&self.shard).max(behind_source),
        };
        let writing = self.role.writing();
        let hang = self.describe_hang(now);
        let problems = [
            hang.as_deref(),
            writing.and_then(|writing| writing.disk_problem.as_deref()),
            self.role.gap(),
            if let Role::Source(source, _) = &self.role { source.problem() } else { None },
            self.role.link().and_then(UpstreamLink::problem),
            writing.and_then(|writing| writing.trimmer.problem()),
        ];
        ShardReport {
            key: self.shard.key,
            is_tail_relay: matches!(self.role, Role::TailRelay(_)),
            head: self.head().unwrap_or_default(),
            files: self.shard.log.files_on_disk(),
            staleness: self.role.link().map_or(Some(Duration::ZERO), |link| link.staleness(now)),
            silence: source.map(|(_, age)| age),
            idle_for: self.grown_at.map(|at| now - at),
            lag_bytes,
            history_bytes: self.shard.history_bytes(),
            problem: problems.into_iter().flatten().next().map(str::to_owned),
            trouble: self.trouble(cache),
        }
    }

    fn describe_hang(&self, now: Instant) -> Option<String> {
        let waited = Some(now - self.appending_since?).filter(|waited| *waited >= HUNG)?;
        Some(format!(
            "the storage has not answered a write to {} for {} s; check its disk, or its mount and its server",
            self.shard.log.directory().display(),
            waited.as_secs()
        ))
    }

    pub fn trouble(&self, cache: &CacheReader) -> Option<Trouble> {
        match &self.role {
            _ if self.shard.log.broken().is_some_and(|failed| failed.is_gone) => {
                Some(Trouble::FilesGone(self.shard.log.end()))
            }
            Role::Source(..) => None,
            Role::Copy(copy, _) => copy.trouble(&self.shard, cache),
            Role::TailRelay(relay) => relay.is_stale().then_some(Trouble::StaleCache),
        }
    }

    /// A tail relay has none.
    pub fn state(
        &self,
        cache: &CacheReader,
        policy: &Policy,
        incarnation: u64,
        now: Instant,
    ) -> Option<ShardState> {
        let shard = &self.shard;
        let is_new = self.role.link().is_some_and(|link| link.staleness(now).is_none());
        let is_silent = self.heartbeat(now).source.is_none_or(|(_, age)| age > STALE);
        self.role.writing().map(|Writing { replication, .. }| ShardState {
            known_files: (is_new && replication.has_lease())
                .then(|| (shard.log.directory().to_owned(), shard.log.found_end().max(shard.end()))),
            is_unfed: is_silent && !replication.awaits_lease(),
            key: shard.key,
            incarnation,
            epochs: shard.history().map(|history| history.epochs),
            end: shard.end(),
            whole_end: if let Role::Copy(copy, _) = &self.role {
                copy.whole_end(shard, cache)
            } else {
                shard.end()
            },
            durable_end: shard.log.end(),
            start: shard.log.start(),
            latest: shard.latest,
            acknowledged: shard.log.acknowledged(),
            known_term: policy.term,
            fork: if let Some(Trouble::Diverged(fork)) = self.trouble(cache) { Some(fork) } else { None },
            last_file: shard.log.last_file(),
        })
    }

    pub fn handle_synced(&mut self, synced: &Synced, now: Instant) {
        self.copies.hear(synced, &self.shard, now);
    }

    /// Forgets the clusters that have fallen silent, and gives up on the appends that wait for them.
    pub fn review_copies(&mut self, policy: &Policy, cx: &mut Context<'_>) {
        self.copies.expire(cx.now);
        if let Role::Source(source, _) = &mut self.role {
            source.review_acks(&self.copies, policy, cx);
        }
    }

    pub fn set_policy(&mut self, policy: &Policy) {
        match &mut self.role {
            Role::Source(source, _) => source.set_rollover(policy.rollover),
            Role::Copy(copy, _) => copy.set_policy(policy),
            Role::TailRelay(_) => {}
        }
    }

    /// Returns whether that is a change.
    pub fn set_upstream(&mut self, upstream: &Upstream, cx: &mut Context<'_>) -> bool {
        match &mut self.role {
            Role::Source(..) => false,
            Role::Copy(copy, _) => copy.set_upstream(upstream, cx),
            Role::TailRelay(relay) => relay.set_upstream(upstream, cx),
        }
    }

    /// Takes a producer's channel, or refuses it. Returns whether appends were queued.
    pub fn add_producer(
        &mut self,
        channel: ChannelId,
        id: ProducerId,
        policy: &Policy,
        cx: &mut Context<'_>,
    ) -> bool {
        match &mut self.role {
            Role::Source(source, _) => source.add_producer(channel, id, &self.shard, cx),
            Role::Copy(..) if policy.is_recovering => {
                let text =
                    "the source is gathering its records from other clusters; see `tailcast status` there";
                cx.refuse(channel, Refusal::Unavailable, text);
            }
            Role::Copy(..) => {
                // A promotion may be under way, so the producer should look again.
                cx.refuse(
                    channel,
                    Refusal::Unavailable,
                    "this cluster holds a copy; produce to the stream's source",
                );
            }
            Role::TailRelay(_) => _ = cx.refuse_not_here(channel),
        }
        self.receive_appends(channel, cx)
    }

    /// Returns whether appends were queued.
    pub fn receive_appends(&mut self, channel: ChannelId, cx: &mut Context<'_>) -> bool {
        let Role::Source(source, _) = &mut self.role else { return false };
        source.receive(channel, &self.shard, cx)
    }

    /// A tail relay leaves that to the shard's owner.
    pub fn locate(&self, target: Target) -> Option<Located> {
        let live_mark = match (&self.role, target) {
            (Role::TailRelay(_), _) => return None,
            (Role::Copy(copy, _), Target::Sequence(wanted)) => copy.live_mark(wanted, &self.shard),
            _ => None,
        };
        Some(live_mark.map(Located::At).unwrap_or_else(|| match self.shard.log.seek(target) {
            None => Located::At(self.shard.log.start()),
            Some(seek) if seek.is_needless() => Located::At(seek.start),
            Some(seek) => Located::Search(seek),
        }))
    }

    /// The answer to a [`Message::Trim`]. A tail relay leaves that to the shard's owner.
    pub fn allow_trim_before(&mut self, before: Sequence) -> Option<Message> {
        match &mut self.role {
            Role::TailRelay(_) => None,
            Role::Source(source, _) if before <= self.shard.latest.sequence => {
                source.allow_trim_before(before);
                Some(Message::Mark(self.shard.log.start()))
            }
            _ => {
                let text = "only a source trims, and only records that it has".into();
                Some(Message::Refused { why: Refusal::Failed, text })
            }
        }
    }

    /// Takes what the upstream has sent.
    pub fn receive(&mut self, lane: &mut LaneWriter, cx: &mut Context<'_>) -> Received {
        match &mut self.role {
            Role::Copy(copy, writing)
                if !writing.replication.awaits_lease() && !writing.trimmer.is_restarting() =>
            {
                copy.receive(&mut self.shard, &mut writing.trimmer, lane, cx)
            }
            Role::TailRelay(relay) => relay.receive(&mut self.shard, lane, cx),
            Role::Source(..) | Role::Copy(..) => Received::default(),
        }
    }

    /// Whether it has no work but its heartbeats, which then need no whole turn.
    pub fn is_idle(&self, policy: &Policy, now: Instant) -> bool {
        policy.min_copies <= 1
            && now - self.advanced_at < IDLE
            && self.grown_at.is_none_or(|at| now - at >= IDLE)
            && self.role.writing().is_some_and(|writing| writing.disk_problem.is_none())
            && !self.needs_tick(now)
    }

    /// Takes only the upstream's heartbeat, and returns the one for the shard's children.
    pub fn receive_heartbeat(&mut self, cx: &mut Context<'_>) -> Option<Heartbeat> {
        let Role::Copy(copy, _) = &mut self.role else { return None };
        copy.receive_heartbeat(&self.shard, cx).then(|| self.heartbeat(cx.now))
    }

    /// Returns the next append, and whether the shard must be looked at again without waiting.
    pub fn advance(
        &mut self,
        cache: &CacheReader,
        policy: &Policy,
        catch_up: &mut CatchUp,
        cx: &mut Context<'_>,
    ) -> (Option<Job>, bool) {
        let step = match &mut self.role {
            Role::Source(source, _) => (source.commit(&mut self.shard, &self.copies, policy, cx), false),
            Role::Copy(_, writing) if writing.replication.awaits_lease() => (None, false),
            Role::Copy(copy, writing) => {
                let job = copy.advance(&mut self.shard, &writing.trimmer, cache, catch_up, cx);
                if policy.min_copies > 1 {
                    copy.confirm(&self.shard, &self.copies, policy, cx);
                }
                // An append makes room for messages that were left unread.
                let has_room = job.is_some();
                (job, has_room)
            }
            Role::TailRelay(relay) => {
                relay.advance(&mut self.shard, cx);
                if policy.min_copies > 1 {
                    relay.confirm(&self.shard, &self.copies, policy, cx);
                }
                (None, false)
            }
        };
        if step.0.is_some() {
            self.appending_since = Some(cx.now);
        }
        self.advanced_at = cx.now;
        self.note_growth(cx.now);
        step
    }

    fn note_growth(&mut self, now: Instant) {
        let end = self.shard.end();
        assert!(end >= self.seen_end, "violated: {:?} has shrunk", self.shard.key);
        if std::mem::replace(&mut self.seen_end, end) != end {
            self.grown_at = Some(now);
            self.replication().into_iter().for_each(|replication| replication.note_growth(end, now));
        }
    }

    /// After a failed append under a lease, the files may be another node's. A full disk is no sign of that.
    pub fn is_fenced(&self) -> bool {
        self.shard.log.lease().is_some_and(|lease| !lease.awaits_room()) && self.shard.log.broken().is_some()
    }

    pub fn replicate(&mut self, cache: &CacheReader, cx: &mut Context<'_>) -> Round {
        let Some(writing) = self.role.writing_mut() else { return Round::default() };
        writing.replication.replicate(&self.shard, cache, self.heartbeat_second, cx)
    }

    pub fn fetch_piece(&mut self, cache: &CacheReader, catch_up: &mut CatchUp, cx: &mut Context<'_>) {
        if let Role::Copy(copy, _) = &mut self.role {
            copy.fetch_piece(&self.shard, cache, catch_up, cx);
        }
    }

    /// Returns the bytes that are now durable.
    pub fn handle_appended(
        &mut self,
        done: Done,
        lane: &mut LaneWriter,
        now: Instant,
    ) -> Result<usize, WriteFailed> {
        self.appending_since = None;
        let (result, writing) = match &mut self.role {
            Role::Source(source, writing) => {
                (source.handle_committed(&mut self.shard, done, lane, now), writing)
            }
            Role::Copy(copy, writing) => (copy.handle_appended(&mut self.shard, done, now), writing),
            Role::TailRelay(_) => unreachable!("a tail relay makes no append"),
        };
        let problem = result.as_ref().err().map(ToString::to_string);
        if let (Some(problem), None) = (&problem, &writing.disk_problem) {
            tracing::warn!("{problem}");
        }
        writing.disk_problem = problem;
        result
    }

    /// Call it after an append. The file stays open if the append before was `within` that time.
    pub fn close_file_unless_busy(&mut self, within: Duration, now: Instant) {
        self.close_file_if_idle(within, now);
        self.appended_at = Some(now);
    }

    pub fn close_file_if_idle(&mut self, idle: Duration, now: Instant) {
        if self.appended_at.is_none_or(|at| now - at >= idle) {
            self.shard.log.close_file();
        }
    }

    /// See [`tailcast_store::Log::index_of_sealed_file`].
    pub fn index_of_sealed_file(&mut self, start: Offset) -> Option<Seek> {
        self.shard.log.index_of_sealed_file(start)
    }

    /// Moves the head's heartbeat on, if the shard is current. Returns whether it moved.
    pub fn advance_heartbeat(&mut self, second: u64, now: Instant) -> bool {
        self.is_fresh(now) && std::mem::replace(&mut self.heartbeat_second, second) != second
    }

    /// Applies the stream's retention. `is_copying_before` is as in [`Trimmer::trim`].
    pub fn trim(
        &mut self,
        retention: Retention,
        at: (Instant, Time),
        is_copying_before: impl Fn(Offset) -> bool,
    ) {
        let (snapshot, upstream, writing) = match &mut self.role {
            Role::Source(source, writing) => (source.snapshot(), Offset(0), writing),
            Role::Copy(copy, writing) => (Sequence::default(), copy.link().files().start, writing),
            Role::TailRelay(relay) => return self.shard.log.forget_before(relay.link().files().start),
        };
        let retention = Retention { snapshot, upstream, ..retention };
        writing.trimmer.trim(&mut self.shard.log, &retention, at, is_copying_before);
    }

    /// Returns whether the caller should now remove the files before the log's start.
    pub fn begin_removal(&mut self) -> bool {
        self.role.writing_mut().is_some_and(|writing| writing.trimmer.begin_removal())
    }

    pub fn handle_removed(&mut self, result: io::Result<()>) {
        if let Some(writing) = self.role.writing_mut() {
            writing.trimmer.handle_removed(&self.shard.log, result);
        }
    }

    pub fn is_source(&self) -> bool {
        matches!(self.role, Role::Source(..))
    }

    /// See [`SourceShard::seal_if_due`].
    pub fn seal_if_due(&mut self, policy: &Policy, time: Time) -> bool {
        let Role::Source(source, _) = &mut self.role else { return false };
        source.seal_if_due(&self.shard, policy, time)
    }

    /// Whether time alone can give it something to do.
    pub fn needs_tick(&self, now: Instant) -> bool {
        self.role.writing().is_some_and(|writing| writing.replication.needs_tick(now))
            || self.role.link().is_some_and(|link| link.needs_tick(&self.shard))
    }
}
