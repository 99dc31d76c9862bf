//! A shard that another node of this cluster writes, and that this loop follows only to send it to other clusters.
//!
//! It keeps the live tail in this node's cache, and reads older bytes from the owner's files.

use super::{
    copies::Copies,
    intake::{self, Inlet, Received, Stop},
    lineage::Lineage,
    upstream::{Answer, SHORT_BACKLOG_BYTES, UpstreamLink},
};
use crate::common::{Context, Policy, Upstream};
use std::time::Instant;
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_copy::{Shard, Writer};
use tailcast_proto::{FileName, Offset};

pub(super) struct TailRelay {
    link: UpstreamLink,
    lineage: Lineage,
    writer: Writer,
}

impl TailRelay {
    pub fn new(shard: &Shard, cache: &CacheReader, now: Instant) -> Self {
        Self {
            link: UpstreamLink::new(now),
            lineage: Lineage::new(shard, Offset::MAX),
            writer: Writer::new(shard, cache, false, now),
        }
    }

    pub fn link(&self) -> &UpstreamLink {
        &self.link
    }

    /// Whether it has cached bytes that the shard's owner has since replaced.
    pub fn is_stale(&self) -> bool {
        self.lineage.has_stopped()
    }

    /// Passes on what the child clusters have synced.
    pub fn confirm(&mut self, shard: &Shard, copies: &Copies, policy: &Policy, cx: &mut Context<'_>) {
        if self.lineage.is_feed_known() {
            self.link.confirm(shard, false, copies, policy, cx);
        }
    }

    pub fn lag_bytes(&self, shard: &Shard) -> usize {
        self.writer.lag_bytes(shard)
    }

    /// Returns whether that is a change.
    pub fn set_upstream(&mut self, upstream: &Upstream, cx: &mut Context<'_>) -> bool {
        self.link.set_wanted(upstream, cx)
    }

    pub fn receive(&mut self, shard: &mut Shard, lane: &mut LaneWriter, cx: &mut Context<'_>) -> Received {
        let mut received = Received::default();
        match self.link.poll_answer(&mut self.lineage, shard, cx) {
            Some(Answer::Following) => self.writer.forget_promises(shard),
            Some(Answer::Gone(oldest, history)) => {
                self.skip_to(oldest, shard, lane, cx.now);
                self.lineage.skip_into(history, shard);
                self.link.close_feed(cx);
            }
            None => {}
        }
        if let Some(channel) = self.link.feed_channel() {
            let stop = intake::take(
                Inlet::Feed(channel),
                (&mut self.writer, &mut self.lineage),
                shard,
                lane,
                cx,
                |_, _| {},
            );
            self.link.handle_stop(&stop, cx.now);
            if stop.ends_channel() {
                self.link.close_feed(cx);
            }
            if let Stop::Gone(oldest) = stop {
                self.skip_to(oldest, shard, lane, cx.now);
            }
            received.has_more = stop == Stop::TurnOver;
        }
        received.has_heartbeat = self.link.poll_heartbeat(cx);
        received
    }

    /// What the owner has trimmed is no loss to a relay, which has no files of its own.
    fn skip_to(&mut self, oldest: FileName, shard: &mut Shard, lane: &mut LaneWriter, now: Instant) {
        if oldest.start.offset > shard.log.end() {
            self.writer.restart_at(oldest, shard, lane, now);
        }
    }

    /// Asks for a feed if it lacks one, and notes how far the owner's files reach.
    pub fn advance(&mut self, shard: &mut Shard, cx: &mut Context<'_>) {
        self.link.request_feed(shard, SHORT_BACKLOG_BYTES, cx);
        self.link.reach(shard.end());
        shard.log.confirm(self.link.files().end.min(shard.end()));
    }
}
