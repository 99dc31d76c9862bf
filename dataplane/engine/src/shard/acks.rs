//! Acknowledgements that wait until enough clusters have synced their records.

use super::copies::Copies;
use crate::common::Policy;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tailcast_proto::{Offset, message::Message};
use tailcast_quic::ChannelId;

/// Producers are refused once too few clusters have been reachable for this long, which allows for a new feed.
const UNREACHABLE_WAIT: Duration = Duration::from_secs(2);
/// The same for clusters that are reachable, and confirm nothing that is waited for.
const BEHIND_WAIT: Duration = Duration::from_secs(10);

struct Held {
    channel: ChannelId,
    answer: Message,
    end: Offset,
}

/// Each producer has a bounded number of appends unanswered, which bounds it.
pub(super) struct HeldAcks {
    queue: VecDeque<Held>,
    /// When the oldest began to wait, or the one before it left.
    waiting_since: Instant,
    short_since: Option<Instant>,
    problem: Option<String>,
}

impl HeldAcks {
    pub fn new(now: Instant) -> Self {
        Self { queue: VecDeque::new(), waiting_since: now, short_since: None, problem: None }
    }

    /// The records that the answer speaks of are durable here, and lie below `end`.
    pub fn push(&mut self, channel: ChannelId, answer: Message, end: Offset, now: Instant) {
        if self.queue.is_empty() {
            self.waiting_since = now;
        }
        self.queue.push_back(Held { channel, answer, end });
    }

    /// The oldest, once it may be sent.
    pub fn pop(&mut self, copies: &Copies, policy: &Policy, now: Instant) -> Option<(ChannelId, Message)> {
        let confirmed = match policy.other_copies().checked_sub(1) {
            None => Offset::MAX,
            Some(last) => copies.others(policy.cluster).nth(last)?.1,
        };
        let Held { channel, answer, .. } = self.queue.pop_front_if(|held| held.end <= confirmed)?;
        self.waiting_since = now;
        Some((channel, answer))
    }

    /// Why appends are refused, while too few clusters can be reached.
    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    /// Returns the channels that have waited too long, and what to tell them.
    pub fn review(
        &mut self,
        copies: &Copies,
        policy: &Policy,
        now: Instant,
    ) -> Option<(Vec<ChannelId>, String)> {
        let reached = copies.others(policy.cluster).count();
        let wanted = policy.min_copies;
        self.short_since = (reached < policy.other_copies()).then(|| self.short_since.unwrap_or(now));
        self.problem = self.short_since.filter(|since| now - *since >= UNREACHABLE_WAIT).map(|_| {
            format!(
                "too few clusters are reachable: each record needs {wanted} copies, and only {} can be made; see \
                 `tailcast tree NAME`, or lower `--min-copies`",
                reached + 1
            )
        });
        self.queue.front()?;
        let behind = || {
            format!(
                "too few clusters keep up: each record needs {wanted} copies, and those are behind; see \
                 `tailcast tree NAME`, or lower `--min-copies`"
            )
        };
        let why = self.problem.clone().or_else(|| (now - self.waiting_since >= BEHIND_WAIT).then(behind))?;
        Some((self.queue.drain(..).map(|held| held.channel).collect(), why))
    }
}
