//! The clock, the queue of events, and the verdict.

use super::{
    Shape, Tally,
    clients::Clients,
    disk::{Mount, Storage, Trouble},
    faults::Fault,
    history::History,
    network::{self, STANDARD, Weather, Wire},
    node::{Node, Process, Settings},
    trees::Trees,
};
use crate::shard_files::{scratch, stored};
use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use rustc_hash::FxHasher;
use std::{
    collections::BTreeMap,
    fmt, fs,
    hash::{Hash, Hasher},
    ops::Range,
    path::PathBuf,
    time::{Duration, Instant},
};
use tailcast_engine::Policy;
use tailcast_proto::{ShardKey, Time};
use tailcast_store::{Retention, Rollover};
use tempfile::TempDir;

/// Records are produced and faults begin for this long.
const STORM: Duration = Duration::from_secs(6);
/// After the last fault has ended, all must be well within this.
const RECOVERY: Duration = Duration::from_secs(40);
/// The most between two rounds of a node's control plane or of a cluster's clients.
const ROUND: Duration = Duration::from_millis(200);
const TURN: Duration = Duration::from_micros(5);
const PLAN_EVERY: Duration = Duration::from_millis(700);
/// For the last syncs.
const GRACE: Duration = Duration::from_secs(3);
const FIRST_TIME: u64 = 1_800_000_000_000_000_000;

/// Hosts are the nodes, and then one for the clients of each cluster.
pub enum Event {
    Arrive { from: usize, to: usize, bytes: Vec<u8> },
    Turn(usize),
    Disk(usize),
    Round(usize),
    Plan,
    Strike,
    Mend(Fault),
}

pub struct Cluster {
    pub hosts: Range<usize>,
    pub storage: Storage,
    root: TempDir,
}

impl Cluster {
    pub fn is_shared(&self) -> bool {
        self.hosts.len() > 1
    }

    pub fn directory(&self, key: ShardKey) -> PathBuf {
        self.root.path().join(format!("{}-{}", key.stream.0, key.shard.0))
    }
}

pub struct World {
    pub rng: Rng,
    pub now: Duration,
    pub settings: Settings,
    pub clusters: Vec<Cluster>,
    pub nodes: Vec<Node>,
    pub trees: Trees,
    pub histories: BTreeMap<ShardKey, History>,
    pub tally: Tally,
    pub weather: Weather,
    pub drops_jumbos: bool,
    pub partitions: Vec<[usize; 2]>,
    /// Those that have not ended.
    pub faults: usize,
    clients: Vec<Option<Clients>>,
    wires: Vec<Wire>,
    /// By host: when its next turn is queued for.
    turns: Vec<Option<Duration>>,
    events: BTreeMap<(Duration, u64), Event>,
    queued: u64,
    began: Instant,
    digest: FxHasher,
    trace: bool,
}

impl World {
    pub fn new(shape: &Shape, mut rng: Rng, trace: bool) -> Result<Self> {
        let rollover = Rollover {
            bytes: [300, 20_000, 1 << 30][rng.usize(..3)],
            age: Duration::from_secs([1, 3600][rng.usize(..2)]),
        };
        let settings = Settings {
            streams: shape.streams,
            shards: shape.shards,
            policy: Policy { rollover, retention: Retention::default(), skips_gaps: false, copy_every_ms: 0 },
            chunk_lifetime: Duration::from_millis([300, 2000, 60_000][rng.usize(..3)]),
        };
        let (keys, mut clusters, mut nodes) = (settings.keys().collect::<Vec<_>>(), Vec::new(), Vec::new());
        for (number, size) in shape.clusters.iter().enumerate() {
            let cluster = Cluster {
                hosts: nodes.len()..nodes.len() + size,
                storage: Storage::default(),
                root: scratch()?,
            };
            keys.iter().try_for_each(|key| fs::create_dir(cluster.directory(*key)))?;
            nodes.extend(cluster.hosts.clone().map(|_| Node::new(number)));
            clusters.push(cluster);
        }
        let wires: Vec<Wire> = (0..nodes.len() + clusters.len()).map(Wire::new).collect();
        let clients = wires[nodes.len()..]
            .iter()
            .enumerate()
            .map(|(cluster, wire)| Clients::new(cluster, wire.clone(), &keys, &mut rng).map(Some));
        Ok(Self {
            clients: clients.collect::<Result<_>>()?,
            trees: Trees::new(clusters.len(), shape.streams, &mut rng),
            histories: keys.into_iter().map(|key| (key, History::default())).collect(),
            turns: vec![None; wires.len()],
            rng,
            now: Duration::ZERO,
            settings,
            clusters,
            nodes,
            tally: Tally::default(),
            weather: Weather::CALM,
            drops_jumbos: false,
            partitions: Vec::new(),
            faults: 0,
            wires,
            events: BTreeMap::new(),
            queued: 0,
            began: Instant::now(),
            digest: FxHasher::default(),
            trace,
        })
    }

    pub fn instant(&self) -> Instant {
        self.began + self.now
    }

    pub fn is_stormy(&self) -> bool {
        self.now < STORM
    }

    pub fn history(&mut self, key: ShardKey) -> &mut History {
        self.histories.entry(key).or_default()
    }

    pub fn note(&mut self, kind: &'static str, text: fmt::Arguments<'_>) {
        self.tally.count(kind, 1);
        if self.trace {
            eprintln!("{:10.6} {text}", self.now.as_secs_f64());
        }
    }

    pub fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_micros(self.rng.u64(..=most.as_micros() as u64))
    }

    pub fn after(&mut self, delay: Duration, event: Event) {
        self.queued += 1;
        self.events.insert((self.now + delay, self.queued), event);
    }

    fn within(&mut self, most: Duration, event: Event) {
        let delay = self.up_to(most);
        self.after(delay, event);
    }

    pub fn wake(&mut self, host: usize, delay: Duration) {
        let delay = delay.max(TURN);
        if self.turns[host].is_none_or(|queued| self.now + delay < queued) {
            self.turns[host] = Some(self.now + delay);
            self.after(delay, Event::Turn(host));
        }
    }

    pub fn start(&mut self, host: usize) -> Result<()> {
        if self.nodes[host].process.is_none() {
            let (wire, now) = (Wire::new(host), self.instant());
            self.wires[host] = wire.clone();
            self.nodes[host].process =
                Some(Process::start(host, wire, self.settings, &self.trees.current, &mut self.rng, now)?);
        }
        Ok(())
    }

    pub fn run(mut self) -> Result<Tally> {
        let sizes: Vec<usize> = self.clusters.iter().map(|cluster| cluster.hosts.len()).collect();
        self.note("runs", format_args!("clusters of {sizes:?} nodes, {:?}", self.trees.current[0].1.hops()));
        (0..self.nodes.len()).try_for_each(|host| self.start(host))?;
        (0..self.wires.len()).for_each(|host| self.within(ROUND, Event::Round(host)));
        self.after(PLAN_EVERY, Event::Plan);
        self.within(STORM / 10, Event::Strike);
        while self.is_stormy() || self.faults > 0 {
            self.run_for(ROUND)?;
        }
        let deadline = self.now + RECOVERY;
        while let Some(missing) = self.missing()? {
            ensure!(self.now < deadline, "violated: {missing}, {RECOVERY:?} after the last fault");
            self.run_for(ROUND)?;
        }
        self.run_for(GRACE)?;
        (0..self.clusters.len()).try_for_each(|cluster| self.set(Fault::PowerCut(cluster), true))?;
        if let Some(missing) = self.missing()? {
            bail!("violated: {missing} after the last power cut");
        }
        self.tally.count("simulated seconds", self.now.as_secs());
        Ok(Tally { digest: self.digest.finish(), ..self.tally })
    }

    fn missing(&self) -> Result<Option<String>> {
        let clients = || self.clients.iter().flatten();
        if let Some(missing) = clients()
            .find_map(Clients::unacknowledged)
            .or_else(|| clients().find_map(|clients| clients.undelivered(self)))
        {
            return Ok(Some(missing));
        }
        for (key, history) in &self.histories {
            if !history.is_complete()? {
                let stored = self.clusters.iter().map(|cluster| Ok(stored(&cluster.directory(*key))?.len()));
                let stored = stored.collect::<Result<Vec<_>>>()?;
                return Ok(Some(format!("{key:?} has {history}, and the clusters store {stored:?} bytes")));
            }
            for (number, cluster) in self.clusters.iter().enumerate() {
                let bytes = stored(&cluster.directory(*key))?;
                if !bytes.starts_with(&history.seen) {
                    let same = bytes.iter().zip(&history.seen).take_while(|(a, b)| a == b).count();
                    return Ok(Some(format!(
                        "cluster {number} lacks {key:?} from byte {same} of its {}",
                        bytes.len()
                    )));
                }
            }
        }
        Ok(None)
    }

    fn run_for(&mut self, span: Duration) -> Result<()> {
        let until = self.now + span;
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= until) {
            self.now = entry.key().0;
            let event = entry.remove();
            self.happen(event).with_context(|| format!("at {:?}", self.now))?;
        }
        self.now = until;
        Ok(())
    }

    fn happen(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Arrive { from, to, bytes } => {
                (self.now, to, bytes.len()).hash(&mut self.digest);
                self.wires[to].arrive(from, bytes);
                self.wake(to, Duration::ZERO);
            }
            Event::Turn(host) if self.turns[host] == Some(self.now) => {
                self.turns[host] = None;
                self.turn(host, false)?;
            }
            Event::Disk(host) => self.step_disk(host),
            Event::Round(host) => {
                self.within(ROUND, Event::Round(host));
                self.turn(host, true)?;
            }
            Event::Plan => {
                self.after(PLAN_EVERY, Event::Plan);
                let changed = self.trees.replan(self.partitions.iter().copied());
                self.tally.count("new trees", changed);
            }
            Event::Strike if self.is_stormy() => {
                self.within(STORM / (6 + self.clusters.len() as u32 / 2), Event::Strike);
                self.strike()?;
            }
            Event::Mend(fault) => {
                self.faults -= 1;
                self.set(fault, false)?;
            }
            Event::Turn(_) | Event::Strike => {}
        }
        Ok(())
    }

    fn turn(&mut self, host: usize, is_round: bool) -> Result<()> {
        let next = match host.checked_sub(self.nodes.len()) {
            Some(cluster) => {
                let mut clients = self.clients[cluster].take().context("clients turn one at a time")?;
                let next = clients.turn(self, is_round)?;
                self.clients[cluster] = Some(clients);
                next
            }
            None => self.turn_node(host, is_round)?,
        };
        next.into_iter().for_each(|next| self.wake(host, next.saturating_duration_since(self.instant())));
        for (to, bytes) in self.wires[host].take_sent() {
            self.carry(host, network::host_at(to), bytes);
        }
        Ok(())
    }

    fn turn_node(&mut self, host: usize, is_round: bool) -> Result<Option<Instant>> {
        if self.nodes[host].is_paused || self.nodes[host].process.is_none() {
            return Ok(None);
        }
        if is_round {
            self.conduct(host)?;
        }
        let (now, node) = (self.instant(), &mut self.nodes[host]);
        let time = Time((FIRST_TIME + self.now.as_nanos() as u64).saturating_add_signed(node.clock_error));
        let Some(Process { engine, .. }) = &mut node.process else { return Ok(None) };
        let next = engine.turn(now, time);
        if engine.disk_jobs() > 0 && !std::mem::replace(&mut node.has_disk_event, true) {
            let most = if node.trouble == Some(Trouble::Slow) { 600 } else { 8 };
            self.within(Duration::from_millis(most), Event::Disk(host));
        }
        Ok(Some(next))
    }

    fn step_disk(&mut self, host: usize) {
        let node = &mut self.nodes[host];
        node.has_disk_event = false;
        if let Some(Process { engine, .. }) = node.process.as_mut().filter(|_| !node.is_paused)
            && engine.disk_jobs() > 0
        {
            let (job, storage) =
                (self.rng.usize(..engine.disk_jobs()), &mut self.clusters[node.cluster].storage);
            engine.step_disk(job, |op| {
                Mount { storage, node: host, trouble: node.trouble, rng: &mut self.rng }.call(op)
            });
            self.wake(host, Duration::ZERO);
        }
    }

    fn carry(&mut self, from: usize, to: usize, bytes: Vec<u8>) {
        let cluster_of =
            |host: usize| self.nodes.get(host).map_or_else(|| host - self.nodes.len(), |node| node.cluster);
        let (a, b) = (cluster_of(from), cluster_of(to));
        let is_isolated =
            [from, to].iter().any(|host| self.nodes.get(*host).is_some_and(|node| node.is_isolated));
        let is_cut = a != b && self.partitions.iter().any(|ends| [[a, b], [b, a]].contains(ends));
        if is_isolated || is_cut || (self.drops_jumbos && bytes.len() > STANDARD) {
            return;
        }
        self.tally.count("datagrams", 1);
        for bytes in std::iter::repeat_n(bytes, self.weather.copies(&mut self.rng)) {
            let delay = self.trees.delay(a, b) + self.up_to(self.weather.jitter);
            self.after(delay, Event::Arrive { from, to, bytes });
        }
    }
}
