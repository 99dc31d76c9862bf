//! A cluster's producers and consumers, on one host.

use super::{
    consumer::Consumer,
    network::Wire,
    node::{self, number},
    producer::Producer,
    world::World,
};
use anyhow::Result;
use fastrand::Rng;
use tailcast_net::Port;
use tailcast_proto::{History, ShardKey};
use tailcast_quic::Endpoint;

const PRODUCERS_PER_SHARD: usize = 2;

pub struct Clients {
    wire: Wire,
    endpoint: Endpoint,
    producers: Vec<Producer>,
    consumers: Vec<Consumer>,
}

impl Clients {
    pub fn new(cluster: usize, wire: Wire, keys: &[ShardKey], rng: &mut Rng) -> Result<Self> {
        let own = keys
            .iter()
            .filter(|key| number(key.stream) == cluster)
            .flat_map(|key| [*key; PRODUCERS_PER_SHARD]);
        Ok(Self {
            producers: own.map(|key| Producer::new(key, rng.u64(..))).collect(),
            consumers: keys.iter().map(|&key| Consumer::new(key, cluster)).collect(),
            endpoint: Endpoint::seeded(None, wire.max_datagram(), Some(node::seed(rng)))?,
            wire,
        })
    }

    /// Takes what has arrived, and starts new work if `is_round`. Returns when it must next run.
    pub fn turn(&mut self, world: &mut World, is_round: bool) -> Result<Option<std::time::Instant>> {
        let now = world.instant();
        self.wire.receive(now, &mut |route, bytes| self.endpoint.handle_datagram(now, route.remote, bytes));
        self.endpoint.advance(now);
        while self.endpoint.next_event().is_some() {}
        for producer in &mut self.producers {
            producer.listen(&mut self.endpoint, world)?;
            if is_round {
                producer.send(&mut self.endpoint, world);
            }
        }
        for consumer in &mut self.consumers {
            consumer.listen(&mut self.endpoint, world)?;
            if is_round {
                consumer.read(&mut self.endpoint, world)?;
            }
        }
        Ok(if self.endpoint.transmit(now, &mut self.wire) { Some(now) } else { self.endpoint.deadline() })
    }

    /// What its producers still wait for.
    pub fn unacknowledged(&self) -> Option<String> {
        self.producers.iter().find_map(Producer::unacknowledged)
    }

    /// What its consumers still lack of a shard's history.
    pub fn undelivered(&self, key: ShardKey, wanted: &History) -> Option<String> {
        self.consumers.iter().find_map(|consumer| consumer.undelivered(key, wanted))
    }
}
