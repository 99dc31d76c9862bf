//! Keeps a copied shard's channels to its upstream open, and feeds its writer from them.

use crate::{
    channels::Purpose,
    stream::{Owned, Role},
    turn::Loop,
};
use std::time::{Duration, Instant};
use tailcast_cache::CacheReader;
use tailcast_copy::{Action, Operation, Shard, Writer};
use tailcast_proto::{ShardKey, StreamId, message::Message};
use tailcast_quic::{ChannelId, Closed, Remote};
use tailcast_store::Job;

const RETRY: Duration = Duration::from_millis(200);
/// Bytes that one shard takes from a channel in one turn.
const TURN_BYTES: usize = 1 << 20;

pub(crate) struct Hop {
    pub writer: Writer,
    pub problem: Option<String>,
    /// An append failed, so the bytes on the fetch channel are no longer the next.
    pub must_refetch: bool,
    upstream: Option<Remote>,
    follow: Option<ChannelId>,
    fetch: Option<ChannelId>,
    retry_at: Instant,
}

impl Hop {
    pub fn new(shard: &Shard, cache: &CacheReader, now: Instant) -> Self {
        Self {
            writer: Writer::new(shard, cache, now),
            problem: Some("the upstream cluster has not answered yet".into()),
            must_refetch: false,
            upstream: None,
            follow: None,
            fetch: None,
            retry_at: now,
        }
    }

    /// Whether time alone can give it something to do.
    pub fn needs_tick(&self, shard: &Shard) -> bool {
        self.follow.is_none() || shard.log.end() < shard.end()
    }

    fn channel(&mut self, operation: Operation) -> &mut Option<ChannelId> {
        match operation {
            Operation::Cache => &mut self.follow,
            Operation::Durable => &mut self.fetch,
        }
    }
}

impl Loop {
    fn hop(&mut self, key: ShardKey) -> Option<&mut Hop> {
        match &mut self.streams.owned(key)?.0.role {
            Role::Copy(hop) => Some(hop),
            Role::Source(_) => None,
        }
    }

    pub fn set_upstream(&mut self, stream: StreamId, remotes: &[Remote]) {
        for (shard, remote) in (0..).map(tailcast_proto::ShardId).zip(remotes) {
            let key = ShardKey { stream, shard };
            if self.hop(key).is_some_and(|hop| hop.upstream.replace(remote.clone()).as_ref() != Some(remote))
            {
                self.hang_up(key, Operation::Cache);
                self.hang_up(key, Operation::Durable);
                self.streams.mark_due(key);
            }
        }
    }

    /// Runs both operations of a copied shard, and returns its next append.
    pub fn copy(&mut self, key: ShardKey) -> Option<Job> {
        if std::mem::take(&mut self.hop(key)?.must_refetch) {
            self.hang_up(key, Operation::Durable);
        }
        self.take_messages(key, Operation::Durable);
        self.take_messages(key, Operation::Cache);
        let (Owned { shard, role: Role::Copy(hop), .. }, lane) = self.streams.owned(key)? else {
            return None;
        };
        let (follow, action) = (hop.writer.follow(shard), hop.writer.poll(shard, lane.reader(), self.now));
        self.call(key, Operation::Cache, &follow);
        match action? {
            Action::Fetch(request) => self.call(key, Operation::Durable, &request),
            Action::Append(job) => {
                // The append has made room for messages that were left unread.
                self.streams.mark_due(key);
                return Some(job);
            }
        }
        None
    }

    /// Opens the operation's channel unless it is open, or failed a moment ago.
    fn call(&mut self, key: ShardKey, operation: Operation, request: &Message) {
        let Some((Owned { role: Role::Copy(hop), .. }, _)) = self.streams.owned(key) else { return };
        if hop.channel(operation).is_none()
            && let Some(upstream) = hop.upstream.as_ref().filter(|_| self.now >= hop.retry_at)
        {
            let channel = self.hub.open(self.now, upstream, request);
            *hop.channel(operation) = Some(channel);
            self.channels.insert(channel, Purpose::Outgoing(key));
        }
    }

    fn hang_up(&mut self, key: ShardKey, operation: Operation) {
        if let Some(channel) = self.hop(key).and_then(|hop| hop.channel(operation).take()) {
            self.end(channel);
        }
    }

    fn take_messages(&mut self, key: ShardKey, operation: Operation) {
        let Some((Owned { shard, role: Role::Copy(hop), .. }, lane)) = self.streams.owned(key) else {
            return;
        };
        let Some(channel) = *hop.channel(operation) else { return };
        let (counter, mut taken) = match operation {
            Operation::Cache => (&mut self.counters.copy_cache_bytes, 0),
            Operation::Durable => (&mut self.counters.copy_fetched_bytes, 0),
        };
        let problem = loop {
            if taken >= TURN_BYTES {
                return self.streams.mark_due(key);
            }
            if !hop.writer.wants(operation, shard, self.now) {
                return;
            }
            let received = match self.hub.read(channel) {
                Ok(None) => return,
                Ok(Some(Message::Refused { text, .. })) => {
                    break format!("the upstream cluster refused: {text}");
                }
                Ok(Some(message)) => hop.writer.receive(message, shard, lane, self.now).ok(),
                Err(Closed::Finished) if operation == Operation::Durable => {
                    return self.hang_up(key, operation);
                }
                Err(Closed::Lost(why)) => break format!("the link to the upstream cluster is down: {why}"),
                Err(Closed::Finished | Closed::Malformed) => None,
            };
            let Some(bytes) = received else {
                self.counters.malformed += 1;
                break "the upstream cluster sent something unexpected".into();
            };
            (taken, *counter, hop.problem) = (taken + bytes, *counter + bytes as u64, None);
        };
        (hop.problem, hop.retry_at) = (Some(problem), self.now + RETRY);
        self.hang_up(key, operation);
    }
}
