//! A consumer of one shard in one cluster. It reads from a node only after it has compared histories with it.

use super::{channel::Channel, history::Cursor, node::number, settings::Losses, world::World};
use anyhow::{Result, bail, ensure};
use std::sync::Arc;
use tailcast_engine::SharedCache;
use tailcast_proto::{
    History, Offset, ShardKey, StreamId,
    limits::CHUNK_BYTES,
    message::{Message, Refusal},
};
use tailcast_quic::{Endpoint, Remote};

pub struct Consumer {
    key: ShardKey,
    cluster: usize,
    cursor: Cursor,
    /// Of the nodes whose bytes are known to continue what it has read.
    aliases: Vec<StreamId>,
    /// A range read, and its end.
    fallback: Option<(Channel, Offset)>,
}

impl Consumer {
    pub fn new(key: ShardKey, cluster: usize) -> Self {
        Self { key, cluster, cursor: Cursor::default(), aliases: Vec::new(), fallback: None }
    }

    /// Says so unless it has read all of `wanted`.
    pub fn undelivered(&self, key: ShardKey, wanted: &History) -> Option<String> {
        let read = self.cursor.history().unwrap_or_default();
        let lacks = key == self.key && (read.end, read.held()) != (wanted.end, wanted.held());
        lacks.then(|| format!("the consumer of {key:?} in cluster {} stays at {:?}", self.cluster, read.end))
    }

    fn deliver(&mut self, bytes: &[u8], from: &'static str, world: &mut World) -> Result<()> {
        world.tally.count(from, bytes.len() as u64);
        let read = self.cursor.read(bytes, world.history(self.key));
        read.map_err(|error| {
            error.context(format!("with {from} of {:?} in cluster {}", self.key, self.cluster))
        })
    }

    /// Looks the stream up, and returns the shard's owner with its alias, if the cluster continues what was read.
    fn look_up(&mut self, world: &mut World) -> Result<Option<(Remote, StreamId)>> {
        let stream = number(self.key.stream);
        let Some(found) = world.any_node(self.cluster).and_then(|host| world.history_at(host, stream)) else {
            return Ok(None);
        };
        let Some(shard) = &found.shards[self.key.shard.index()] else { return Ok(None) };
        let aliases = Vec::from_iter(
            found.nodes.iter().map(|node| self.key.stream.alias(node.instance, found.incarnation)),
        );
        let owner = &found.nodes[shard.owner.node];
        let owner = (
            Remote { address: owner.loops[0], certificate: owner.certificate[..].into(), cluster: None },
            aliases[shard.owner.node],
        );
        if aliases == self.aliases {
            return Ok(Some(owner));
        }
        self.aliases.clear();
        self.cursor.drop_partial();
        match (self.cursor.history(), shard.history()) {
            (None, _) => self.cursor = Cursor::at(shard.start),
            (Some(ours), Some(theirs)) if ours.fork(&theirs).is_some() => {
                ensure!(
                    world.settings.losses != Losses::None,
                    "violated: a consumer has read bytes that are lost"
                );
                world.note(
                    "consumers that were told of a fork",
                    format_args!("a consumer in cluster {} meets a fork", self.cluster),
                );
                self.cursor = Cursor::at(shard.start);
            }
            (Some(ours), Some(theirs)) if theirs.end >= ours.end => {}
            // It waits, unless it is one of those that start over now and then.
            _ if world.rng.u8(..20) > 0 => return Ok(None),
            _ => self.cursor = Cursor::at(shard.start),
        }
        self.aliases = aliases;
        Ok(Some(owner))
    }

    fn caches(&self, world: &World) -> Vec<Arc<SharedCache>> {
        let processes =
            world.clusters[self.cluster].hosts.clone().filter_map(|host| world.nodes[host].process.as_ref());
        let caches = processes.map(|process| process.served[number(self.key.stream)].cache.clone());
        caches.filter(|cache| self.aliases.contains(&cache.alias)).collect()
    }

    /// One-sidedly, so from paused nodes too. Now and then it starts over, as a new consumer.
    pub fn read(&mut self, endpoint: &mut Endpoint, world: &mut World) -> Result<()> {
        if self.fallback.is_some() {
            return Ok(());
        }
        if world.is_stormy() && world.rng.u8(..60) == 0 {
            *self = Self::new(self.key, self.cluster);
        }
        let owner = self.look_up(world)?;
        let caches = self.caches(world);
        let heads = caches.iter().filter_map(|cache| cache.reader.head(self.key.shard));
        let end = heads.clone().map(|head| head.end()).max().unwrap_or_default();
        let start = heads.map(|head| head.start.offset).max().unwrap_or_default();
        while let at = self.cursor.offset()
            && (start..end).contains(&at)
        {
            let piece = &mut [0; CHUNK_BYTES][at.within_chunk()..];
            let len = piece.len().min(end.since(at));
            if !caches
                .iter()
                .any(|cache| cache.reader.read_chunk(self.key.shard, at, &mut piece[..len]).is_some())
            {
                break;
            }
            self.deliver(&piece[..len], "bytes read from caches", world)?;
        }
        if let Some((remote, stream)) = owner.filter(|_| self.cursor.offset() < end) {
            let key = ShardKey { stream, ..self.key };
            let request = Message::Read { key, from: self.cursor.offset(), to: end, is_copy: false };
            self.fallback = Some((Channel::open(endpoint, world, &remote, &request), end));
        }
        Ok(())
    }

    pub fn listen(&mut self, endpoint: &mut Endpoint, world: &mut World) -> Result<()> {
        while let Some((channel, end)) = &mut self.fallback {
            let at = self.cursor.offset();
            if at >= *end {
                endpoint.close(channel.id());
                self.fallback = None;
                break;
            }
            match channel.receive(endpoint, world.now) {
                Ok(None) => break,
                Ok(Some(Message::File(_) | Message::Mark(_))) => {}
                Ok(Some(Message::Data { offset, bytes })) if offset == at => {
                    self.deliver(&bytes, "bytes read by ranges", world)?
                }
                Ok(Some(Message::Gone(oldest)))
                    if world.settings.has_retention() && oldest.start.offset > at =>
                {
                    world.tally.count("consumers that fell behind retention", 1);
                    self.cursor = Cursor::at(oldest.start);
                    *end = Offset(0);
                }
                Ok(Some(other)) => bail!("violated: a consumer at {at:?} is sent {other:?}"),
                Err(Some((Refusal::Failed, text))) => {
                    bail!("violated: a consumer is refused for good: {text}")
                }
                Err(_) => self.fallback = None,
            }
        }
        Ok(())
    }
}
