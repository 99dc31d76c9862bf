//! The readers of a loop, from a channel's request to its last byte.

use super::{
    admission::{Admission, Permit},
    blocks::{BlockCache, BlockKey},
    children::Children,
    schedule::{Priority, Schedule},
};
use crate::common::{ChannelOwner, Context, Ended, ShardView, refusal_when_behind};
use bytes::Bytes;
use rustc_hash::FxHashMap;
use std::{
    collections::VecDeque,
    io,
    net::SocketAddr,
    ops::Range,
    time::{Duration, Instant},
};
use tailcast_copy::{Reader, Shard, Step};
use tailcast_proto::{
    Heartbeat, Offset, ShardKey,
    message::{Follow, Message, Refusal, Synced},
};
use tailcast_quic::ChannelId;
use tailcast_store::{Done, Job};

/// Bytes that the readers of each priority copy out of the cache in one turn.
const TURN_BYTES: usize = 512 << 10;
/// So many further blocks of a range are read while one is sent.
const READ_AHEAD_BLOCKS: usize = 4;

/// Whom a channel's bytes are for.
enum Recipient {
    /// It is never shed.
    ChildCluster,
    Consumer {
        _permit: Permit,
    },
}

struct Read {
    key: ShardKey,
    reader: Reader,
    recipient: Recipient,
    /// Flow control stopped it, or it has sent its range. Otherwise it is runnable, or waits for its shard or the disk.
    waits_for_peer: bool,
}

impl Read {
    fn is_for_child(&self) -> bool {
        matches!(self.recipient, Recipient::ChildCluster)
    }

    /// Checked after each send.
    fn assert_within(&self, shard: &Shard) {
        assert!(self.reader.at() <= shard.end(), "violated: {:?} was read past its end", self.key);
    }
}

pub(crate) struct Fetcher {
    reads: FxHashMap<ChannelId, Read>,
    children: FxHashMap<ShardKey, Children>,
    schedule: Schedule,
    admission: Admission,
    blocks: BlockCache,
    /// What child clusters have said on their feeds, for the shards.
    synced: VecDeque<(ShardKey, Synced)>,
}

impl Fetcher {
    /// `address` is that of the loop's port.
    pub fn new(address: SocketAddr, disk_bytes_per_second: u64, now: Instant) -> Self {
        Self {
            reads: FxHashMap::default(),
            children: FxHashMap::default(),
            schedule: Schedule::new(address, now),
            admission: Admission::default(),
            blocks: BlockCache::new(disk_bytes_per_second, now),
            synced: VecDeque::new(),
        }
    }

    pub fn set_disk_rate(&mut self, bytes_per_second: u64, now: Instant) {
        self.blocks.set_rate(bytes_per_second, now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.blocks.deadline().into_iter().chain(self.schedule.deadline()).min()
    }

    pub fn add_shard(&mut self, key: ShardKey, now: Instant) {
        self.children.insert(key, Children::new(now));
    }

    /// Forgets the readers of shards that the loop no longer owns. The caller closes their channels.
    pub fn remove_shards(&mut self, is_gone: impl Fn(ShardKey) -> bool) {
        self.reads.retain(|_, read| !is_gone(read.key));
        self.children.extract_if(|key, _| is_gone(*key)).for_each(|(key, _)| self.schedule.remove_shard(key));
    }

    /// Whether a child cluster has yet to be sent some of the shard's bytes before `offset`.
    pub fn is_copying_before(&self, key: ShardKey, offset: Offset) -> bool {
        self.reads.values().any(|read| read.key == key && read.is_for_child() && read.reader.at() < offset)
    }

    /// Takes a channel that asks for a range, or refuses it.
    pub fn begin_range(
        &mut self,
        channel: ChannelId,
        view: ShardView<'_>,
        range: Range<Offset>,
        is_copy: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), Ended> {
        if range.end == Offset::MAX {
            return Err(cx.refuse_malformed(channel));
        }
        refuse_if_ahead_of_source(channel, view, range.end, cx)?;
        let may_wait = range.end > view.shard.log.end();
        let recipient = if is_copy {
            Recipient::ChildCluster
        } else if let Some(permit) = self.admission.admit(range.end.since(range.start), may_wait) {
            Recipient::Consumer { _permit: permit }
        } else {
            cx.counters.range_reads_shed += 1;
            return Err(cx.refuse(channel, Refusal::Busy, "the node has too many range reads under way"));
        };
        cx.counters.range_reads += 1;
        self.begin(channel, view.shard.key, Reader::range(range.start, range.end), recipient, cx);
        Ok(())
    }

    /// As `begin_range`, for a child cluster that compares histories.
    pub fn begin_fetch(
        &mut self,
        channel: ChannelId,
        view: ShardView<'_>,
        range: Range<Offset>,
        cx: &mut Context<'_>,
    ) -> Result<(), Ended> {
        self.begin_range(channel, view, range, true, cx)?;
        if let Some(read) = self.reads.remove(&channel) {
            self.reads.insert(channel, Read { reader: read.reader.with_epochs(), ..read });
        }
        Ok(())
    }

    /// Takes a child cluster's request for a feed, or refuses it.
    ///
    /// A feed carries the version of the tree that made it, and a parent takes only children whose version is no
    /// higher than its own. Versions thus never fall toward the source, so a cycle would have to lie within one tree.
    pub fn begin_feed(
        &mut self,
        channel: ChannelId,
        view: ShardView<'_>,
        follow: &Follow,
        cx: &mut Context<'_>,
    ) -> Result<(), Ended> {
        if !follow.has_epochs && view.shard.log.epochs().is_some_and(|epochs| epochs.term().generation > 0) {
            let text = "the stream has been promoted, which this cluster's release cannot follow; upgrade it";
            return Err(cx.refuse(channel, Refusal::Unavailable, text));
        }
        // Even a child that is refused learns from this whether it has parted from us.
        let mut reader = Reader::following(follow);
        reader.tell_history(view.shard, |bytes| cx.channels.write(channel, bytes));
        refuse_if_ahead_of_source(channel, view, follow.from, cx)?;
        if let Some(oldest) = view.shard.starts_after(follow.from) {
            return Err(cx.answer(channel, &Message::Gone(oldest)));
        }
        let objection = match view.heartbeat.version < follow.version {
            true => Some("it is not fed by the new tree yet"),
            false => (follow.is_fed && !view.is_fresh).then_some("it is not current yet"),
        };
        if let Some(objection) = objection {
            cx.counters.feeds_refused += 1;
            return Err(cx.refuse(channel, Refusal::Unavailable, objection));
        }
        self.children.entry(follow.key).or_insert_with(|| Children::new(cx.now)).add(channel);
        cx.send(channel, &Message::Following(view.heartbeat));
        self.begin(channel, follow.key, reader, Recipient::ChildCluster, cx);
        Ok(())
    }

    fn begin(
        &mut self,
        channel: ChannelId,
        key: ShardKey,
        reader: Reader,
        recipient: Recipient,
        cx: &mut Context<'_>,
    ) {
        self.schedule.make_runnable(channel, Priority::of(&reader));
        self.reads.insert(channel, Read { key, reader, recipient, waits_for_peer: false });
        cx.channels.assign(channel, ChannelOwner::Reader(key));
        self.handle_ready(channel, cx);
    }

    /// The channel has room again, has ended, or asks for more. A peer keeps its half open while it wants bytes.
    pub fn handle_ready(&mut self, channel: ChannelId, cx: &mut Context<'_>) {
        let Some(read) = self.reads.get_mut(&channel) else { return };
        if take_further_messages(channel, read, &mut self.synced, cx).is_err() {
            self.forget(channel);
        } else if std::mem::take(&mut read.waits_for_peer) {
            self.schedule.make_runnable(channel, Priority::of(&read.reader));
        }
    }

    /// Call it after `handle_ready`, until there is no more.
    pub fn poll_synced(&mut self) -> Option<(ShardKey, Synced)> {
        self.synced.pop_front()
    }

    fn forget(&mut self, channel: ChannelId) {
        let Some(read) = self.reads.remove(&channel) else { return };
        self.schedule.remove(read.key, channel, Priority::of(&read.reader));
        if let Some(children) = self.children.get_mut(&read.key) {
            children.remove(channel);
        }
    }

    /// The shard may have grown. Its feeds look at once, or once in each `poll_period` if that is not zero.
    pub fn wake(&mut self, key: ShardKey, poll_period: Duration, now: Instant) {
        self.schedule.wake(key, poll_period, now);
    }

    pub fn handle_timers(&mut self, now: Instant) {
        self.schedule.handle_timers(now);
    }

    /// Passes a parent's heartbeat on to the shard's children.
    pub fn send_heartbeat(&mut self, key: ShardKey, heartbeat: Heartbeat, cx: &mut Context<'_>) {
        if let Some(children) = self.children.get_mut(&key) {
            children.send_heartbeat(heartbeat, cx);
        }
    }

    /// `views` are of the shards whose tick it is, which each has once in a `period`.
    pub fn tick<'a>(
        &mut self,
        views: impl Iterator<Item = ShardView<'a>>,
        period: Duration,
        cx: &mut Context<'_>,
    ) {
        self.blocks.expire(cx.now);
        let second = cx.clock.second();
        for view in views {
            let Some(children) = self.children.get_mut(&view.shard.key) else { continue };
            if view.is_source || children.is_heartbeat_overdue(period, cx.now) {
                children.send_heartbeat(view.heartbeat, cx);
            }
            // A range may lie in history that takes long to arrive, and its reader would give up on silence.
            if children.begin_second(second) {
                for channel in self.schedule.waiting_ranges(view.shard.key) {
                    cx.send(channel, &Message::Mark(view.shard.latest));
                }
            }
        }
    }

    /// Gives the feeds their share of a turn, and then the range reads. Returns whether any ran.
    pub fn run<'a>(
        &mut self,
        view: impl Fn(ShardKey) -> Option<ShardView<'a>>,
        cx: &mut Context<'_>,
    ) -> bool {
        let mut has_run = false;
        for priority in [Priority::Feed, Priority::Range] {
            let mut sent = 0;
            while sent < TURN_BYTES
                && let Some(channel) = self.schedule.next(priority)
            {
                has_run = true;
                match self.step(channel, &view, cx) {
                    Ok(bytes) => sent += bytes,
                    Err(Ended) => self.forget(channel),
                }
            }
        }
        has_run
    }

    /// Returns the bytes that count toward the turn.
    fn step<'a>(
        &mut self,
        channel: ChannelId,
        view: impl Fn(ShardKey) -> Option<ShardView<'a>>,
        cx: &mut Context<'_>,
    ) -> Result<usize, Ended> {
        let Some(read) = self.reads.get_mut(&channel) else { return Ok(0) };
        let Some(view) = view(read.key) else { return Ok(0) };
        read.waits_for_peer = cx.channels.is_blocked(channel);
        if read.waits_for_peer {
            return Ok(0);
        }
        let priority = Priority::of(&read.reader);
        match read.reader.step(view.shard, view.cache, |bytes| cx.channels.write(channel, bytes)) {
            Step::Sent(bytes) => {
                read.assert_within(view.shard);
                cx.counters.range_cache_bytes += bytes as u64;
                self.schedule.make_runnable(channel, priority);
                return Ok(bytes);
            }
            Step::Read(start, job) => {
                let block = BlockKey::of(read.key, start, &job);
                let is_urgent = priority == Priority::Feed;
                let at_hand = self.blocks.request(channel, block, job, is_urgent, cx.now, cx.counters);
                let mut last = block;
                for _ in 0..if is_urgent { 0 } else { READ_AHEAD_BLOCKS } {
                    let next = read.reader.later_read(view.shard, view.cache, last.start + last.len);
                    let Some((start, job)) = next else { break };
                    last = BlockKey::of(read.key, start, &job);
                    self.blocks.read_ahead(last, job, cx.now);
                }
                if let Some(bytes) = at_hand {
                    self.send_block(channel, view.shard, start, Ok(&bytes), cx)?;
                }
                // A block that is at hand is sent at once, so every block counts toward the turn.
                return Ok(block.len);
            }
            Step::Wait => match view.gap.filter(|_| !read.is_for_child()) {
                Some(gap) => return Err(cx.refuse(channel, Refusal::Failed, gap)),
                None => self.schedule.wait_for(read.key, channel, priority),
            },
            Step::Finished => read.waits_for_peer = true,
            Step::Gone(oldest) => return Err(cx.answer(channel, &Message::Gone(oldest))),
        }
        Ok(0)
    }

    /// The next read for the disk. Its result goes to [`Fetcher::handle_block`].
    pub fn poll_disk_read(&mut self, cx: &mut Context<'_>) -> Option<(BlockKey, Job)> {
        self.blocks.poll_read(cx.now).inspect(|_| cx.counters.disk_reads += 1)
    }

    /// `shard` is the block's, unless the loop has let it go.
    pub fn handle_block(&mut self, block: BlockKey, done: Done, shard: Option<&Shard>, cx: &mut Context<'_>) {
        let result = done.into_read().map(Bytes::from);
        cx.counters.disk_errors += u64::from(result.is_err());
        let channels = self.blocks.complete(block, result.as_ref().ok(), cx.now);
        let Some(shard) = shard else { return };
        for channel in channels {
            if self.send_block(channel, shard, block.start, result.as_ref(), cx).is_err() {
                self.forget(channel);
            }
        }
    }

    /// Passes a block that begins at `start` to a reader that asked for it.
    fn send_block(
        &mut self,
        channel: ChannelId,
        shard: &Shard,
        start: Offset,
        block: Result<&Bytes, &io::Error>,
        cx: &mut Context<'_>,
    ) -> Result<(), Ended> {
        let Some(read) = self.reads.get_mut(&channel) else { return Ok(()) };
        match block {
            Ok(bytes) => {
                let sent = read.reader.send(shard, start, bytes, |bytes| cx.channels.write(channel, bytes));
                read.assert_within(shard);
                cx.counters.range_disk_bytes += sent as u64;
            }
            // Retention has taken the file meanwhile, as the next step will say.
            Err(_) if start < shard.log.start().offset => {}
            Err(error) => return Err(refuse_unreadable(channel, shard, error, cx)),
        }
        self.schedule.make_runnable(channel, Priority::of(&read.reader));
        Ok(())
    }
}

/// Only a child cluster may send more after its request: the range that follows its last, or how far it has synced.
fn take_further_messages(
    channel: ChannelId,
    read: &mut Read,
    synced: &mut VecDeque<(ShardKey, Synced)>,
    cx: &mut Context<'_>,
) -> Result<(), Ended> {
    while let Some(message) = cx.receive(channel)? {
        match message {
            Message::Synced(said) if read.reader.follows() => synced.push_back((read.key, said)),
            Message::Read { key, from, to, .. } | Message::Fetch { key, from, to }
                if key == read.key && read.is_for_child() && read.reader.extend(from, to) => {}
            _ => return Err(cx.refuse_malformed(channel)),
        }
    }
    Ok(())
}

/// A copy may be behind its child after a restart, but nobody can be ahead of the source.
fn refuse_if_ahead_of_source(
    channel: ChannelId,
    view: ShardView<'_>,
    wanted: Offset,
    cx: &mut Context<'_>,
) -> Result<(), Ended> {
    let end = view.shard.end();
    if !view.is_source || wanted <= end {
        return Ok(());
    }
    let text = format!(
        "the source has only {} bytes, fewer than were read from it; see `tailcast status` there",
        end.0
    );
    Err(cx.refuse(channel, refusal_when_behind(view.shard), &text))
}

fn refuse_unreadable(channel: ChannelId, shard: &Shard, error: &io::Error, cx: &mut Context<'_>) -> Ended {
    // On a shared file system a short read below a known length means "again", and another node may have made a cut.
    let may_pass = matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::NotFound)
        && shard.log.is_shared();
    let why = if may_pass { Refusal::Unavailable } else { Refusal::Failed };
    cx.refuse(
        channel,
        why,
        &format!("{error}. Fix it with `tailcast repair`, or restore it from another cluster"),
    )
}
