//! A shard in its stream's source cluster: producers' appends go in, and acknowledgements come out.

use super::{acks::HeldAcks, copies::Copies};
use crate::common::{ChannelOwner, Context, Ended, Policy, refusal_when_behind};
use rustc_hash::FxHashMap;
use std::time::Instant;
use tailcast_cache::LaneWriter;
use tailcast_copy::Shard;
use tailcast_proto::{
    EpochId, ProducerId, Sequence, Time, kafka_producer,
    limits::MAX_APPENDS_IN_FLIGHT,
    message::{Declined, Message, Refusal},
};
use tailcast_quic::ChannelId;
use tailcast_store::{Appender, Done, Job, Producers, Rejected, Rollover, WriteFailed};

const OUT_OF_ORDER: &str =
    "the shard lacks earlier records of this producer; its files were cut or restored, so check them";

struct Producer {
    id: ProducerId,
    unanswered: usize,
}

pub(super) struct SourceShard {
    appender: Appender<ChannelId>,
    producers: FxHashMap<ChannelId, Producer>,
    acks: HeldAcks,
    /// A snapshot holds all that the records before this one said, so they may be trimmed.
    snapshot: Sequence,
}

impl SourceShard {
    pub fn new(shard: &Shard, epoch: EpochId, producers: Producers, policy: &Policy, now: Instant) -> Self {
        let mut appender =
            Appender::new(shard.key, policy.rollover, shard.latest.sequence, producers, (epoch, policy.term));
        appender.seal_if_promoted(&shard.log);
        Self {
            appender,
            acks: HeldAcks::new(now),
            producers: FxHashMap::default(),
            snapshot: Sequence::default(),
        }
    }

    pub fn set_rollover(&mut self, rollover: Rollover) {
        self.appender.set_rollover(rollover);
    }

    pub fn snapshot(&self) -> Sequence {
        self.snapshot
    }

    pub fn allow_trim_before(&mut self, sequence: Sequence) {
        self.snapshot = self.snapshot.max(sequence);
    }

    pub fn problem(&self) -> Option<&str> {
        self.acks.problem()
    }

    /// Has a file begun with no record, if a promotion calls for that or so that retention can take an idle one.
    /// Returns whether one does.
    pub fn seal_if_due(&mut self, shard: &Shard, policy: &Policy, time: Time) -> bool {
        (policy.retention.age.is_some() && self.appender.seal_if_old(&shard.log, time))
            || self.appender.seal_if_promoted(&shard.log)
    }

    /// Refuses the producers whose records too few clusters confirm. They may try again.
    pub fn review_acks(&mut self, copies: &Copies, policy: &Policy, cx: &mut Context<'_>) {
        let Some((channels, why)) = self.acks.review(copies, policy, cx.now) else { return };
        for channel in channels.into_iter().filter(|channel| self.producers.remove(channel).is_some()) {
            cx.refuse(channel, Refusal::Unavailable, &why);
        }
    }

    pub fn add_producer(&mut self, channel: ChannelId, id: ProducerId, shard: &Shard, cx: &mut Context<'_>) {
        self.producers.insert(channel, Producer { id, unanswered: 0 });
        cx.channels.assign(channel, ChannelOwner::Producer(shard.key));
    }

    /// Queues the appends that have arrived on a producer's channel. Returns whether there were any.
    pub fn receive(&mut self, channel: ChannelId, shard: &Shard, cx: &mut Context<'_>) -> bool {
        let mut has_queued = false;
        loop {
            match self.receive_one(channel, shard, cx) {
                Ok(true) => has_queued = true,
                Ok(false) => return has_queued,
                Err(Ended) => {
                    self.producers.remove(&channel);
                    return has_queued;
                }
            }
        }
    }

    fn receive_one(
        &mut self,
        channel: ChannelId,
        shard: &Shard,
        cx: &mut Context<'_>,
    ) -> Result<bool, Ended> {
        // A producer that does not read its acknowledgements is not read either.
        let Some(producer) = self.producers.get_mut(&channel).filter(|_| !cx.channels.is_blocked(channel))
        else {
            return Ok(false);
        };
        match cx.receive(channel)? {
            None => Ok(false),
            Some(Message::Append(append)) if producer.unanswered < MAX_APPENDS_IN_FLIGHT => {
                if let Some(why) = self.acks.problem() {
                    return Err(cx.refuse(channel, Refusal::Unavailable, why));
                }
                producer.unanswered += 1;
                cx.counters.appends += 1;
                let queued = self.appender.push(&shard.log, channel, producer.id, append);
                queued.map(|()| true).map_err(|rejected| reject(channel, shard, rejected, cx))
            }
            Some(Message::Goodbye) => {
                self.appender.forget(producer.id);
                Err(cx.close(channel))
            }
            Some(_) => Err(cx.refuse_malformed(channel)),
        }
    }

    /// Answers the appends that are durable or rejected, and returns the next commit.
    pub fn commit(
        &mut self,
        shard: &mut Shard,
        copies: &Copies,
        policy: &Policy,
        cx: &mut Context<'_>,
    ) -> Option<Job> {
        let job = self.appender.commit(&mut shard.log, cx.clock.time());
        while let Some((channel, answer)) = self.appender.next_answer() {
            let is_kafka = || self.producers.get(&channel).is_some_and(|it| kafka_producer::is_id(it.id));
            let answer = match answer {
                Ok(runs) => Ok(Message::Ack(runs)),
                Err(Rejected::StaleEpoch) => Ok(Message::Declined(Declined::StaleEpoch)),
                Err(Rejected::OutOfOrder) if is_kafka() => Ok(Message::Declined(Declined::OutOfOrder)),
                Err(rejected) => Err(rejected),
            };
            match answer {
                Ok(answer) => self.acks.push(channel, answer, shard.log.end(), cx.now),
                Err(rejected) => {
                    self.send_acks(copies, policy, cx);
                    if self.producers.remove(&channel).is_some() {
                        reject(channel, shard, rejected, cx);
                    }
                }
            }
        }
        self.send_acks(copies, policy, cx);
        job
    }

    fn send_acks(&mut self, copies: &Copies, policy: &Policy, cx: &mut Context<'_>) {
        while let Some((channel, answer)) = self.acks.pop(copies, policy, cx.now) {
            if let Some(producer) = self.producers.get_mut(&channel) {
                producer.unanswered -= 1;
                cx.send(channel, &answer);
            }
        }
    }

    /// Caches the bytes of a commit once they are durable, and returns how many they are.
    pub fn handle_committed(
        &mut self,
        shard: &mut Shard,
        done: Done,
        lane: &mut LaneWriter,
        now: Instant,
    ) -> Result<usize, WriteFailed> {
        let (bytes, end) = self.appender.committed(&mut shard.log, done)?;
        assert!(end.sequence >= shard.latest.sequence, "violated: {:?} reuses sequences", shard.key);
        shard.chunker.write(lane, shard.end(), &bytes, now);
        shard.latest = end;
        assert!(
            shard.end() == shard.log.end(),
            "violated: {:?} caches other bytes than it has synced",
            shard.key
        );
        Ok(bytes.len())
    }
}

fn reject(channel: ChannelId, shard: &Shard, rejected: Rejected, cx: &mut Context<'_>) -> Ended {
    let (why, text) = match rejected {
        Rejected::Busy => (Refusal::Unavailable, "the shard's disk is behind its producers".into()),
        Rejected::OutOfOrder | Rejected::StaleEpoch => (refusal_when_behind(shard), OUT_OF_ORDER.into()),
        Rejected::Disk(failed) if failed.is_fenced => (Refusal::Unavailable, failed.to_string()),
        Rejected::Disk(failed) => (Refusal::Failed, failed.to_string()),
    };
    cx.refuse(channel, why, &text)
}
