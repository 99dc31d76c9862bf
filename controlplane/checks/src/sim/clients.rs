//! A cluster's producers and consumers, on one host. They never give up.

use super::{
    history::value,
    network::Wire,
    node::{self, number},
    world::World,
};
use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use std::{collections::VecDeque, ops::Range, time::Duration};
use tailcast_net::Port;
use tailcast_proto::{
    Offset, ProducerId, ShardKey,
    frame::Body,
    limits::CHUNK_BYTES,
    message::{Append, Message, Refusal},
};
use tailcast_quic::{ChannelId, Hub};

const PRODUCERS_PER_SHARD: usize = 2;
const APPENDS_IN_FLIGHT: usize = 4;
/// A channel that is silent for this long is given up.
const PATIENCE: Duration = Duration::from_secs(3);

struct Line {
    channel: ChannelId,
    heard_at: Duration,
}

struct Producer {
    key: ShardKey,
    id: u64,
    /// The numbers of the records of each append that has not been acknowledged.
    in_flight: VecDeque<Range<u64>>,
    next: u64,
    line: Option<Line>,
}

struct Consumer {
    key: ShardKey,
    at: Offset,
    /// A range read, and its end.
    fallback: Option<(Line, Offset)>,
}

pub struct Clients {
    cluster: usize,
    wire: Wire,
    hub: Hub,
    producers: Vec<Producer>,
    consumers: Vec<Consumer>,
}

impl Clients {
    pub fn new(cluster: usize, wire: Wire, keys: &[ShardKey], rng: &mut Rng) -> Result<Self> {
        let own = keys
            .iter()
            .filter(|key| number(key.stream) == cluster)
            .flat_map(|key| [*key; PRODUCERS_PER_SHARD]);
        let producers = own
            .map(|key| Producer { key, id: rng.u64(..), in_flight: VecDeque::new(), next: 0, line: None })
            .collect();
        let consumers = keys.iter().map(|&key| Consumer { key, at: Offset(0), fallback: None }).collect();
        Ok(Self {
            cluster,
            hub: Hub::seeded(None, wire.max_datagram(), Some(node::seed(rng)))?,
            wire,
            producers,
            consumers,
        })
    }

    /// Takes what has arrived, and starts new work if `is_round`. Returns when it must next run.
    pub fn turn(&mut self, world: &mut World, is_round: bool) -> Result<Option<std::time::Instant>> {
        let now = world.instant();
        self.wire.receive(now, &mut |route, bytes| self.hub.handle_datagram(now, route.remote, bytes));
        self.hub.advance(now);
        while self.hub.next_event().is_some() {}
        for producer in &mut self.producers {
            producer.listen(&mut self.hub, world)?;
            if is_round {
                producer.send(&mut self.hub, world, self.cluster);
            }
        }
        for consumer in &mut self.consumers {
            consumer.listen(&mut self.hub, world)?;
            if is_round && consumer.fallback.is_none() {
                consumer.read(&mut self.hub, world, self.cluster)?;
            }
        }
        Ok(if self.hub.transmit(now, &mut self.wire) { Some(now) } else { self.hub.deadline() })
    }

    /// What its producers still wait for.
    pub fn unacknowledged(&self) -> Option<String> {
        let producer = self.producers.iter().find(|producer| !producer.in_flight.is_empty())?;
        Some(format!("records {:?} of {:?} are not acknowledged", producer.in_flight[0], producer.key))
    }

    /// What its consumers still wait for.
    pub fn undelivered(&self, world: &World) -> Option<String> {
        let Consumer { key, at, .. } = self
            .consumers
            .iter()
            .find(|consumer| consumer.at.0 < world.histories[&consumer.key].seen.len() as u64)?;
        Some(format!("the consumer of {key:?} in cluster {} stays at {at:?}", self.cluster))
    }
}

impl Line {
    /// The next answer, or an error once the channel has been closed.
    fn hear(&mut self, hub: &mut Hub, now: Duration) -> Result<Option<Message>, Option<(Refusal, String)>> {
        let refusal = match hub.read(self.channel) {
            Ok(Some(Message::Refused { why, text })) => Some((why, text)),
            Ok(Some(message)) => {
                self.heard_at = now;
                return Ok(Some(message));
            }
            Ok(None) if now - self.heard_at < PATIENCE => return Ok(None),
            _ => None,
        };
        hub.close(self.channel);
        Err(refusal)
    }
}

impl Producer {
    fn message(&self, numbers: &Range<u64>) -> Message {
        let mut records = Vec::new();
        numbers.clone().for_each(|number| Body::value(&value(self.id, number)).put(&mut records));
        Message::Append(Append {
            first: numbers.start,
            settled: self.in_flight[0].start,
            records: records.into(),
        })
    }

    fn send(&mut self, hub: &mut Hub, world: &mut World, cluster: usize) {
        let mut unsent = self.in_flight.len();
        if world.is_stormy() && self.in_flight.len() < APPENDS_IN_FLIGHT && world.rng.bool() {
            let first = self.next;
            self.next += world.rng.u64(1..=3);
            self.in_flight.push_back(first..self.next);
        }
        if self.line.is_none()
            && !self.in_flight.is_empty()
            && let Some(remote) = world.look_up(cluster, self.key)
        {
            let hello = Message::Produce { key: self.key, producer: ProducerId(self.id.into()) };
            (self.line, unsent) =
                (Some(Line { channel: hub.open(world.instant(), &remote, &hello), heard_at: world.now }), 0);
        }
        if let Some(line) = &self.line {
            self.in_flight
                .range(unsent..)
                .for_each(|numbers| hub.write(line.channel, self.message(numbers).encode()));
        }
    }

    fn listen(&mut self, hub: &mut Hub, world: &mut World) -> Result<()> {
        while let Some(line) = &mut self.line {
            match line.hear(hub, world.now) {
                Ok(None) => break,
                Ok(Some(Message::Ack(runs))) if !self.in_flight.is_empty() => {
                    let numbers = self.in_flight.pop_front().unwrap_or_default();
                    let sequences = runs.iter().flat_map(|run| run.sequence.0..run.sequence.0 + run.count);
                    ensure!(
                        sequences.clone().count() == numbers.clone().count(),
                        "violated: {runs:?} answers {numbers:?}"
                    );
                    for (sequence, number) in sequences.zip(numbers) {
                        world.history(self.key).acknowledge(sequence, self.id, number)?;
                        world.tally.count("records acknowledged", 1);
                    }
                }
                Ok(Some(other)) => bail!("violated: a producer is sent {other:?}"),
                Err(Some((Refusal::Failed, text))) if !text.contains("cannot write") => {
                    bail!("violated: a producer is refused for good: {text}")
                }
                Err(_) => self.line = None,
            }
        }
        Ok(())
    }
}

impl Consumer {
    fn deliver(&mut self, bytes: &[u8], from: &'static str, world: &mut World) -> Result<()> {
        world.history(self.key).see(self.at.0 as usize, bytes)?;
        world.tally.count(from, bytes.len() as u64);
        self.at = self.at + bytes.len();
        Ok(())
    }

    /// One-sidedly, so from paused nodes too. Now and then it starts over, as a new consumer.
    fn read(&mut self, hub: &mut Hub, world: &mut World, cluster: usize) -> Result<()> {
        if world.is_stormy() && world.rng.u8(..60) == 0 {
            self.at = Offset(0);
        }
        let processes =
            world.clusters[cluster].hosts.clone().filter_map(|host| world.nodes[host].process.as_ref());
        let caches: Vec<_> =
            processes.map(|process| process.served[number(self.key.stream)].cache.clone()).collect();
        let heads = caches.iter().filter_map(|cache| cache.reader.head(self.key.shard));
        let end = heads.map(|head| head.end()).max().unwrap_or_default();
        while self.at < end {
            let piece = &mut [0; CHUNK_BYTES][self.at.within_chunk()..];
            let len = piece.len().min(end.since(self.at));
            if !caches
                .iter()
                .any(|cache| cache.reader.read_chunk(self.key.shard, self.at, &mut piece[..len]).is_some())
            {
                break;
            }
            self.deliver(&piece[..len], "bytes read from caches", world)?;
        }
        if self.at < end
            && let Some(remote) = world.look_up(cluster, self.key)
        {
            let request = Message::Read { key: self.key, from: self.at, to: end, is_copy: false };
            self.fallback = Some((
                Line { channel: hub.open(world.instant(), &remote, &request), heard_at: world.now },
                end,
            ));
        }
        Ok(())
    }

    fn listen(&mut self, hub: &mut Hub, world: &mut World) -> Result<()> {
        while let Some((line, end)) = &mut self.fallback {
            if self.at >= *end {
                hub.close(line.channel);
                self.fallback = None;
                break;
            }
            match line.hear(hub, world.now) {
                Ok(None) => break,
                Ok(Some(Message::File(_) | Message::Mark(_))) => {}
                Ok(Some(Message::Data { offset, bytes })) if offset == self.at => {
                    self.deliver(&bytes, "bytes read by ranges", world)?
                }
                Ok(Some(other)) => bail!("violated: a consumer at {:?} is sent {other:?}", self.at),
                Err(Some((Refusal::Failed, text))) => {
                    bail!("violated: a consumer is refused for good: {text}")
                }
                Err(_) => self.fallback = None,
            }
        }
        Ok(())
    }
}
