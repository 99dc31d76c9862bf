//! A producer of one shard. It follows the stream's source, and never gives up.

use super::{
    channel::Channel,
    history::{History, value},
    node::number,
    settings::Losses,
    world::World,
};
use anyhow::{Result, bail, ensure};
use std::{collections::VecDeque, ops::Range};
use tailcast_proto::{
    ProducerId, ShardKey,
    attributes::Attributes,
    frame::Body,
    message::{Append, Message, Refusal},
};
use tailcast_quic::{Endpoint, Remote};

const APPENDS_IN_FLIGHT: usize = 4;

pub struct Producer {
    key: ShardKey,
    id: u64,
    /// The numbers of the records of each append that has not been acknowledged.
    in_flight: VecDeque<Range<u64>>,
    next: u64,
    channel: Option<Channel>,
}

impl Producer {
    pub fn new(key: ShardKey, id: u64) -> Self {
        Self { key, id, in_flight: VecDeque::new(), next: 0, channel: None }
    }

    pub fn unacknowledged(&self) -> Option<String> {
        Some(format!("records {:?} of {:?} are not acknowledged", self.in_flight.front()?, self.key))
    }

    fn message(&self, numbers: &Range<u64>, history: &History) -> Message {
        let mut records = Vec::new();
        for number in numbers.clone() {
            let attributes = history.attributes(self.id, number);
            Body { attributes: Attributes::new(&attributes), ..Body::value(&value(self.id, number)) }
                .put(&mut records);
        }
        Message::Append(Append {
            first: numbers.start,
            acked: self.in_flight[0].start,
            records: records.into(),
        })
    }

    /// It believes any cluster as to which is the source.
    fn look_up(&self, world: &mut World) -> Option<Remote> {
        let any = &world.clusters[world.rng.usize(..world.clusters.len())];
        let source = world.trees.number(&any.catalog[number(self.key.stream)].source);
        world.look_up(source, self.key)
    }

    pub fn send(&mut self, endpoint: &mut Endpoint, world: &mut World) {
        let mut unsent = self.in_flight.len();
        let is_wanted = world.is_stormy() || world.now < world.appends_until;
        if is_wanted && self.in_flight.len() < APPENDS_IN_FLIGHT && world.rng.bool() {
            let first = self.next;
            self.next += world.rng.u64(1..=3);
            self.in_flight.push_back(first..self.next);
        }
        if self.channel.is_none()
            && !self.in_flight.is_empty()
            && let Some(remote) = self.look_up(world)
        {
            let hello = Message::Produce { key: self.key, producer: ProducerId(self.id.into()) };
            self.channel = Some(Channel::open(endpoint, world, &remote, &hello));
            unsent = 0;
        }
        if let Some(channel) = &self.channel {
            self.in_flight.range(unsent..).for_each(|numbers| {
                endpoint.write(channel.id(), self.message(numbers, world.history(self.key)).encode())
            });
        }
    }

    pub fn listen(&mut self, endpoint: &mut Endpoint, world: &mut World) -> Result<()> {
        while let Some(channel) = &mut self.channel {
            match channel.receive(endpoint, world.now) {
                Ok(None) => break,
                Ok(Some(Message::Ack(runs))) if !self.in_flight.is_empty() => {
                    let numbers = self.in_flight.pop_front().unwrap_or_default();
                    let sequences = runs.iter().flat_map(|run| run.sequence.0..run.sequence.0 + run.count);
                    ensure!(
                        sequences.clone().count() == numbers.clone().count(),
                        "violated: {runs:?} answers {numbers:?}"
                    );
                    for (sequence, number) in sequences.zip(numbers) {
                        world.history(self.key).acknowledge(sequence, self.id, number);
                        world.tally.count("records acknowledged", 1);
                        let attributes = world.history(self.key).attributes(self.id, number);
                        world.tally.count("records with attributes", u64::from(!attributes.is_empty()));
                    }
                }
                Ok(Some(other)) => bail!("violated: a producer is sent {other:?}"),
                Err(Some((_, text)))
                    if world.settings.losses == Losses::Any && text.contains("lacks earlier") =>
                {
                    world.note(
                        "producers that were told of a loss",
                        format_args!("a producer is refused: {text}"),
                    );
                    *self = Self::new(self.key, world.rng.u64(..));
                }
                Err(Some((Refusal::Failed, text))) if !text.contains("cannot write") => {
                    bail!("violated: a producer is refused for good: {text}")
                }
                Err(_) => self.channel = None,
            }
        }
        Ok(())
    }
}
