//! Channels that carry a shard's bytes out: to a child cluster, or to a consumer that missed the cache.

use crate::{admission::Ticket, channels::Purpose, stream::Role, turn::Loop};
use bytes::Bytes;
use std::{collections::VecDeque, io, ops};
use tailcast_copy::{Reader, Step};
use tailcast_proto::{
    Offset, ShardKey,
    message::{Follow, Message, Refusal},
};
use tailcast_quic::ChannelId;

/// Bytes that each kind of reader copies out of the cache in one turn.
const TURN_BYTES: usize = 512 << 10;

pub(crate) struct Range {
    pub key: ShardKey,
    reader: Reader,
    /// A consumer's. A child cluster needs none.
    ticket: Option<Ticket>,
    /// Flow control stopped it, or it has sent its range. Otherwise it is runnable, waits for its shard, or waits for the disk.
    is_blocked: bool,
}

impl Range {
    /// Whether it is a child cluster's, and has yet to send bytes before `offset`.
    pub fn copies_before(&self, key: ShardKey, offset: Offset) -> bool {
        self.key == key && self.ticket.is_none() && self.reader.at() < offset
    }
}

/// Two queues, so that no number of consumers can delay a child cluster.
#[derive(Default)]
pub(crate) struct Readers {
    followers: VecDeque<ChannelId>,
    pub ranges: VecDeque<ChannelId>,
}

impl Readers {
    fn queue(&mut self, follows: bool) -> &mut VecDeque<ChannelId> {
        if follows { &mut self.followers } else { &mut self.ranges }
    }

    fn push(&mut self, channel: ChannelId, reader: &Reader) {
        self.queue(reader.follows()).push_back(channel);
    }

    pub fn append(&mut self, other: &mut Self) {
        self.followers.append(&mut other.followers);
        self.ranges.append(&mut other.ranges);
    }

    pub fn remove(&mut self, channel: ChannelId) {
        self.followers.retain(|other| *other != channel);
        self.ranges.retain(|other| *other != channel);
    }
}

impl Loop {
    pub fn begin_range(
        &mut self,
        channel: ChannelId,
        key: ShardKey,
        range: ops::Range<Offset>,
        is_copy: bool,
    ) {
        if range.end == Offset::MAX {
            return self.refuse_malformed(channel);
        }
        if !self.may_have(channel, key, range.end) {
            return;
        }
        let may_wait = self.streams.owned(key).is_some_and(|(owned, _)| range.end > owned.shard.log.end());
        let ticket =
            if is_copy { None } else { self.admission.admit(range.end.since(range.start), may_wait) };
        if !is_copy && ticket.is_none() {
            self.counters.range_reads_shed += 1;
            return self.refuse(channel, Refusal::Busy, "the node has too many range reads under way");
        }
        self.counters.range_reads += 1;
        self.begin_reader(channel, key, Reader::range(range.start, range.end), ticket);
    }

    pub fn begin_following(&mut self, channel: ChannelId, follow: &Follow) {
        if !self.may_have(channel, follow.key, follow.from) {
            return;
        }
        let Some((owned, _)) = self.streams.owned(follow.key) else { return };
        if let Some(oldest) = owned.shard.starts_after(follow.from) {
            return self.answer(channel, &Message::Gone(oldest));
        }
        let pulse = owned.pulse(self.now);
        let objection = match pulse.version < follow.version {
            true => Some("it is not fed by the new tree yet"),
            false => (follow.is_fed && !owned.is_fresh(self.now)).then_some("it is not current yet"),
        };
        if let Some(objection) = objection {
            self.counters.feeds_refused += 1;
            return self.refuse(channel, Refusal::Unavailable, objection);
        }
        owned.followers.push(channel);
        self.hub.write(channel, Message::Following(pulse).encode());
        self.begin_reader(channel, follow.key, Reader::following(follow), None);
    }

    /// A relay may be behind its child after a restart, but nobody can be ahead of the source, and is refused.
    fn may_have(&mut self, channel: ChannelId, key: ShardKey, end: Offset) -> bool {
        let Some((owned, _)) = self.streams.owned(key) else { return false };
        if matches!(owned.role, Role::Copy(_)) || end <= owned.shard.end() {
            return true;
        }
        let text = format!(
            "the source has only {} bytes, fewer than were read from it; restore its files",
            owned.shard.end().0
        );
        let why = self.refusal_when_behind(key);
        self.refuse(channel, why, &text);
        false
    }

    fn begin_reader(&mut self, channel: ChannelId, key: ShardKey, reader: Reader, ticket: Option<Ticket>) {
        self.runnable.push(channel, &reader);
        self.channels.insert(channel, Purpose::Read(Range { key, reader, ticket, is_blocked: false }));
        self.range_ready(channel);
    }

    /// The peer keeps its half of the channel open for as long as it wants bytes.
    pub fn range_ready(&mut self, channel: ChannelId) {
        while let Some(message) = self.next_message(channel) {
            let Some(Purpose::Read(range)) = self.channels.get_mut(&channel) else { return };
            let is_next_piece = match message {
                Message::Read { key, from, to, .. } => {
                    key == range.key && range.ticket.is_none() && range.reader.extend(from, to)
                }
                _ => false,
            };
            if !is_next_piece {
                return self.refuse_malformed(channel);
            }
        }
        if let Some(Purpose::Read(range)) = self.channels.get_mut(&channel)
            && std::mem::take(&mut range.is_blocked)
        {
            self.runnable.push(channel, &range.reader);
        }
    }

    pub fn run_readers(&mut self) -> bool {
        let mut any = false;
        for follows in [true, false] {
            let mut sent = 0;
            while sent < TURN_BYTES
                && let Some(channel) = self.runnable.queue(follows).pop_front()
            {
                (any, sent) = (true, sent + self.step_reader(channel));
            }
        }
        any
    }

    fn step_reader(&mut self, channel: ChannelId) -> usize {
        let Some(Purpose::Read(range)) = self.channels.get_mut(&channel) else { return 0 };
        let Some((owned, lane)) = self.streams.owned(range.key) else { return 0 };
        range.is_blocked = self.hub.is_blocked(channel);
        if range.is_blocked {
            return 0;
        }
        match range.reader.step(&owned.shard, lane.reader(), |bytes| self.hub.write(channel, bytes)) {
            Step::Sent(bytes) => {
                self.counters.range_cache_bytes += bytes as u64;
                self.runnable.push(channel, &range.reader);
                return bytes;
            }
            Step::Read(start, job) => {
                let (key, is_urgent) = (range.key, range.reader.follows());
                let len = job.read_len().unwrap_or_default();
                self.read_block(channel, key, start, job, is_urgent);
                // A block that is at hand is sent at once, so a block counts toward the turn.
                return len;
            }
            Step::Wait => {
                match owned.hop().and_then(|hop| hop.gap.clone()).filter(|_| range.ticket.is_some()) {
                    Some(gap) => self.refuse(channel, Refusal::Failed, &gap),
                    None => owned.waiting.push(channel, &range.reader),
                }
            }
            Step::Finished => range.is_blocked = true,
            Step::Gone(oldest) => self.answer(channel, &Message::Gone(oldest)),
        }
        0
    }

    /// Passes a block that begins at `start` to a reader that asked for it.
    pub fn send_block(&mut self, channel: ChannelId, start: Offset, block: Result<&Bytes, &io::Error>) {
        let Some(Purpose::Read(range)) = self.channels.get_mut(&channel) else { return };
        let Some((owned, _)) = self.streams.owned(range.key) else { return };
        match block {
            Ok(bytes) => {
                let sent =
                    range.reader.send(&owned.shard, start, bytes, |bytes| self.hub.write(channel, bytes));
                self.counters.range_disk_bytes += sent as u64;
                self.runnable.push(channel, &range.reader);
            }
            // Retention has taken the file meanwhile, as the next step will say.
            Err(_) if start < owned.shard.log.start().offset => self.runnable.push(channel, &range.reader),
            Err(error) => {
                // On a shared file system a short read below a known length means "again".
                let may_pass = error.kind() == io::ErrorKind::UnexpectedEof && owned.shard.log.is_shared();
                let why = if may_pass { Refusal::Unavailable } else { Refusal::Failed };
                self.refuse(
                    channel,
                    why,
                    &format!("{error}. Mend it with `tailcast repair`, or restore it from another cluster"),
                );
            }
        }
    }
}
