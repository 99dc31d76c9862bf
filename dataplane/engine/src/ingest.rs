//! Producers' channels: appends in, acknowledgements out.

use crate::{channels::Purpose, stream::Role, turn::Loop};
use tailcast_proto::{
    ProducerId, ShardKey,
    limits::MAX_APPENDS_IN_FLIGHT,
    message::{Message, Refusal},
};
use tailcast_quic::ChannelId;
use tailcast_store::{Job, Rejected};

const OUT_OF_ORDER: &str =
    "the shard lacks earlier records of this producer; its files were cut or restored, so check them";

pub(crate) struct Session {
    pub key: ShardKey,
    producer: ProducerId,
    unanswered: usize,
}

impl Loop {
    pub fn begin_session(&mut self, channel: ChannelId, key: ShardKey, producer: ProducerId) {
        if self.streams.owned(key).is_some_and(|(owned, _)| matches!(owned.role, Role::Copy(_))) {
            return self.refuse(
                channel,
                Refusal::Failed,
                "this cluster holds a copy; produce to the stream's source",
            );
        }
        self.channels.insert(channel, Purpose::Produce(Session { key, producer, unanswered: 0 }));
        self.take_appends(channel);
    }

    pub fn take_appends(&mut self, channel: ChannelId) {
        // A producer that does not read its acknowledgements is not read either.
        while !self.hub.is_blocked(channel)
            && let Some(message) = self.next_message(channel)
        {
            let Some(Purpose::Produce(session)) = self.channels.get_mut(&channel) else { return };
            let key = session.key;
            let Some((owned, _)) = self.streams.owned(key) else { return };
            let Role::Source(appender) = &mut owned.role else { return };
            match message {
                Message::Append(append) if session.unanswered < MAX_APPENDS_IN_FLIGHT => {
                    session.unanswered += 1;
                    self.counters.appends += 1;
                    if let Err(rejected) = appender.push(&owned.shard.log, channel, session.producer, append)
                    {
                        return self.reject(channel, key, rejected);
                    }
                    self.streams.mark_due(key);
                }
                Message::Goodbye => {
                    appender.forget(session.producer);
                    return self.end(channel);
                }
                _ => return self.refuse_malformed(channel),
            }
        }
    }

    /// Starts a source shard's next commit, and answers the appends that are settled.
    pub fn commit(&mut self, key: ShardKey) -> Option<Job> {
        let time = self.time();
        let (owned, _) = self.streams.owned(key)?;
        let Role::Source(appender) = &mut owned.role else { return None };
        let job = appender.commit(&mut owned.shard.log, time);
        for (channel, answer) in std::iter::from_fn(|| appender.next_answer()).collect::<Vec<_>>() {
            let Some(Purpose::Produce(session)) = self.channels.get_mut(&channel) else { continue };
            session.unanswered -= 1;
            match answer {
                Ok(runs) => self.hub.write(channel, Message::Ack(runs).encode()),
                Err(rejected) => self.reject(channel, key, rejected),
            }
        }
        job
    }

    fn reject(&mut self, channel: ChannelId, key: ShardKey, rejected: Rejected) {
        let (why, text) = match rejected {
            Rejected::Busy => (Refusal::Unavailable, "the shard's disk is behind its producers".into()),
            Rejected::OutOfOrder => (self.refusal_when_behind(key), OUT_OF_ORDER.into()),
            Rejected::Disk(failed) if failed.is_fenced => (Refusal::Unavailable, failed.to_string()),
            Rejected::Disk(failed) => (Refusal::Failed, failed.to_string()),
        };
        self.refuse(channel, why, &text);
    }

    /// For a peer that knows of bytes that the source lacks. Under a lease another node may have taken over and
    /// stored them, so the peer should ask again.
    pub fn refusal_when_behind(&mut self, key: ShardKey) -> Refusal {
        let is_leased = self.streams.owned(key).is_some_and(|(owned, _)| owned.shard.log.lease().is_some());
        if is_leased { Refusal::Unavailable } else { Refusal::Failed }
    }
}
