//! A shard whose source is another cluster. The feed brings its live tail, and fetches bring the history it lacks.

use super::{
    catch_up::CatchUp,
    copies::Copies,
    intake::{self, Inlet, Received, Stop},
    lineage::Lineage,
    trimmer::Trimmer,
    upstream::{Answer, SHORT_BACKLOG_BYTES, UpstreamLink},
};
use crate::common::{ChannelOwner, Context, Policy, Trouble, Upstream, WallClock};
use std::time::{Duration, Instant};
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_copy::{Action, Shard, Writer};
use tailcast_proto::{
    FileName, Mark, Offset, Sequence,
    frame::{HEADER_BYTES, Header, Kind},
    message::Message,
};
use tailcast_quic::ChannelId;
use tailcast_store::{Done, Job, WriteFailed};

/// A channel for history, on which each piece is asked for before the last has arrived.
#[derive(Clone, Copy)]
struct Fetch {
    channel: ChannelId,
    end: Offset,
    /// The bytes after `end` are in the cache.
    is_last: bool,
}

pub(super) struct CopyShard {
    link: UpstreamLink,
    lineage: Lineage,
    writer: Writer,
    fetch: Option<Fetch>,
    /// An append failed, so the bytes on the fetch channel are no longer the next.
    must_refetch: bool,
    /// It waits for its turn to fetch.
    is_queued: bool,
    /// Bytes that have arrived live while history was missing, and that no fetch has matched yet.
    live_bytes: usize,
    /// Why it has stopped, if the parent no longer has the bytes that it lacks.
    gap: Option<String>,
    skips_gaps: bool,
    is_recovering: bool,
}

impl CopyShard {
    /// `published` is how far the cluster's cache has the shard already.
    pub fn new(shard: &Shard, cache: &CacheReader, published: Offset, policy: &Policy, now: Instant) -> Self {
        let mut copy = Self {
            link: UpstreamLink::new(now),
            lineage: Lineage::new(shard, published),
            writer: Writer::new(shard, cache, true, now),
            fetch: None,
            must_refetch: false,
            is_queued: false,
            live_bytes: 0,
            gap: None,
            skips_gaps: false,
            is_recovering: false,
        };
        copy.set_policy(policy);
        copy
    }

    pub fn link(&self) -> &UpstreamLink {
        &self.link
    }

    pub fn gap(&self) -> Option<&str> {
        self.gap.as_deref()
    }

    pub fn lag_bytes(&self, shard: &Shard) -> usize {
        self.writer.lag_bytes(shard)
    }

    /// A mark at or before `wanted` that lies beyond the files, if history is missing.
    pub fn live_mark(&self, wanted: Sequence, shard: &Shard) -> Option<Mark> {
        self.writer.live_mark(wanted, shard)
    }

    pub fn whole_end(&self, shard: &Shard, cache: &CacheReader) -> Offset {
        self.writer.whole_end(shard, cache)
    }

    pub fn trouble(&self, shard: &Shard, cache: &CacheReader) -> Option<Trouble> {
        self.lineage.trouble(shard, || self.whole_end(shard, cache))
    }

    pub fn set_policy(&mut self, policy: &Policy) {
        // What a recovering source lacks before its donor's oldest record is gone everywhere.
        self.skips_gaps = policy.skips_gaps || policy.is_recovering;
        self.is_recovering = policy.is_recovering;
        self.writer.set_awaited(policy.min_copies > 1 || policy.is_recovering);
    }

    pub fn confirm(&mut self, shard: &Shard, copies: &Copies, policy: &Policy, cx: &mut Context<'_>) {
        if self.lineage.is_feed_known() && shard.log.broken().is_none() {
            self.link.confirm(shard, true, copies, policy, cx);
        }
    }

    /// Returns whether that is a change.
    pub fn set_upstream(&mut self, upstream: &Upstream, cx: &mut Context<'_>) -> bool {
        // A former source may go on writing, and a recovery must come to an end.
        if self.is_recovering && self.link.feed_remote() != upstream.remote.as_ref() {
            self.link.close_feed(cx);
            self.close_fetch(cx);
        }
        self.link.set_wanted(upstream, cx)
    }

    pub fn receive(
        &mut self,
        shard: &mut Shard,
        trimmer: &mut Trimmer,
        lane: &mut LaneWriter,
        cx: &mut Context<'_>,
    ) -> Received {
        let mut has_more = false;
        if std::mem::take(&mut self.must_refetch) {
            self.close_fetch(cx);
        }
        match self.link.poll_answer(&mut self.lineage, shard, cx) {
            Some(Answer::Following) => {
                self.writer.forget_promises(shard);
                // A fetch goes with the feed that it was made beside.
                self.close_fetch(cx);
            }
            Some(Answer::Gone(oldest, history)) => {
                let end = shard.end();
                has_more |= self.handle_gap(oldest, shard, trimmer, lane, cx.now);
                if shard.end() > end {
                    self.lineage.skip_into(history, shard);
                    self.link.close_feed(cx);
                    self.close_fetch(cx);
                }
            }
            None => {}
        }
        if let Some(Fetch { channel, end, .. }) = self.fetch {
            has_more |= self.take(Inlet::Fetch { channel, end }, shard, trimmer, lane, cx);
        }
        let next_frame = shard.latest.offset;
        if let Some(channel) = self.link.feed_channel() {
            has_more |= self.take(Inlet::Feed(channel), shard, trimmer, lane, cx);
        }
        let copy_delay = age_of_frame(next_frame, shard, lane.reader(), cx.clock);
        Received {
            has_heartbeat: self.link.poll_heartbeat(cx),
            has_more,
            has_restarted: trimmer.is_restarting(),
            copy_delay,
        }
    }

    /// Returns whether one had come.
    pub fn receive_heartbeat(&mut self, shard: &Shard, cx: &mut Context<'_>) -> bool {
        let has_come = self.link.poll_heartbeat(cx);
        self.link.reach(shard.end());
        has_come
    }

    /// Returns whether the shard must be looked at again without waiting.
    fn take(
        &mut self,
        inlet: Inlet,
        shard: &mut Shard,
        trimmer: &mut Trimmer,
        lane: &mut LaneWriter,
        cx: &mut Context<'_>,
    ) -> bool {
        let is_feed = matches!(inlet, Inlet::Feed(_));
        let stop = intake::take(
            inlet,
            (&mut self.writer, &mut self.lineage),
            shard,
            lane,
            cx,
            |bytes, is_in_step| {
                if is_feed {
                    self.live_bytes = if is_in_step { 0 } else { self.live_bytes + bytes };
                }
            },
        );
        self.link.handle_stop(&stop, cx.now);
        if stop.ends_channel() {
            if is_feed {
                self.link.close_feed(cx);
            }
            self.close_fetch(cx);
        }
        match stop {
            Stop::Gone(oldest) => self.handle_gap(oldest, shard, trimmer, lane, cx.now),
            stop => stop == Stop::TurnOver,
        }
    }

    fn close_fetch(&mut self, cx: &mut Context<'_>) {
        if let Some(fetch) = self.fetch.take() {
            cx.close(fetch.channel);
        }
    }

    /// The parent's oldest file is `oldest`. A copy that holds nothing begins there. Any other stops, unless its
    /// stream says to skip. Returns whether it stopped, which the shard's waiting readers must be told.
    fn handle_gap(
        &mut self,
        oldest: FileName,
        shard: &mut Shard,
        trimmer: &mut Trimmer,
        lane: &mut LaneWriter,
        now: Instant,
    ) -> bool {
        if shard.log.is_writing() || oldest.start.offset <= shard.log.end() {
            return false;
        }
        let lost = describe_gap(shard, oldest);
        if !self.skips_gaps && shard.log.files_on_disk() > 0 {
            let remedy = "run `tailcast stream update NAME --copy-gaps skip` in the source cluster";
            if self.gap.replace(format!("{lost}; to go on without them, {remedy}")).is_none() {
                tracing::error!("{}: {lost}", shard.log.directory().display());
            }
            return true;
        }
        self.gap = None;
        self.writer.restart_at(oldest, shard, lane, now);
        tracing::warn!("{}: {lost}, so the copy begins after them", shard.log.directory().display());
        trimmer.restart();
        false
    }

    /// Asks for a feed or for history if it lacks them, and returns the next append.
    pub fn advance(
        &mut self,
        shard: &mut Shard,
        trimmer: &Trimmer,
        cache: &CacheReader,
        catch_up: &mut CatchUp,
        cx: &mut Context<'_>,
    ) -> Option<Job> {
        if trimmer.is_restarting() {
            self.link.reach(shard.end());
            return None;
        }
        // A cluster that was on the tree before begins at the live tail only if its backlog would not fit the cache.
        let max_backlog = if self.link.is_joining() { SHORT_BACKLOG_BYTES } else { cache.shard_bytes() };
        self.link.request_feed(shard, max_backlog, cx);
        self.link.reach(shard.end());
        let action = self.writer.poll(shard, cache, cx.now);
        let wants_piece = match self.fetch {
            Some(fetch) => {
                !fetch.is_last && fetch.end.since(self.writer.pending_end()) <= catch_up.piece_bytes()
            }
            None => matches!(action, Some(Action::Fetch)) && self.link.is_working(cx.now),
        };
        if wants_piece && !std::mem::replace(&mut self.is_queued, true) {
            catch_up.push(shard.key);
        }
        if let Some(Action::Append(job)) = action { Some(job) } else { None }
    }

    /// Asks the parent for the next piece of history, now that it is this shard's turn.
    pub fn fetch_piece(
        &mut self,
        shard: &Shard,
        cache: &CacheReader,
        catch_up: &mut CatchUp,
        cx: &mut Context<'_>,
    ) {
        self.is_queued = false;
        let Some(remote) = self.link.feed_remote() else { return };
        // The rate comes on top of the stream's own, or a busy stream would never be caught up with.
        let free = std::mem::take(&mut self.live_bytes);
        let most = catch_up.piece_bytes().saturating_add(free);
        let range = self.writer.fetch(shard, cache, self.fetch.map(|fetch| fetch.end), most);
        if range.is_empty() {
            self.fetch.iter_mut().for_each(|fetch| fetch.is_last = true);
            return;
        }
        let len = range.end.since(range.start);
        catch_up.spend(len.saturating_sub(free), cx.now);
        self.live_bytes = free.saturating_sub(len);
        let request = match self.lineage.is_feed_known() {
            true => Message::Fetch { key: shard.key, from: range.start, to: range.end },
            false => Message::Read { key: shard.key, from: range.start, to: range.end, is_copy: true },
        };
        if let Some(fetch) = &mut self.fetch {
            fetch.end = range.end;
            cx.send(fetch.channel, &request);
        } else {
            let channel = cx.channels.open(cx.now, remote, &request, ChannelOwner::Shard(shard.key));
            self.fetch = Some(Fetch { channel, end: range.end, is_last: false });
        }
    }

    /// Returns the bytes that are now durable.
    pub fn handle_appended(
        &mut self,
        shard: &mut Shard,
        done: Done,
        now: Instant,
    ) -> Result<usize, WriteFailed> {
        let result = self.writer.appended(shard, done, now);
        match result {
            Ok(_) => self.gap = None,
            Err(_) => self.must_refetch = true,
        }
        assert!(
            shard.log.end() <= shard.end(),
            "violated: {:?} stored bytes that it never received",
            shard.key
        );
        result
    }
}

fn describe_gap(shard: &Shard, oldest: FileName) -> String {
    // A copy knows the sequences only of marks and of files.
    let end = shard.log.end();
    let first = match shard.latest.offset <= end {
        true => shard.latest,
        false => shard.log.file_at(end).map(|(file, _)| file.start).unwrap_or_default(),
    };
    let last = oldest.start.sequence.0.saturating_sub(1);
    format!("records {} to {last} were dropped upstream before they were all copied here", first.sequence.0)
}

/// The age of the frame at `at`, if that has arrived and its header lies within one chunk.
fn age_of_frame(at: Offset, shard: &Shard, cache: &CacheReader, clock: WallClock) -> Option<Duration> {
    if shard.latest.offset <= at || at.chunk() != (at + (HEADER_BYTES - 1)).chunk() {
        return None;
    }
    let mut header = [0; HEADER_BYTES];
    cache.read_chunk(shard.key.shard, at, &mut header)?;
    let stamped = Header::parse(at, &header).ok().filter(|it| it.stamp.kind != Kind::Trailer)?.stamp.time;
    Some(Duration::from_nanos(clock.time().0.saturating_sub(stamped.0)))
}
