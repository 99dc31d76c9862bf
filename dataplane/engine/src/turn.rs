//! One turn of a loop: receive a burst, do the work, send a burst.

use crate::{
    Command, Counters, Reply, Report, Setup,
    channels::Purpose,
    rma::Rma,
    stream::{Owned, Role, Stream, Streams},
};
use crossbeam_queue::ArrayQueue;
use hdrhistogram::Histogram;
use rustc_hash::FxHashMap;
use std::{
    collections::VecDeque,
    io,
    sync::{Arc, atomic::Ordering},
    task::Waker,
    time::{Duration, Instant},
};
use tailcast_cache::Bell;
use tailcast_net::Port;
use tailcast_proto::{ShardKey, StreamId, datagram};
use tailcast_quic::{ChannelId, Hub};
use tailcast_store::{Disk, Done};

/// The period of expiry and of retries.
const TICK: Duration = Duration::from_millis(200);

/// Whose disk job it is.
pub(crate) enum Tag {
    Append(ShardKey),
    Read(ChannelId),
}

pub(crate) struct Turn {
    pub did_work: bool,
    /// The port or the disk has refused something that we still hold.
    pub is_blocked: bool,
}

pub(crate) struct Loop {
    pub port: Box<dyn Port>,
    pub disk: Disk<Tag>,
    pub hub: Hub,
    pub streams: Streams,
    pub channels: FxHashMap<ChannelId, Purpose>,
    /// Readers that may have something to send.
    pub runnable: VecDeque<ChannelId>,
    pub counters: Counters,
    pub now: Instant,
    pub is_stopped: bool,
    rma: Rma,
    commands: Arc<ArrayQueue<Command>>,
    /// By loop. Ours does nothing.
    wakers: Vec<Waker>,
    /// Detached streams, with the number of their appends that are still running.
    leaving: FxHashMap<StreamId, (usize, Reply<()>)>,
    commit_micros: Histogram<u64>,
    next_tick: Instant,
}

impl Loop {
    pub fn new(setup: Setup, commands: Arc<ArrayQueue<Command>>) -> io::Result<Self> {
        let now = Instant::now();
        let mut wakers: Vec<Waker> = setup.sleepers.into_iter().map(Waker::from).collect();
        let own_waker = std::mem::replace(&mut wakers[setup.index], Waker::noop().clone());
        Ok(Self {
            disk: Disk::new(setup.try_io_uring, own_waker),
            hub: Hub::new(Some(&setup.identity), setup.port.max_datagram())?,
            port: setup.port,
            streams: Streams::default(),
            channels: FxHashMap::default(),
            runnable: VecDeque::new(),
            counters: Counters::default(),
            now,
            is_stopped: false,
            rma: Rma::new(setup.index),
            commands,
            wakers,
            leaving: FxHashMap::default(),
            commit_micros: Histogram::new_with_max(3_600_000_000, 2).map_err(io::Error::other)?,
            next_tick: now,
        })
    }

    /// Writes and copies go before one-sided reads, and reads get a fixed share, so a read storm delays nothing else.
    pub fn turn(&mut self, now: Instant) -> Turn {
        self.now = now;
        let mut did_work = self.receive() | self.obey() | self.finish_disk_jobs();
        if now >= self.next_tick {
            self.tick();
        }
        self.hub.advance(now);
        did_work |= self.serve_channels() | self.write_shards() | self.run_readers();
        let disk_took_all = self.disk.submit();
        let has_more = self.hub.transmit(now, &mut *self.port);
        did_work |= self.rma.serve(now, &self.streams, &mut *self.port, &mut self.counters);
        let port_took_all = self.port.flush();
        Turn {
            did_work: did_work || (has_more && port_took_all),
            is_blocked: !(disk_took_all && port_took_all),
        }
    }

    /// When the next turn must run if nothing arrives.
    pub fn deadline(&self) -> Instant {
        [self.hub.deadline(), self.rma.deadline()].into_iter().flatten().fold(self.next_tick, Instant::min)
    }

    fn receive(&mut self) -> bool {
        self.port.receive(self.now, &mut |route, bytes| {
            if datagram::is_rma(bytes) {
                self.rma.accept(route, bytes, &mut self.counters);
            } else {
                self.hub.handle_datagram(self.now, route.remote, bytes);
            }
        })
    }

    fn obey(&mut self) -> bool {
        let Some(command) = self.commands.pop() else { return false };
        match command {
            Command::Attach { cache, lane, reply } => {
                self.streams.all.insert(cache.reader.layout().stream, Stream::new(cache, lane, self.now));
                reply(());
            }
            Command::Detach { stream, reply } => self.detach(stream, reply),
            Command::Upstream { stream, shards } => self.set_upstream(stream, &shards),
            Command::Rollover { stream, rollover } => {
                for owned in self
                    .streams
                    .all
                    .get_mut(&stream)
                    .into_iter()
                    .flat_map(|stream| stream.shards.values_mut())
                {
                    if let Role::Source(appender) = &mut owned.role {
                        appender.set_rollover(rollover);
                    }
                }
            }
            Command::Report(reply) => reply(self.report()),
            Command::Stop => {
                self.hub.close_all(self.now);
                self.is_stopped = true;
            }
        }
        true
    }

    fn detach(&mut self, id: StreamId, reply: Reply<()>) {
        self.end_channels_of(id);
        let Some(stream) = self.streams.all.remove(&id) else { return reply(()) };
        let usage = stream.lane.as_ref().map(|lane| lane.usage()).unwrap_or_default();
        self.counters.chunks_evicted += usage.evicted;
        self.counters.chunks_expired += usage.expired;
        match stream.shards.values().filter(|owned| owned.shard.log.is_writing()).count() {
            0 => reply(()),
            running => drop(self.leaving.insert(id, (running, reply))),
        }
    }

    fn finish_disk_jobs(&mut self) -> bool {
        let mut any = false;
        while let Some((tag, done)) = self.disk.pop() {
            any = true;
            match tag {
                Tag::Append(key) => self.appended(key, done),
                Tag::Read(channel) => self.range_read(channel, done),
            }
        }
        any
    }

    fn appended(&mut self, key: ShardKey, done: Done) {
        let Some((owned, lane)) = self.streams.owned(key) else {
            return self.appended_after_detach(key.stream);
        };
        let Owned { shard, role, .. } = owned;
        let result = match role {
            Role::Source(appender) => appender.committed(&mut shard.log, done).map(|(bytes, end)| {
                shard.shadow.write(lane, shard.cache_len(), &bytes, self.now);
                shard.latest = end;
                bytes.len()
            }),
            Role::Copy(hop) => {
                hop.writer.appended(shard, done, self.now).inspect_err(|_| hop.must_refetch = true)
            }
        };
        let problem = result.as_ref().err().map(ToString::to_string);
        if let (Some(problem), None) = (&problem, &owned.disk_problem) {
            tracing::error!("{problem}");
        }
        owned.disk_problem = problem;
        self.commit_micros.saturating_record((self.now - owned.commit_began).as_micros() as u64);
        self.counters.commits += u64::from(result.is_ok());
        self.counters.disk_errors += u64::from(result.is_err());
        self.counters.durable_bytes += result.unwrap_or(0) as u64;
        self.streams.mark_due(key);
    }

    fn appended_after_detach(&mut self, stream: StreamId) {
        match self.leaving.remove(&stream) {
            Some((1, reply)) => reply(()),
            Some((running, reply)) => drop(self.leaving.insert(stream, (running - 1, reply))),
            None => {}
        }
    }

    fn tick(&mut self) {
        self.next_tick = self.now + TICK;
        let mut copies = Vec::new();
        for stream in self.streams.all.values_mut() {
            stream.expire(self.now);
            let stuck =
                |owned: &&Owned| matches!(&owned.role, Role::Copy(hop) if hop.needs_tick(&owned.shard));
            copies.extend(stream.shards.values().filter(stuck).map(|owned| owned.shard.key));
        }
        copies.into_iter().for_each(|key| self.streams.mark_due(key));
    }

    /// Starts the next append of every shard that is due, and publishes how far each has come.
    fn write_shards(&mut self) -> bool {
        let mut due = std::mem::take(&mut self.streams.due);
        due.sort_unstable();
        for keys in due.chunk_by(|a, b| a.stream == b.stream) {
            let grown = keys.iter().filter(|key| self.write_shard(**key)).count();
            if grown > 0 {
                self.wake_watchers(keys[0].stream);
            }
        }
        !due.is_empty()
    }

    /// Returns whether the shard grew.
    fn write_shard(&mut self, key: ShardKey) -> bool {
        let Some((owned, _)) = self.streams.owned(key) else { return false };
        owned.is_due = false;
        let job = if matches!(owned.role, Role::Source(_)) { self.commit(key) } else { self.copy(key) };
        let Some(Stream { cache, lane: Some(lane), shards }) = self.streams.all.get_mut(&key.stream) else {
            return false;
        };
        let Some(owned) = shards.get_mut(&key.shard) else { return false };
        if let Some(job) = job {
            owned.commit_began = self.now;
            self.disk.push(Tag::Append(key), job);
        }
        let head = owned.shard.head();
        let before = std::mem::replace(&mut owned.published, head);
        if head != before {
            lane.put_head(key.shard, &head, self.now);
            self.runnable.extend(owned.waiting.drain(..));
        }
        let has_grown = head.cache_len != before.cache_len;
        if has_grown && cache.mappings.load(Ordering::SeqCst) > 0 {
            cache.reader.wake(Bell::Shard(key.shard));
        }
        has_grown
    }

    fn wake_watchers(&self, stream: StreamId) {
        let Some(Stream { cache, .. }) = self.streams.all.get(&stream) else { return };
        if cache.mappings.load(Ordering::SeqCst) > 0 {
            cache.reader.wake(Bell::Stream);
        }
        let watching = cache.watching.load(Ordering::SeqCst);
        let loops = self.wakers.iter().enumerate().filter(|(index, _)| watching >> index & 1 == 1);
        loops.for_each(|(_, waker)| waker.wake_by_ref());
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
            uses_io_uring: self.disk.doorbell().is_some(),
            connections: self.hub.connections(),
            cached_chunks,
            shards: self
                .streams
                .all
                .values()
                .flat_map(|stream| stream.shards.values())
                .map(Owned::report)
                .collect(),
        }
    }
}
