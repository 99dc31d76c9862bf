//! Carries out the control plane's commands.

use crate::{
    Command, Delays, Ownership, Reply, Report, Sounding,
    stream::{Owned, Role, Stream},
    turn::Loop,
};
use tailcast_proto::{ShardKey, StreamId, Throttle};

impl Loop {
    /// Takes one command, so that its effects are complete before the next is answered.
    pub fn obey(&mut self) -> bool {
        let Some(command) = self.commands.pop() else { return false };
        match command {
            Command::Place(cluster) => {
                self.cluster = cluster;
                for key in self.streams.all_owned().map(|owned| owned.shard.key).collect::<Vec<_>>() {
                    self.respread(key);
                }
            }
            Command::Attach { name, cache, lane, policy } => {
                let id = cache.reader.layout().stream;
                let stream = Stream {
                    name,
                    tickets: self.tickets(id),
                    cache,
                    lane,
                    policy,
                    shards: Default::default(),
                    copy_delays: Delays::default(),
                };
                self.streams.all.insert(id, stream);
            }
            Command::Trust(credential) => {
                if let Err(error) = self.hub.trust(credential) {
                    tracing::error!("a loop cannot use the new credential, and keeps the old: {error}");
                }
            }
            Command::Detach { stream, reply } => self.detach(stream, reply),
            Command::Own(ownership) => self.own(*ownership),
            Command::Release(key) => self.release(key),
            Command::Upstream { stream, shards } => self.set_upstream(stream, &shards),
            Command::Policy { stream, policy } => {
                if let Some(stream) = self.streams.all.get_mut(&stream) {
                    stream.policy = policy;
                    for owned in stream.shards.values_mut() {
                        if let Role::Source(appender) = &mut owned.role {
                            appender.set_rollover(policy.rollover);
                        }
                    }
                }
            }
            Command::Probe { targets, reply } => reply(self.probe(&targets)),
            Command::Sound { targets, reply } => {
                targets.into_iter().for_each(|target| Sounding::send(&mut *self.port, target));
                reply(std::mem::take(&mut self.probes.sounding));
            }
            Command::Rates(rates) => {
                self.blocks.throttle = Throttle::new(rates.disk_read, self.now);
                self.repair.throttle = Throttle::new(rates.repair, self.now);
                self.history.set_rate(rates.catch_up, self.now);
            }
            Command::Repair => self.plan_repair(),
            Command::Flush(reply) => reply(()),
            Command::Report(reply) => reply(self.report()),
            Command::Stop => {
                self.hub.close_all(self.now);
                self.is_stopped = true;
            }
        }
        true
    }

    fn own(&mut self, ownership: Ownership) {
        let key = ownership.key;
        self.release(key);
        let Some(Stream { lane: Some(lane), shards, .. }) = self.streams.all.get_mut(&key.stream) else {
            return;
        };
        shards.insert(key.shard, Owned::new(ownership, lane, &self.cluster, self.now));
        self.streams.mark_due(key);
    }

    /// Stops writing a shard. Its producers and readers look for the new owner.
    pub fn release(&mut self, key: ShardKey) {
        if let Some(owned) =
            self.streams.all.get_mut(&key.stream).and_then(|stream| stream.shards.remove(&key.shard))
        {
            self.give_up_lease(&owned);
            self.end_channels(|purpose| purpose.owned_shard() == Some(key));
        }
    }

    fn detach(&mut self, id: StreamId, reply: Reply<()>) {
        self.end_channels(|purpose| purpose.stream() == Some(id));
        if let Some(lane) = self.streams.all.remove(&id).and_then(|stream| stream.lane) {
            self.counters.chunks_evicted += lane.usage().evicted;
            self.counters.chunks_expired += lane.usage().expired;
        }
        match self.appending.get_mut(&id) {
            Some((_, waiting)) => *waiting = Some(reply),
            None => reply(()),
        }
    }

    fn report(&self) -> Report {
        let (port, mut counters, mut cached_chunks) = (self.port.counters(), self.counters, 0);
        counters.datagrams_received = port.received;
        counters.datagrams_sent = port.sent;
        counters.datagram_bytes_sent = port.sent_bytes;
        counters.datagrams_dropped = port.dropped;
        counters.malformed += port.malformed + self.hub.strays;
        for usage in self.streams.all.values().filter_map(|stream| Some(stream.lane.as_ref()?.usage())) {
            counters.chunks_evicted += usage.evicted;
            counters.chunks_expired += usage.expired;
            cached_chunks += usage.chunks;
        }
        Report {
            counters,
            commit_micros: self.commit_micros.clone(),
            commit_delays: self.commit_delays,
            cache_write_delays: self.cache_write_delays,
            copy_delays: self.streams.all.iter().map(|(id, stream)| (*id, stream.copy_delays)).collect(),
            busy: self.busy,
            uses_io_uring: self.disk.doorbell().is_some(),
            is_repairing: self.repair.is_running(),
            connections: self.hub.connections(),
            cached_chunks,
            shards: self.streams.all_owned().map(|owned| owned.report(self.now)).collect(),
        }
    }
}
