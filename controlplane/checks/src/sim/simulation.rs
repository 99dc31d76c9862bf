//! Runs the events of a world, and gives the verdict.

use super::{
    clients::Clients,
    control,
    disk::{Mount, Trouble},
    event::{Event, Fault},
    faults,
    network::Wire,
    node::Process,
    operator,
    settings::{Commits, Losses, Settings},
    shape::Shape,
    tally::Tally,
    verdict,
    world::{STORM, World},
};
use anyhow::{Context, Result, bail};
use fastrand::Rng;
use rustc_hash::FxHasher;
use std::{
    hash::{Hash, Hasher},
    time::{Duration, Instant},
};
use tailcast_proto::ShardKey;
use tailcast_store::Call;

/// After the last fault has ended, all must be well within this.
const RECOVERY: Duration = Duration::from_secs(40);
/// The most between two rounds of a node's control plane or of a cluster's clients.
const ROUND: Duration = Duration::from_millis(200);
const PLAN_EVERY: Duration = Duration::from_millis(700);
const GRACE: Duration = Duration::from_secs(2);
const OPERATE_EVERY: Duration = Duration::from_millis(1200);

pub struct Simulation {
    world: World,
    /// By cluster.
    clients: Vec<Clients>,
    digest: FxHasher,
    /// When the last fault ended.
    calm_since: Option<Duration>,
}

impl Simulation {
    pub fn new(shape: &Shape, commits: Commits, seed: u64, mut rng: Rng, trace: bool) -> Result<Self> {
        let settings = Settings::draw(shape, commits, seed, &mut rng);
        let keys: Vec<ShardKey> = settings.keys().collect();
        let nodes: usize = shape.clusters.iter().sum();
        let wires: Vec<Wire> = (0..nodes + shape.clusters.len()).map(Wire::new).collect();
        let clients = wires[nodes..]
            .iter()
            .enumerate()
            .map(|(cluster, wire)| Clients::new(cluster, wire.clone(), &keys, &mut rng));
        let clients = clients.collect::<Result<_>>()?;
        Ok(Self {
            world: World::new(shape, settings, wires, rng, trace)?,
            clients,
            digest: FxHasher::default(),
            calm_since: None,
        })
    }

    pub fn run(mut self) -> Result<Tally> {
        let sizes: Vec<usize> = self.world.clusters.iter().map(|cluster| cluster.hosts.len()).collect();
        let settings = self.world.settings;
        let hops = self.world.clusters[0].catalog[0].tree.hops();
        self.world.note("runs", format_args!("clusters of {sizes:?} nodes, {hops:?}, {settings:?}"));
        (0..self.world.nodes.len()).try_for_each(|host| self.world.start(host))?;
        (0..self.world.nodes.len() + self.world.clusters.len())
            .for_each(|host| self.world.within(ROUND, Event::Round(host)));
        self.world.after(PLAN_EVERY, Event::Plan);
        self.world.within(OPERATE_EVERY, Event::Operate);
        self.world.within(STORM / 10, Event::Strike);
        while self.world.is_stormy() || self.world.faults > 0 {
            self.run_for(ROUND)?;
        }
        self.calm_since = Some(self.world.now);
        let deadline = self.world.now + RECOVERY;
        // What is at rest must still be so after the last syncs.
        let mut rests_since = None;
        let histories = loop {
            match verdict::at_rest(&self.world, &self.clients) {
                Ok(histories) if self.world.now - *rests_since.get_or_insert(self.world.now) >= GRACE => {
                    break histories;
                }
                Ok(_) => {}
                Err(_) if self.world.now < deadline => {
                    rests_since = None;
                    self.append_again(deadline - RECOVERY / 2);
                }
                Err(missing) => {
                    verdict::trace_shards(&mut self.world);
                    bail!("violated: {missing}, {RECOVERY:?} after the last fault");
                }
            }
            self.run_for(ROUND)?;
        };
        (0..self.world.clusters.len())
            .try_for_each(|cluster| faults::set(&mut self.world, Fault::PowerCut(cluster), true))?;
        histories
            .iter()
            .try_for_each(|(key, history)| verdict::check_files(&mut self.world, *key, history))?;
        self.world.tally.count("simulated seconds", self.world.now.as_secs());
        Ok(Tally { digest: self.digest.finish(), ..self.world.tally })
    }

    /// A copy that has seen bytes which no one has any more waits for its source, until that writes others in their
    /// place. So if storage was lost and there is no rest by `at`, producers append once more.
    fn append_again(&mut self, at: Duration) {
        let world = &mut self.world;
        if world.settings.losses == Losses::Any && world.now >= at && world.appends_until.is_zero() {
            world.appends_until = world.now + 5 * ROUND;
        }
    }

    /// Each source plans its tree, and the operator looks at each cluster.
    fn plan(&mut self) -> Result<()> {
        let world = &mut self.world;
        let calm_for = self.calm_since.map_or(Duration::ZERO, |since| world.now - since);
        let streams = world.settings.streams;
        for (cluster, stream) in
            (0..world.clusters.len()).flat_map(|it| (0..streams).map(move |stream| (it, stream)))
        {
            let known = &world.clusters[cluster].catalog[stream];
            if known.is_written_by(&world.clusters[cluster].name)
                && !world.clusters[cluster].is_lost
                && let Some(next) = world.trees.replan(known, &world.partitions)
            {
                world.record(cluster, "new trees", next);
            }
            operator::settle(world, cluster, stream, calm_for)?;
        }
        Ok(())
    }

    fn operate(&mut self) -> Result<()> {
        let world = &mut self.world;
        let cluster = world.rng.usize(..world.clusters.len());
        let stream = world.rng.usize(..world.settings.streams);
        let may_lose = world.settings.losses != Losses::None;
        let is_source_lost =
            world.clusters[world.trees.number(&world.clusters[cluster].catalog[stream].source)].is_lost;
        match world.rng.u8(..10) {
            0 | 1 => operator::promote(world, cluster, stream, is_source_lost),
            2 if may_lose => operator::promote(world, cluster, stream, true),
            3 | 4 if is_source_lost => operator::promote(world, cluster, stream, true),
            _ if may_lose => operator::back_up(world, cluster)?,
            _ => {}
        }
        Ok(())
    }

    fn run_for(&mut self, span: Duration) -> Result<()> {
        let until = self.world.now + span;
        while let Some(event) = self.world.next_event(until) {
            self.happen(event).with_context(|| format!("at {:?}", self.world.now))?;
        }
        Ok(())
    }

    fn happen(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Arrive { from, to, bytes } => {
                (self.world.now, to, bytes.len()).hash(&mut self.digest);
                self.world.deliver(from, to, bytes);
            }
            Event::Turn(host) => {
                if self.world.take_turn(host) {
                    self.turn(host, false)?;
                }
            }
            Event::Disk(host) => self.step_disk(host),
            Event::Round(host) => {
                self.world.within(ROUND, Event::Round(host));
                self.turn(host, true)?;
            }
            Event::Plan => {
                self.world.after(PLAN_EVERY, Event::Plan);
                self.plan()?;
            }
            Event::Operate if self.world.is_stormy() => {
                self.world.within(OPERATE_EVERY, Event::Operate);
                self.operate()?;
            }
            Event::Strike if self.world.is_stormy() => {
                self.world.within(STORM / (6 + self.world.clusters.len() as u32 / 2), Event::Strike);
                faults::strike(&mut self.world)?;
            }
            Event::EndFault(fault) => {
                self.world.faults -= 1;
                faults::set(&mut self.world, fault, false)?;
            }
            Event::Operate | Event::Strike => {}
        }
        Ok(())
    }

    fn turn(&mut self, host: usize, is_round: bool) -> Result<()> {
        let next = match host.checked_sub(self.world.nodes.len()) {
            Some(cluster) => self.clients[cluster].turn(&mut self.world, is_round)?,
            None => self.turn_node(host, is_round)?,
        };
        if let Some(next) = next {
            self.world.wake(host, next.saturating_duration_since(self.world.instant()));
        }
        self.world.transmit(host);
        Ok(())
    }

    fn turn_node(&mut self, host: usize, is_round: bool) -> Result<Option<Instant>> {
        if self.world.nodes[host].is_paused || self.world.nodes[host].process.is_none() {
            return Ok(None);
        }
        if is_round {
            control::round(&mut self.world, host)?;
        }
        let now = self.world.instant();
        let time = self.world.time_at(host);
        let node = &mut self.world.nodes[host];
        let Some(Process { engine, .. }) = &mut node.process else { return Ok(None) };
        let next = engine.turn(now, time);
        if engine.disk_jobs() > 0 && !std::mem::replace(&mut node.has_disk_event, true) {
            let most = if node.trouble == Some(Trouble::Slow) { 600 } else { 8 };
            self.world.within(Duration::from_millis(most), Event::Disk(host));
        }
        Ok(Some(next))
    }

    fn step_disk(&mut self, host: usize) {
        let node = &mut self.world.nodes[host];
        node.has_disk_event = false;
        if let Some(Process { engine, .. }) = node.process.as_mut().filter(|_| !node.is_paused)
            && engine.disk_jobs() > 0
        {
            let job = self.world.rng.usize(..engine.disk_jobs());
            let storage = &mut self.world.clusters[node.cluster].storage;
            let appended = engine.step_disk(job, |call| {
                let kinds = match call {
                    Call::Plain(_) => None,
                    Call::Direct(_) => Some(["direct writes", "direct writes that failed"]),
                    Call::SyncFileSystem(_) => Some(["group syncs", "group syncs that failed"]),
                };
                let result =
                    Mount { storage, node: host, trouble: node.trouble, rng: &mut self.world.rng }.call(call);
                kinds
                    .into_iter()
                    .for_each(|kinds| self.world.tally.count(kinds[usize::from(result.is_err())], 1));
                result
            });
            for append in appended {
                assert!(
                    storage.is_durable(host, &append),
                    "violated: an append counts only once it is on the disk: {append:?}"
                );
            }
            self.world.wake(host, Duration::ZERO);
        }
    }
}
