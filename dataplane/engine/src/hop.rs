//! Keeps a copied shard fed from its upstream, and moves it to a new one without a break.
//!
//! A feed carries the version of the tree that made it, and a parent takes only children whose version is no higher
//! than its own. Versions thus never fall toward the source, so a loop would have to lie within one tree.

use crate::{
    Upstream,
    channels::Purpose,
    history::Fetch,
    stream::{Owned, Role},
    turn::Loop,
};
use std::{
    ops::Range,
    time::{Duration, Instant},
};
use tailcast_cache::CacheReader;
use tailcast_copy::{Action, Freshness, Operation, Shard, Writer};
use tailcast_proto::{
    Offset, Pulse, ShardId, ShardKey, StreamId,
    frame::{HEADER_BYTES, Header},
    message::{Follow, Message},
};
use tailcast_quic::{ChannelId, Closed, Remote};
use tailcast_store::Job;

const RETRY: Duration = Duration::from_millis(200);
/// Bytes that one shard takes from a channel in one turn.
const TURN_BYTES: usize = 1 << 20;
/// A joining cluster or a mirror that is further behind begins at the live tail. Others do only if the backlog
/// would not fit the cache.
const SHORT_BACKLOG: usize = 64 << 10;
const UNEXPECTED: &str = "the upstream cluster sent something unexpected";

pub(crate) struct Feed {
    channel: ChannelId,
    pub remote: Remote,
    version: u64,
}

pub(crate) struct Hop {
    pub writer: Writer,
    pub freshness: Freshness,
    pub problem: Option<String>,
    /// Why it has stopped for want of bytes that the parent no longer has.
    pub gap: Option<String>,
    /// An append failed, so the bytes on the fetch channel are no longer the next.
    pub must_refetch: bool,
    wanted: Upstream,
    pub feed: Option<Feed>,
    /// To the wanted upstream. It replaces the feed once that has agreed.
    next: Option<ChannelId>,
    pub fetch: Option<Fetch>,
    /// It waits for its turn to fetch.
    pub is_queued: bool,
    /// Bytes that have arrived live while history was missing, and that no fetch has matched yet.
    pub live_bytes: usize,
    upstream_files: Range<Offset>,
    retry_at: Instant,
}

impl Hop {
    pub fn new(shard: &Shard, cache: &CacheReader, is_durable: bool, now: Instant) -> Self {
        Self {
            writer: Writer::new(shard, cache, is_durable, now),
            freshness: Freshness::default(),
            problem: Some("the upstream cluster has not answered yet".into()),
            gap: None,
            must_refetch: false,
            wanted: Upstream::default(),
            feed: None,
            next: None,
            fetch: None,
            is_queued: false,
            live_bytes: 0,
            upstream_files: Offset(0)..Offset(0),
            retry_at: now,
        }
    }

    pub fn version(&self) -> u64 {
        self.feed.as_ref().map_or(self.wanted.version, |feed| feed.version)
    }

    /// The upstream that it should have and has not.
    fn lacks(&self) -> Option<&Remote> {
        self.wanted
            .remote
            .as_ref()
            .filter(|remote| self.feed.as_ref().is_none_or(|feed| feed.remote != **remote))
    }

    /// Whether time alone can give it something to do.
    pub fn needs_tick(&self, shard: &Shard) -> bool {
        self.lacks().is_some() || shard.log.end() < shard.end()
    }

    fn hear(&mut self, pulse: Pulse, round_trip: Duration, now: Instant) {
        if let Some((end, age)) = pulse.source
            && let Some(at) = now.checked_sub(age.saturating_add(round_trip / 2))
        {
            self.freshness.hear(end, at);
        }
        if let Some(feed) =
            self.feed.as_mut().filter(|feed| Some(&feed.remote) == self.wanted.remote.as_ref())
        {
            feed.version = feed.version.max(self.wanted.version.min(pulse.version));
        }
        (self.upstream_files, self.problem) = (pulse.start..pulse.durable_len, None);
    }
}

fn trouble(answer: Result<Message, Closed>) -> String {
    match answer {
        Ok(Message::Refused { text, .. }) => format!("the upstream cluster refused: {text}"),
        Err(Closed::Lost(why)) => format!("the link to the upstream cluster is down: {why}"),
        _ => UNEXPECTED.into(),
    }
}

impl Loop {
    fn hop(&mut self, key: ShardKey) -> Option<&mut Hop> {
        match &mut self.streams.owned(key)?.0.role {
            Role::Copy(hop) => Some(hop),
            Role::Source(_) => None,
        }
    }

    pub fn set_upstream(&mut self, stream: StreamId, upstreams: &[Upstream]) {
        for (shard, upstream) in (0..).map(ShardId).zip(upstreams) {
            let (key, now) = (ShardKey { stream, shard }, self.now);
            if let Some(hop) = self.hop(key).filter(|hop| hop.wanted != *upstream) {
                (hop.wanted, hop.retry_at) = (upstream.clone(), now);
                hop.next.take().into_iter().for_each(|channel| self.end(channel));
                self.streams.mark_due(key);
            }
        }
    }

    /// Runs both operations of a copied shard, and returns its next append.
    pub fn copy(&mut self, key: ShardKey) -> Option<Job> {
        if std::mem::take(&mut self.hop(key)?.must_refetch) {
            self.hang_up(key, Operation::Durable);
        }
        self.take_answer(key);
        self.take_messages(key, Operation::Durable);
        let next_frame = self.streams.owned(key)?.0.shard.latest.offset;
        self.take_messages(key, Operation::Cache);
        self.time_arrival(key, next_frame);
        self.take_pulse(key);
        self.call(key);
        let (Owned { shard, role: Role::Copy(hop), is_mirror, collection, .. }, lane) =
            self.streams.owned(key)?
        else {
            return None;
        };
        collection.upstream = hop.upstream_files.start;
        hop.freshness.reach(shard.end());
        if *is_mirror {
            shard.log.confirm(hop.upstream_files.end.min(shard.end()));
        }
        if collection.is_restarting {
            return None;
        }
        let action = hop.writer.poll(shard, lane.reader(), self.now);
        let wants_piece = match hop.fetch {
            Some(fetch) => {
                !fetch.is_last && fetch.end.since(hop.writer.pending_end()) <= self.history.piece_bytes
            }
            None => matches!(action, Some(Action::Fetch)) && hop.feed.is_some() && self.now >= hop.retry_at,
        };
        if wants_piece && !std::mem::replace(&mut hop.is_queued, true) {
            self.history.queue.push_back(key);
        }
        let Some(Action::Append(job)) = action else { return None };
        // The append has made room for messages that were left unread.
        self.streams.mark_due(key);
        Some(job)
    }

    /// Notes the age of the frame at `at`, if that has arrived, and its header lies within one chunk.
    fn time_arrival(&mut self, key: ShardKey, at: Offset) -> Option<()> {
        let (owned, lane) = self.streams.owned(key)?;
        if owned.is_mirror
            || owned.shard.latest.offset <= at
            || at.chunk() != (at + (HEADER_BYTES - 1)).chunk()
        {
            return None;
        }
        let mut header = [0; HEADER_BYTES];
        lane.reader().read_chunk(key.shard, at, &mut header)?;
        let age = self.time().0.saturating_sub(Header::parse(at, &header).ok()?.stamp.time.0);
        self.streams.all.get_mut(&key.stream)?.copy_delays.record(Duration::from_nanos(age));
        Some(())
    }

    /// Asks the wanted upstream, unless it is the feed, has been asked, or failed a moment ago.
    fn call(&mut self, key: ShardKey) {
        let Some((owned, lane)) = self.streams.owned(key) else { return };
        let is_fresh = owned.is_fresh(self.now);
        let Owned { shard, role: Role::Copy(hop), is_mirror, .. } = owned else { return };
        let Some(remote) = hop.lacks().filter(|_| hop.next.is_none() && self.now >= hop.retry_at) else {
            return;
        };
        let is_short = hop.wanted.is_joining || *is_mirror;
        let jump_after = if is_short { SHORT_BACKLOG } else { lane.reader().layout().shard_bytes() } as u64;
        let is_fed = hop.feed.is_some() && is_fresh;
        let follow = Follow { key, from: shard.end(), jump_after, version: hop.wanted.version, is_fed };
        let channel = self.hub.open(self.now, remote, &Message::Follow(follow));
        hop.next = Some(channel);
        self.channels.insert(channel, Purpose::Outgoing(key));
    }

    fn take_answer(&mut self, key: ShardKey) {
        let (now, Some(channel)) = (self.now, self.hop(key).and_then(|hop| hop.next)) else { return };
        let Some(answer) = self.hub.read(channel).transpose() else { return };
        if let Ok(Message::Following(_)) = answer {
            self.hang_up(key, Operation::Cache);
        } else {
            self.end(channel);
        }
        let round_trip = self.hub.round_trip(channel);
        let Some(hop) = self.hop(key) else { return };
        hop.next = None;
        match (answer, hop.wanted.remote.clone()) {
            (Ok(Message::Following(pulse)), Some(remote)) => {
                hop.feed = Some(Feed { channel, remote, version: hop.wanted.version });
                hop.hear(pulse, round_trip, now);
                self.counters.feeds_opened += 1;
            }
            (Ok(Message::Gone(oldest)), _) => {
                hop.retry_at = now + RETRY;
                self.meet_gap(key, oldest);
            }
            (answer, _) => {
                hop.retry_at = now + RETRY;
                if hop.feed.is_none() {
                    hop.problem = Some(trouble(answer));
                }
            }
        }
    }

    fn take_pulse(&mut self, key: ShardKey) {
        let Some((owned, _)) = self.streams.owned(key) else { return };
        if let Role::Copy(hop) = &mut owned.role
            && let Some(Feed { channel, .. }) = hop.feed
            && let Some(signal) = self.hub.take_signal(channel)
        {
            match Pulse::get(&mut &signal[..]) {
                Ok(pulse) => hop.hear(pulse, self.hub.round_trip(channel), self.now),
                Err(_) => self.counters.malformed += 1,
            }
            owned.send_pulse(&mut self.hub, self.now);
        }
    }

    /// A fetch goes with the feed that it was made beside.
    fn hang_up(&mut self, key: ShardKey, operation: Operation) {
        let Some(hop) = self.hop(key) else { return };
        let feed = hop.feed.take_if(|_| operation == Operation::Cache).map(|feed| feed.channel);
        feed.into_iter()
            .chain(hop.fetch.take().map(|fetch| fetch.channel))
            .for_each(|channel| self.end(channel));
    }

    fn take_messages(&mut self, key: ShardKey, operation: Operation) {
        let Some((Owned { shard, role: Role::Copy(hop), .. }, lane)) = self.streams.owned(key) else {
            return;
        };
        let (channel, counter) = match operation {
            Operation::Cache => {
                (hop.feed.as_ref().map(|feed| feed.channel), &mut self.counters.copy_cache_bytes)
            }
            Operation::Durable => {
                (hop.fetch.map(|fetch| fetch.channel), &mut self.counters.copy_fetched_bytes)
            }
        };
        let (Some(channel), mut taken) = (channel, 0) else { return };
        let problem = loop {
            if operation == Operation::Durable
                && hop.fetch.is_some_and(|fetch| fetch.end <= hop.writer.pending_end())
            {
                return self.hang_up(key, operation);
            }
            if taken >= TURN_BYTES {
                return self.streams.mark_due(key);
            }
            if !hop.writer.wants(operation, shard, self.now) {
                return;
            }
            let bytes = match self.hub.read(channel).transpose() {
                None => return,
                Some(Ok(Message::Gone(oldest))) => {
                    hop.retry_at = self.now + RETRY;
                    self.hang_up(key, operation);
                    return self.meet_gap(key, oldest);
                }
                Some(answer @ (Ok(Message::Refused { .. }) | Err(_))) => break trouble(answer),
                Some(Ok(message)) => hop.writer.receive(message, shard, lane, self.now),
            };
            let Ok(bytes) = bytes else { break UNEXPECTED.into() };
            (taken, *counter) = (taken + bytes, *counter + bytes as u64);
            if operation == Operation::Cache {
                hop.live_bytes = if hop.writer.is_in_step(shard) { 0 } else { hop.live_bytes + bytes };
            }
        };
        self.counters.malformed += u64::from(problem == UNEXPECTED);
        (hop.problem, hop.retry_at) = (Some(problem), self.now + RETRY);
        self.hang_up(key, operation);
    }
}
