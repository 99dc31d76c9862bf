//! One turn of a loop: receive a burst, do the work, send a burst.

use super::{
    blocking_pool::{BlockingPool, Outcome},
    devices::{Devices, DiskTag, Setup},
    dispatch::{Dispatch, Lost},
    network::Network,
};
use crate::{
    cache::{Lanes, Refill},
    common::{ChannelOwner, Cluster, Context, Counters, Policy, Reply, SharedCache, TICK, WallClock},
    control::{BusyTime, Command, CommandRing, Report},
    fetch::Fetcher,
    probe::Probes,
    rma::RmaServer,
    session::{Aliases, Authorizer, Request, Verdict},
    shard::Shards,
};
use std::{
    io,
    os::fd::BorrowedFd,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_cache::LaneWriter;
use tailcast_net::{
    Port,
    poll::{Polled, Turn},
};
use tailcast_proto::{
    Name, ShardKey, StreamId,
    datagram::{self, Probe},
    message::Refusal,
};
use tailcast_quic::{ChannelId, Event};
use tailcast_store::Disk;
use tailcast_trust::Credential;

/// Datagrams that one-sided reads send in a turn. An append takes several turns, so they are shorter meanwhile.
const READ_SHARE: usize = 64;
const READ_SHARE_WHILE_APPENDING: usize = 16;
/// Open connections are searched this often for credentials that have expired or been revoked.
const REVIEW_EVERY: Duration = Duration::from_secs(2);

pub(super) struct Reactor {
    // Devices.
    port: Box<dyn Port>,
    network: Network,
    disk: Disk<DiskTag>,
    pool: BlockingPool,
    commands: CommandRing,
    // Components.
    aliases: Aliases,
    authorizer: Option<Authorizer>,
    shards: Shards,
    fetcher: Fetcher,
    lanes: Lanes,
    refill: Refill,
    rma: RmaServer,
    probes: Probes,
    // What components are lent.
    now: Instant,
    clock: WallClock,
    cluster: Arc<Cluster>,
    counters: Counters,
    // The reactor's own.
    busy_time: BusyTime,
    next_tick: Instant,
    next_review: Instant,
    is_stopped: bool,
}

impl Reactor {
    pub fn new(setup: Setup, devices: Devices, now: Instant) -> io::Result<Self> {
        let Devices { commands, disk, pool, mut endpoint, waker } = devices;
        let mut rma = RmaServer::new(waker);
        if let Some(guard) = &setup.guard {
            endpoint.trust(guard.credential.clone())?;
            endpoint.limit(guard.quotas.clone());
            rma.offer_sealing(guard.secret.clone(), guard.requires_sealed_reads);
        }
        Ok(Self {
            network: Network::new(endpoint, now),
            disk,
            pool,
            commands,
            aliases: Aliases::default(),
            authorizer: setup.guard.map(|guard| Authorizer::new(guard.cluster, guard.secret, guard.audit)),
            shards: Shards::new(setup.rates.catch_up, now),
            fetcher: Fetcher::new(setup.port.address(), setup.rates.disk_read, now),
            lanes: Lanes::default(),
            refill: Refill::new(setup.rates.refill, now),
            rma,
            probes: Probes::default(),
            port: setup.port,
            now,
            clock: WallClock::System,
            cluster: setup.cluster,
            counters: Counters::default(),
            busy_time: BusyTime::default(),
            next_tick: now,
            next_review: now,
            is_stopped: false,
        })
    }

    /// Writes and copies go before one-sided reads, and reads get a fixed share, so a read storm delays nothing else.
    pub fn run_turn(&mut self, now: Instant, clock: WallClock) -> Turn {
        self.busy_time.begin_turn(now);
        self.now = now;
        self.clock = clock;

        let mut did_work =
            self.receive() | self.take_command() | self.finish_disk_jobs() | self.finish_blocking_tasks();
        self.probes.send_echoes(&mut *self.port);
        self.handle_timers();

        did_work |= self.serve_channels() | self.advance_shards() | self.dispatch().run_readers();
        self.lanes.wake_watchers();
        self.dispatch().start_background_work();

        let disk_took_all = self.disk.submit();
        let has_more = self.network.endpoint_mut().transmit(now, &mut *self.port);
        let share = if self.shards.is_appending() { READ_SHARE_WHILE_APPENDING } else { READ_SHARE };
        did_work |= self.rma.serve(now, &mut *self.port, &mut self.counters, share);
        let port_took_all = self.port.flush();

        did_work |= has_more && port_took_all;
        if did_work {
            self.busy_time.count_turn(now);
        }
        Turn { did_work, is_blocked: !(disk_took_all && port_took_all) }
    }

    /// When the next turn must run if nothing arrives.
    pub fn next_turn_at(&self) -> Instant {
        let deadlines = [
            self.network.deadline(),
            self.rma.deadline(),
            self.fetcher.deadline(),
            self.refill.deadline(),
            self.shards.deadline(),
            self.port.deadline(),
        ];
        deadlines.into_iter().flatten().fold(self.next_tick, Instant::min)
    }

    /// For a simulation, which decides how each call to the disk ends.
    pub fn disk(&self) -> &Disk<DiskTag> {
        &self.disk
    }

    pub fn disk_mut(&mut self) -> &mut Disk<DiskTag> {
        &mut self.disk
    }

    /// For a simulation, which looks at them between turns.
    pub fn shards(&self) -> &Shards {
        &self.shards
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    fn dispatch(&mut self) -> Dispatch<'_> {
        let Self { shards, fetcher, lanes, refill, disk, pool, network, counters, cluster, .. } = self;
        let cx = Context { now: self.now, clock: self.clock, cluster, channels: network, counters };
        Dispatch { shards, fetcher, lanes, refill, disk, pool, cx }
    }

    fn receive(&mut self) -> bool {
        self.port.receive_with_ecn(self.now, &mut |route, ecn, bytes| {
            self.counters.datagram_bytes_received += bytes.len() as u64;
            if !datagram::is_rma(bytes) {
                self.network.endpoint_mut().handle_datagram_with_ecn(self.now, route.remote, ecn, bytes);
            } else if let Some(probe) = Probe::decode(bytes) {
                self.probes.handle(route, probe);
            } else {
                self.rma.handle_datagram(route, bytes, &mut self.counters);
            }
        })
    }

    fn finish_disk_jobs(&mut self) -> bool {
        let mut has_any = false;
        while let Some((tag, done)) = self.disk.pop() {
            has_any = true;
            self.dispatch().handle_disk_job(tag, done);
        }
        has_any
    }

    fn finish_blocking_tasks(&mut self) -> bool {
        let mut has_any = false;
        while let Some(outcome) = self.pool.pop() {
            has_any = true;
            if !matches!(outcome, Outcome::Found(Some(channel), _) if self.network.owner(channel).is_none()) {
                self.dispatch().handle_outcome(outcome);
            }
        }
        has_any
    }

    fn handle_timers(&mut self) {
        if self.now >= self.next_tick {
            self.next_tick = self.now + TICK;
            self.review_trust();
            self.lanes.expire(self.now);
        }
        self.dispatch().tick_shards();
        self.network.advance(self.now);
        self.shards.handle_timers(self.now);
        self.fetcher.handle_timers(self.now);
    }

    /// Renews tickets, ends what is no longer trusted, and passes refusals on to the audit log.
    fn review_trust(&mut self) {
        let Some(authorizer) = &mut self.authorizer else { return };
        let time = self.clock.time();
        for (stream, tickets) in authorizer.renew_tickets(time) {
            self.rma.set_tickets(stream, tickets);
        }
        self.rma.set_time(time);
        if self.now >= self.next_review {
            self.next_review = self.now + REVIEW_EVERY;
            self.network.endpoint_mut().end_untrusted(self.now, time);
        }
        let of_connections = self.network.endpoint_mut().take_denials();
        self.counters.denied += of_connections.len() as u64;
        let others = [self.network.take_refused_append(), self.rma.take_denial()];
        of_connections
            .into_iter()
            .chain(others.into_iter().flatten())
            .for_each(|denial| authorizer.audit(denial));
    }

    fn trust(&mut self, credential: Arc<Credential>) {
        let secret = self.authorizer.as_mut().and_then(|it| it.set_revocations(credential.revocations()));
        secret.into_iter().for_each(|secret| self.rma.set_secret(secret));
        if let Err(error) = self.network.endpoint_mut().trust(credential) {
            tracing::error!("a loop cannot use the new credential, and keeps the old: {error}");
        }
        self.next_review = self.now;
        self.review_trust();
    }

    fn serve_channels(&mut self) -> bool {
        let mut has_any = false;
        while let Some(event) = self.network.next_event() {
            has_any = true;
            let channel = event.channel();
            match (event, self.network.owner(channel)) {
                (_, Some(ChannelOwner::Nobody)) => self.accept(channel),
                (Event::Signal(_), Some(ChannelOwner::Shard(key))) => self.dispatch().handle_heartbeat(key),
                (_, Some(owner)) => self.dispatch().handle_ready(channel, owner),
                (_, None) => {}
            }
        }
        has_any
    }

    /// Acts on the first message of a channel that a peer opened, if that has arrived.
    fn accept(&mut self, channel: ChannelId) {
        let Ok(Some(first)) = self.dispatch().cx.receive(channel) else { return };
        let request = match Request::parse(first).map(|request| self.aliases.resolve(request)) {
            Some(None) => {
                self.dispatch().cx.refuse_not_here(channel);
                return;
            }
            parsed => parsed.flatten(),
        };
        let verdict = self.authorizer.as_ref().map_or(Verdict::Allowed, |authorizer| {
            let actor = self.network.endpoint_mut().actor(channel);
            authorizer.authorize(request.as_ref(), &actor, self.clock.time())
        });
        self.counters.denied += u64::from(matches!(verdict, Verdict::Denied(_)));
        let mut dispatch = self.dispatch();
        match (verdict, request) {
            (Verdict::Denied(why), _) => _ = dispatch.cx.refuse(channel, Refusal::Denied, &why),
            (Verdict::OffTree(why), _) => _ = dispatch.cx.refuse(channel, Refusal::Unavailable, &why),
            (Verdict::Allowed, None) => _ = dispatch.cx.refuse_malformed(channel),
            (Verdict::Allowed, Some(request)) => dispatch.handle_request(channel, request),
        }
    }

    fn advance_shards(&mut self) -> bool {
        let due = self.shards.take_due();
        for &key in &due {
            if let Err(Lost) = self.dispatch().advance_shard(key) {
                self.release(key);
            }
        }
        !due.is_empty()
    }

    /// Takes one command in a turn, so that its effects are complete before the next is answered.
    fn take_command(&mut self) -> bool {
        self.commands.pop().map(|command| self.handle_command(command)).is_some()
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Place(cluster) => {
                self.cluster = cluster;
                let Dispatch { shards, mut cx, .. } = self.dispatch();
                shards.restart_replication(&mut cx);
            }
            Command::Attach { name, cache, lane, policy } => self.attach(name, cache, lane, policy),
            Command::Detach { stream, reply } => self.detach(stream, reply),
            Command::Export { cache, export, reply } => {
                self.lanes.export(&cache, &export);
                reply(());
            }
            Command::Own(ownership) => {
                self.release(ownership.key);
                self.dispatch().own(*ownership);
            }
            Command::Release(key) => self.release(key),
            Command::Upstream { stream, shards: upstreams } => {
                let Dispatch { shards, mut cx, .. } = self.dispatch();
                shards.set_upstreams(stream, &upstreams, &mut cx);
            }
            Command::Policy { stream, policy } => self.shards.set_policy(stream, policy),
            Command::Probe { targets, reply } => reply(self.probes.probe_links(&targets, &mut *self.port)),
            Command::ProbeMtu { targets, reply } => reply(self.probes.probe_mtu(&targets, &mut *self.port)),
            Command::Rates(rates) => {
                self.fetcher.set_disk_rate(rates.disk_read, self.now);
                self.refill.set_rate(rates.refill, self.now);
                self.shards.set_catch_up_rate(rates.catch_up, self.now);
            }
            Command::HoldAppends(is_holding) => self.shards.hold_appends(is_holding),
            Command::States { streams, reply } => reply(self.shards.states(streams.as_deref(), self.now)),
            Command::Troubles(reply) => reply(self.shards.troubles()),
            Command::Trust(credential) => self.trust(credential),
            Command::Clusters { stream, clusters } => {
                if let Some(authorizer) = &mut self.authorizer
                    && authorizer.set_clusters(stream, clusters)
                {
                    self.network.abort_readers(stream, |holder| {
                        authorizer.off_tree(stream, holder, self.clock.time())
                    });
                }
            }
            Command::ReleaseSegments { streams, reply } => {
                streams.iter().for_each(|stream| self.lanes.release_segments(*stream));
                reply(());
            }
            Command::LimitAppends(room) => self.network.gate_mut().set_room(room),
            Command::Refill => self.refill.begin(&self.lanes, &self.cluster),
            Command::Flush(reply) => reply(()),
            Command::Shards { streams, reply } => reply(self.shards.reports(streams.as_deref(), self.now)),
            Command::Report { streams, reply } => reply(self.report(streams.as_deref())),
            Command::Stop => {
                self.network.endpoint_mut().close_all(self.now);
                self.is_stopped = true;
            }
        }
    }

    fn attach(&mut self, name: Name, cache: Arc<SharedCache>, lane: Option<Box<LaneWriter>>, policy: Policy) {
        let stream = cache.reader.layout().stream;
        let tickets =
            self.authorizer.as_mut().map(|authorizer| authorizer.attach(stream, name, self.clock.time()));
        self.aliases.attach(stream, cache.alias, cache.incarnation);
        self.shards.attach(cache.reader.clone(), cache.incarnation, policy);
        self.rma.attach(cache.clone(), tickets.unwrap_or_default());
        self.lanes.attach(cache, lane);
    }

    /// The reply comes last, since the control plane then counts the stream's memory as free.
    fn detach(&mut self, stream: StreamId, reply: Reply<()>) {
        let channels = self.network.take_channels_of_stream(stream);
        self.dispatch().close_channels(channels);
        self.authorizer.iter_mut().for_each(|authorizer| authorizer.detach(stream));
        self.aliases.detach(stream);
        self.refill.forget(stream);
        self.fetcher.remove_shards(|key| key.stream == stream);
        self.rma.detach(stream);
        self.lanes.detach(stream);
        self.shards.detach(stream, reply);
    }

    fn release(&mut self, key: ShardKey) {
        if self.shards.owns(key) {
            let channels = self.network.take_channels_of_shard(key);
            self.dispatch().release(key, channels);
        }
    }

    fn report(&self, streams: Option<&[StreamId]>) -> Report {
        let port = self.port.counters();
        let usage = self.lanes.usage();
        let endpoint = self.network.endpoint();
        let (commit_micros, commit_delays) = self.shards.commit_delays();
        let (all_copy_delays, copy_delays) = self.shards.copy_delays(streams);
        let (appends_delayed, appends_refused) = self.network.gate().counts();
        Report {
            counters: Counters {
                appends_delayed,
                appends_refused,
                datagrams_received: port.received,
                datagrams_sent: port.sent,
                datagram_bytes_sent: port.sent_bytes,
                datagrams_dropped: port.dropped,
                malformed: self.counters.malformed + port.malformed + endpoint.strays,
                group_commits: self.disk.counters().groups,
                direct_bytes: self.disk.counters().direct_bytes,
                chunks_evicted: usage.evicted,
                chunks_expired: usage.expired,
                ..self.counters
            },
            commit_micros,
            commit_delays,
            cache_write_delays: self.shards.cache_write_delays(),
            all_copy_delays,
            copy_delays,
            busy: self.busy_time.total(),
            uses_io_uring: self.disk.doorbell().is_some(),
            is_refilling: self.refill.is_running(),
            connections: endpoint.connections(),
            cached_chunks: usage.chunks,
            pinned_slots: usage.pinned,
            shards: self.shards.reports(streams, self.now),
        }
    }
}

impl Polled for Reactor {
    fn port(&mut self) -> &mut dyn Port {
        &mut *self.port
    }

    fn turn(&mut self, now: Instant) -> Option<Turn> {
        (!self.is_stopped).then(|| self.run_turn(now, WallClock::System))
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.next_turn_at())
    }

    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [self.port.doorbell(), self.disk.doorbell()]
    }
}
