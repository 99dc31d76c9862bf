//! One turn of a loop: receive a burst, do the work, send a burst.

use crate::{
    Cluster, Command, Counters, Delays, Guard, Reply, Setup,
    admission::Admission,
    alarms::Alarms,
    blocks::{BlockKey, Blocks},
    channels::Purpose,
    errands::Errands,
    history::History,
    probe::Probes,
    ranges::Readers,
    repair::Repair,
    rma::Rma,
    stream::Streams,
};
use crossbeam_queue::ArrayQueue;
use hdrhistogram::Histogram;
use rustc_hash::FxHashMap;
use std::{
    io,
    sync::{Arc, Weak, atomic::Ordering},
    task::Waker,
    time::{Duration, Instant, SystemTime},
};
use tailcast_cache::Bell;
use tailcast_net::{Port, poll::Turn};
use tailcast_proto::{
    ShardKey, StreamId, Time,
    datagram::{self, Probe},
};
use tailcast_quic::{ChannelId, Hub};
use tailcast_store::Disk;

/// The period of expiry and of retries.
pub(crate) const TICK: Duration = Duration::from_millis(200);

/// Datagrams that one-sided reads send in a turn. An append takes several turns, so they are shorter meanwhile.
const READ_SHARE: usize = 64;
const READ_SHARE_WHILE_APPENDING: usize = 16;

/// Whose disk job it is.
pub(crate) enum Tag {
    /// By the owner with this tenure.
    Append(ShardKey, Weak<()>),
    Read(BlockKey),
}

pub(crate) struct Loop {
    pub port: Box<dyn Port>,
    pub disk: Disk<Tag>,
    pub errands: Errands,
    pub hub: Hub,
    pub guard: Option<Guard>,
    /// That of the streams' tickets.
    pub ticket_hour: u64,
    pub cluster: Arc<Cluster>,
    pub streams: Streams,
    pub channels: FxHashMap<ChannelId, Purpose>,
    /// Readers that may have something to send.
    pub runnable: Readers,
    pub admission: Admission,
    pub blocks: Blocks,
    pub history: History,
    pub probes: Probes,
    pub alarms: Alarms,
    pub repair: Repair,
    pub commands: Arc<ArrayQueue<Command>>,
    /// Appends that are running, by stream, and who waits for the last of a detached stream's.
    pub appending: FxHashMap<StreamId, (usize, Option<Reply<()>>)>,
    pub counters: Counters,
    pub commit_micros: Histogram<u64>,
    pub commit_delays: Delays,
    pub cache_write_delays: Delays,
    pub began: Instant,
    pub busy: Duration,
    /// A turn that found work is followed by the next at once, so the time between the two is its length.
    was_busy: bool,
    pub now: Instant,
    pub simulated_time: Option<Time>,
    /// By the wall clock, at the last tick.
    pub second: u64,
    pub is_stopped: bool,
    rma: Rma,
    /// By loop. Ours does nothing.
    wakers: Vec<Waker>,
    next_tick: Instant,
}

/// The parts of a loop that a simulation replaces.
pub(crate) struct Devices {
    pub disk: Disk<Tag>,
    pub errands: Errands,
    pub hub: Hub,
    /// By loop. Ours does nothing.
    pub wakers: Vec<Waker>,
}

impl Loop {
    pub fn new(
        setup: Setup,
        devices: Devices,
        commands: Arc<ArrayQueue<Command>>,
        now: Instant,
    ) -> io::Result<Self> {
        let Devices { disk, errands, mut hub, wakers } = devices;
        if let Some(guard) = &setup.guard {
            hub.trust(guard.credential.clone())?;
        }
        Ok(Self {
            errands,
            disk,
            hub,
            guard: setup.guard,
            ticket_hour: 0,
            simulated_time: None,
            port: setup.port,
            cluster: setup.cluster,
            streams: Streams::default(),
            channels: FxHashMap::default(),
            runnable: Readers::default(),
            admission: Admission::default(),
            history: History::new(setup.rates.catch_up, now),
            probes: Probes::default(),
            alarms: Alarms::default(),
            second: 0,
            blocks: Blocks::new(setup.rates.disk_read, now),
            repair: Repair::new(setup.rates.repair, now),
            commands,
            appending: FxHashMap::default(),
            counters: Counters::default(),
            commit_micros: Histogram::new_with_max(3_600_000_000, 2).map_err(io::Error::other)?,
            now,
            is_stopped: false,
            commit_delays: Delays::default(),
            cache_write_delays: Delays::default(),
            began: now,
            busy: Duration::ZERO,
            was_busy: false,
            rma: Rma::new(setup.index),
            wakers,
            next_tick: now,
        })
    }

    /// Writes and copies go before one-sided reads, and reads get a fixed share, so a read storm delays nothing else.
    pub fn run_turn(&mut self, now: Instant) -> Turn {
        if self.was_busy {
            self.busy += now - self.now;
        }
        self.now = now;
        let mut did_work = self.receive() | self.obey() | self.finish_disk_jobs() | self.finish_errands();
        self.answer_probes();
        if now >= self.next_tick {
            self.tick();
        }
        self.hub.advance(now);
        self.ring_alarms();
        did_work |= self.serve_channels() | self.write_shards() | self.run_readers();
        self.wake_watchers();
        self.start_block_reads();
        self.start_repair();
        self.start_fetches();
        let disk_took_all = self.disk.submit();
        let has_more = self.hub.transmit(now, &mut *self.port);
        let share = if self.appending.is_empty() { READ_SHARE } else { READ_SHARE_WHILE_APPENDING };
        did_work |= self.rma.serve(now, &self.streams, &mut *self.port, &mut self.counters, share);
        let port_took_all = self.port.flush();
        self.was_busy = did_work || (has_more && port_took_all);
        Turn { did_work: self.was_busy, is_blocked: !(disk_took_all && port_took_all) }
    }

    /// By the wall clock.
    pub fn time(&self) -> Time {
        self.simulated_time.unwrap_or_else(|| SystemTime::now().into())
    }

    /// When the next turn must run if nothing arrives.
    pub fn next_turn_at(&self) -> Instant {
        let deadlines = [
            self.hub.deadline(),
            self.rma.deadline(),
            self.blocks.deadline(),
            self.repair.deadline(),
            self.history.deadline(),
            self.alarms.deadline(),
            self.port.deadline(),
        ];
        deadlines.into_iter().flatten().fold(self.next_tick, Instant::min)
    }

    fn receive(&mut self) -> bool {
        self.port.receive(self.now, &mut |route, bytes| {
            self.counters.datagram_bytes_received += bytes.len() as u64;
            if !datagram::is_rma(bytes) {
                self.hub.handle_datagram(self.now, route.remote, bytes);
            } else if let Some(probe) = Probe::decode(bytes) {
                self.probes.accept(route, probe);
            } else {
                self.rma.accept(self.now, route, bytes, &mut self.counters);
            }
        })
    }

    fn finish_disk_jobs(&mut self) -> bool {
        let mut any = false;
        while let Some((tag, done)) = self.disk.pop() {
            any = true;
            match tag {
                Tag::Append(key, tenure) => self.appended(key, &tenure, done),
                Tag::Read(block) => self.block_read(block, done),
            }
        }
        any
    }

    fn tick(&mut self) {
        self.next_tick = self.now + TICK;
        self.blocks.expire(self.now);
        self.renew_tickets();
        self.beat();
        self.collect();
        self.streams
            .all
            .values_mut()
            .flat_map(|stream| &mut stream.lane)
            .for_each(|lane| lane.expire(self.now));
        let stuck = self.streams.all_owned().filter(|owned| owned.needs_tick(self.now));
        for key in stuck.map(|owned| owned.shard.key).collect::<Vec<_>>() {
            self.streams.mark_due(key);
        }
    }

    /// Wakes the consumers and the other loops that wait for heads that have moved.
    fn wake_watchers(&mut self) {
        self.streams.moved.sort_unstable();
        self.streams.moved.dedup();
        for keys in self.streams.moved.chunk_by(|a, b| a.stream == b.stream) {
            let Some(cache) = self.streams.all.get(&keys[0].stream).map(|stream| &stream.cache) else {
                continue;
            };
            if cache.mappings.load(Ordering::SeqCst) > 0 {
                keys.iter()
                    .map(|key| Bell::Shard(key.shard))
                    .chain([Bell::Stream])
                    .for_each(|bell| cache.reader.wake(bell));
            }
            let watching = cache.watching.load(Ordering::SeqCst);
            let loops = self.wakers.iter().enumerate().filter(|(index, _)| watching >> index & 1 == 1);
            loops.for_each(|(_, waker)| waker.wake_by_ref());
        }
        self.streams.moved.clear();
    }
}
