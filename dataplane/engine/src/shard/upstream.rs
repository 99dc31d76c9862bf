//! Keeps a shard fed from its upstream, and moves it to a new one without a break.

use super::{
    copies::Copies,
    intake::{self, Stop},
    lineage::Lineage,
};
use crate::common::{ChannelOwner, Context, Policy, STALE, TICK, Upstream};
use std::{
    ops::Range,
    time::{Duration, Instant},
};
use tailcast_copy::{Freshness, Shard};
use tailcast_proto::{
    FileName, Heartbeat, History, Offset, ShardKey,
    message::{Follow, Message, Synced},
};
use tailcast_quic::{ChannelId, Remote};

const RETRY: Duration = Duration::from_millis(200);
/// A joining cluster or a tail relay that is further behind than this begins at the live tail.
pub(super) const SHORT_BACKLOG_BYTES: usize = 64 << 10;

struct Feed {
    channel: ChannelId,
    remote: Remote,
    /// That of the tree which made it.
    version: u64,
    /// What it was last told of the syncs here and below, and when.
    confirmed: Option<(Synced, Instant)>,
}

/// A request to the wanted upstream. It replaces the feed once that has agreed.
struct Request {
    channel: ChannelId,
    /// What the upstream has said so far.
    history: Option<History>,
}

/// What the wanted upstream has said to a request for a feed, unless it refused.
pub(super) enum Answer {
    /// It has replaced the old feed.
    Following,
    /// The next bytes are older than this, its oldest file, which is of this history.
    Gone(FileName, Option<History>),
}

pub(super) struct UpstreamLink {
    wanted: Upstream,
    feed: Option<Feed>,
    request: Option<Request>,
    retry_at: Instant,
    freshness: Freshness,
    /// What the upstream's files hold, by its last heartbeat.
    files: Range<Offset>,
    problem: Option<String>,
}

impl UpstreamLink {
    pub fn new(now: Instant) -> Self {
        Self {
            wanted: Upstream::default(),
            feed: None,
            request: None,
            retry_at: now,
            freshness: Freshness::default(),
            files: Offset(0)..Offset(0),
            problem: Some("the upstream cluster has not answered yet".into()),
        }
    }

    /// Returns whether that is a change.
    pub fn set_wanted(&mut self, upstream: &Upstream, cx: &mut Context<'_>) -> bool {
        if self.wanted == *upstream {
            return false;
        }
        self.wanted = upstream.clone();
        self.retry_at = cx.now;
        if let Some(request) = self.request.take() {
            cx.close(request.channel);
        }
        true
    }

    pub fn is_joining(&self) -> bool {
        self.wanted.is_joining
    }

    pub fn feed_channel(&self) -> Option<ChannelId> {
        self.feed.as_ref().map(|feed| feed.channel)
    }

    pub fn feed_remote(&self) -> Option<&Remote> {
        self.feed.as_ref().map(|feed| &feed.remote)
    }

    /// Whether it has a feed, and nothing has failed just now.
    pub fn is_working(&self, now: Instant) -> bool {
        self.feed.is_some() && now >= self.retry_at
    }

    pub fn files(&self) -> &Range<Offset> {
        &self.files
    }

    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    pub fn staleness(&self, now: Instant) -> Option<Duration> {
        self.freshness.staleness(now)
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.staleness(now).is_some_and(|staleness| staleness <= STALE)
    }

    /// What the shard's own children are told.
    pub fn heartbeat(&self, shard: &Shard, now: Instant) -> Heartbeat {
        Heartbeat {
            version: self.feed.as_ref().map_or(self.wanted.version, |feed| feed.version),
            source: self.freshness.source(now),
            start: shard.log.start().offset,
            durable_len: shard.log.end(),
        }
    }

    /// Whether time alone can give the shard something to do.
    pub fn needs_tick(&self, shard: &Shard) -> bool {
        self.missing_remote().is_some() || shard.log.end() < shard.end()
    }

    /// The upstream that it should be fed by and is not.
    fn missing_remote(&self) -> Option<&Remote> {
        self.wanted.remote.as_ref().filter(|remote| self.feed_remote() != Some(remote))
    }

    /// Asks the wanted upstream for a feed, unless it is the feed, has been asked, or failed a moment ago. If the
    /// shard is more than `max_backlog_bytes` behind, the feed begins at the live tail.
    pub fn request_feed(&mut self, shard: &Shard, max_backlog_bytes: usize, cx: &mut Context<'_>) {
        let is_time = self.request.is_none() && cx.now >= self.retry_at;
        let Some(remote) = self.missing_remote().filter(|_| is_time) else { return };
        let follow = Message::Follow(Follow {
            key: ShardKey { stream: self.wanted.alias.unwrap_or(shard.key.stream), ..shard.key },
            from: shard.end(),
            jump_after: max_backlog_bytes as u64,
            version: self.wanted.version,
            is_fed: self.feed.is_some() && self.is_fresh(cx.now),
            has_epochs: true,
        });
        let channel = cx.channels.open(cx.now, remote, &follow, ChannelOwner::Shard(shard.key));
        self.request = Some(Request { channel, history: None });
    }

    /// Tells the feed how far the clusters below have synced, and with `is_durable` this one too. It vouches for nothing
    /// that a source writes after the node has heard of a later one, since that one may have gathered already.
    pub fn confirm(
        &mut self,
        shard: &Shard,
        is_durable: bool,
        copies: &Copies,
        policy: &Policy,
        cx: &mut Context<'_>,
    ) {
        let Some(epochs) = shard.log.epochs().filter(|epochs| epochs.term() >= policy.term) else { return };
        let Some(feed) = self.feed.as_mut().filter(|feed| !cx.channels.is_blocked(feed.channel)) else {
            return;
        };
        let own = is_durable.then_some((policy.cluster, shard.log.end()));
        let below = copies.others(policy.cluster).take(policy.other_copies());
        let synced = Synced { epoch: epochs.last_id(), clusters: own.into_iter().chain(below).collect() };
        if feed.confirmed.as_ref().is_none_or(|(said, at)| *said != synced || cx.now - *at >= TICK) {
            cx.send(feed.channel, &Message::Synced(synced.clone()));
            feed.confirmed = Some((synced, cx.now));
        }
    }

    pub fn poll_answer(
        &mut self,
        lineage: &mut Lineage,
        shard: &mut Shard,
        cx: &mut Context<'_>,
    ) -> Option<Answer> {
        let request = self.request.as_mut()?;
        let answer = loop {
            match cx.channels.read(request.channel).transpose()? {
                Ok(Message::History(history)) => request.history = history,
                answer => break answer,
            }
        };
        let Request { channel, history } = self.request.take()?;
        let is_answered = history.is_some() || matches!(answer, Ok(Message::Following(_) | Message::Gone(_)));
        if is_answered && let Err(problem) = lineage.check(history.as_ref(), shard) {
            cx.close(channel);
            self.retry_at = cx.now + RETRY;
            // An old feed could only lead it further astray.
            if lineage.has_stopped() {
                self.close_feed(cx);
            }
            if self.feed.is_none() {
                self.problem = Some(problem);
            }
            return None;
        }
        if let (Ok(Message::Following(heartbeat)), Some(remote)) = (&answer, self.wanted.remote.clone()) {
            self.close_feed(cx);
            lineage.adopt(history, shard);
            self.feed = Some(Feed { channel, remote, version: self.wanted.version, confirmed: None });
            self.handle_heartbeat(*heartbeat, cx.channels.round_trip(channel), cx.now);
            cx.counters.feeds_opened += 1;
            return Some(Answer::Following);
        }
        cx.close(channel);
        self.retry_at = cx.now + RETRY;
        if let Ok(Message::Gone(oldest)) = answer {
            return Some(Answer::Gone(oldest, history));
        }
        // While the old feed works, a refusal by the new upstream is no problem.
        if self.feed.is_none() {
            self.problem = Some(intake::describe(answer));
        }
        None
    }

    /// Returns whether a heartbeat has come, which the shard's children should then be sent.
    pub fn poll_heartbeat(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(channel) = self.feed_channel() else { return false };
        let Some(signal) = cx.channels.take_signal(channel) else { return false };
        match Heartbeat::get(&mut &signal[..]) {
            Ok(heartbeat) => self.handle_heartbeat(heartbeat, cx.channels.round_trip(channel), cx.now),
            Err(_) => cx.counters.malformed += 1,
        }
        true
    }

    fn handle_heartbeat(&mut self, heartbeat: Heartbeat, round_trip: Duration, now: Instant) {
        if let Some((end, age)) = heartbeat.source
            && let Some(at) = now.checked_sub(age.saturating_add(round_trip / 2))
        {
            self.freshness.hear(end, at);
        }
        if let Some(feed) =
            self.feed.as_mut().filter(|feed| Some(&feed.remote) == self.wanted.remote.as_ref())
        {
            feed.version = feed.version.max(self.wanted.version.min(heartbeat.version));
        }
        self.files = heartbeat.start..heartbeat.durable_len;
        self.problem = None;
    }

    /// The shard has come this far.
    pub fn reach(&mut self, end: Offset) {
        self.freshness.reach(end);
    }

    /// Takes the reason for which the feed or a fetch stopped, and waits a moment before it asks again after a failure.
    pub fn handle_stop(&mut self, stop: &Stop, now: Instant) {
        if let Stop::Gone(_) | Stop::Failed(_) = stop {
            self.retry_at = now + RETRY;
        }
        if let Stop::Failed(problem) = stop {
            self.problem = Some(problem.clone());
        }
    }

    pub fn close_feed(&mut self, cx: &mut Context<'_>) {
        if let Some(feed) = self.feed.take() {
            cx.close(feed.channel);
        }
    }
}
