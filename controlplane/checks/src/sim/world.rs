//! The state of a run: the clock, the queue of events, the machines and the network between them.

use super::{
    backup::Backup,
    disk::Storage,
    event::Event,
    history::History,
    network::{self, STANDARD, Weather, Wire},
    node::{Node, Process, number},
    settings::Settings,
    shape::Shape,
    tally::Tally,
    trees::Trees,
};
use crate::shard_files::scratch;
use anyhow::{Context, Result};
use fastrand::Rng;
use std::{
    collections::BTreeMap,
    fmt, fs, io,
    ops::Range,
    path::Path,
    rc::Rc,
    time::{Duration, Instant},
};
use tailcast_api::{Definition, Local, StreamHistory};
use tailcast_proto::{Name, ShardId, ShardKey, Time};
use tailcast_quic::Remote;
use tailcast_schedule::{ShardDirectory, StorageKind, recovery::merge_histories};
use tempfile::TempDir;

/// Records are produced and faults begin for this long.
pub const STORM: Duration = Duration::from_secs(6);
const TURN: Duration = Duration::from_micros(5);
const FIRST_TIME: Duration = Duration::from_secs(1_800_000_000);

pub struct Cluster {
    pub name: Name,
    pub hosts: Range<usize>,
    pub storage: Storage,
    /// By stream.
    pub catalog: Vec<Rc<Definition>>,
    pub backups: Vec<Backup>,
    /// Its storage is lost, and none of its nodes can start until it is restored or replaced.
    pub is_lost: bool,
    root: TempDir,
}

impl Cluster {
    pub fn storage_kind(&self) -> StorageKind {
        if self.hosts.len() > 1 { StorageKind::Shared } else { StorageKind::Sole }
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    pub fn directory(&self, stream: &Definition, shard: ShardId) -> ShardDirectory {
        let directory = self.root().join(stream.name.as_str());
        ShardDirectory::new(directory, &self.root().join("aside"), stream, shard, self.storage_kind())
    }

    /// Those of the shards that have had no cut.
    pub fn make_directories(&self, stream: &Definition) -> io::Result<()> {
        let mut uncut = (0..stream.shards).filter(|shard| !stream.local.cuts.contains_key(shard));
        uncut.try_for_each(|shard| fs::create_dir_all(self.directory(stream, ShardId(shard)).path()))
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
    pub has_lost_a_cluster: bool,
    /// Producers append again until then, though the storm is over.
    pub appends_until: Duration,
    wires: Vec<Wire>,
    /// By host: when its next turn is queued for.
    turns: Vec<Option<Duration>>,
    events: BTreeMap<(Duration, u64), Event>,
    queued: u64,
    began: Instant,
    trace: bool,
}

impl World {
    /// `wires` has one for each node, and then one for the clients of each cluster.
    pub fn new(
        shape: &Shape,
        settings: Settings,
        wires: Vec<Wire>,
        mut rng: Rng,
        trace: bool,
    ) -> Result<Self> {
        let keys = settings.keys().collect::<Vec<_>>();
        let trees = Trees::new(shape.clusters.len(), &mut rng);
        let mut catalog = Vec::new();
        for stream in 0..settings.streams {
            let definition = settings.definition(stream, trees.names())?;
            catalog.push(Rc::new(Definition { tree: trees.first(&definition.source), ..definition }));
        }
        let mut clusters = Vec::new();
        let mut nodes = Vec::new();
        for (number, size) in shape.clusters.iter().enumerate() {
            let mut cluster = Cluster {
                name: trees.names()[number].clone(),
                hosts: nodes.len()..nodes.len() + size,
                storage: Storage::default(),
                catalog: catalog.clone(),
                backups: Vec::new(),
                is_lost: false,
                root: scratch()?,
            };
            catalog.iter().try_for_each(|stream| cluster.make_directories(stream))?;
            cluster.backups.push(Backup::take(&catalog, cluster.root())?);
            nodes.extend(cluster.hosts.clone().map(|_| Node::new(number)));
            clusters.push(cluster);
        }
        Ok(Self {
            trees,
            has_lost_a_cluster: false,
            appends_until: Duration::ZERO,
            histories: keys.into_iter().map(|key| (key, History::new(settings.has_attributes))).collect(),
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

    pub fn within(&mut self, most: Duration, event: Event) {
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
        let cluster = &self.clusters[self.nodes[host].cluster];
        if self.nodes[host].process.is_some() || cluster.is_lost {
            return Ok(());
        }
        let wire = Wire::new(host);
        let now = self.instant();
        self.wires[host] = wire.clone();
        let mut process =
            Process::start(host, cluster.name.clone(), wire, &self.settings, &mut self.rng, now)?;
        process.holds_since = Some(self.now);
        for (stream, definition) in cluster.catalog.iter().enumerate() {
            if definition.is_written_by(&cluster.name) {
                let others = (0..self.clusters.len()).filter(|other| *other != self.nodes[host].cluster);
                process.unchecked.extend(others.map(|other| (stream, other)));
            } else {
                cluster.make_directories(definition)?;
            }
            process.served.push(process.open(definition.clone(), now)?);
        }
        self.nodes[host].process = Some(process);
        Ok(())
    }

    pub fn process(&mut self, host: usize) -> Result<&mut Process> {
        self.nodes[host].process.as_mut().context("only a running node has rounds")
    }

    /// Itself, and the nodes of its cluster that answer it.
    pub fn peers(&self, host: usize) -> impl Iterator<Item = &Process> {
        let me = &self.nodes[host];
        self.clusters[me.cluster].hosts.clone().filter_map(move |other| match other == host {
            true => me.process.as_ref(),
            false => self.nodes[other].answering().filter(|_| !me.is_isolated),
        })
    }

    /// A random one of the cluster's nodes that answer.
    pub fn any_node(&mut self, cluster: usize) -> Option<usize> {
        let hosts = self.clusters[cluster].hosts.clone();
        self.rng.choice(Vec::from_iter(hosts.filter(|host| self.nodes[*host].answering().is_some())))
    }

    pub fn is_cut(&self, a: usize, b: usize) -> bool {
        a != b && self.partitions.iter().any(|ends| [[a, b], [b, a]].contains(ends))
    }

    /// A running node's answer to which history its cluster has.
    pub fn history_at(&self, host: usize, stream: usize) -> Option<StreamHistory> {
        let process = self.nodes[host].process.as_ref()?;
        let mut all = process.history(stream);
        for peer in self.peers(host).filter(|peer| peer.access() != process.access()) {
            merge_histories(&mut all, peer.history(stream));
        }
        Some(all)
    }

    /// By the node's own clock.
    pub fn time_at(&self, host: usize) -> Time {
        Time(((FIRST_TIME + self.now).as_nanos() as u64).saturating_add_signed(self.nodes[host].clock_error))
    }

    /// Adds to the cluster's catalog.
    pub fn record(&mut self, cluster: usize, kind: &'static str, stream: Definition) {
        let Definition { source, generation, version, local, .. } = &stream;
        let recovery = local
            .recovery
            .as_ref()
            .map(|it| (&it.required, &it.floors, Vec::from_iter(it.donors.values().map(|it| &it.cluster))));
        let Local { incarnation, cuts, .. } = local;
        self.note(kind, format_args!("cluster {cluster}, {kind}: {source} {generation}.{version} {incarnation} {recovery:?} {cuts:?}"));
        let at = number(stream.id);
        self.clusters[cluster].catalog[at] = Rc::new(stream);
    }

    /// Where a random node of the cluster says that the shard is written.
    pub fn look_up(&mut self, cluster: usize, key: ShardKey) -> Option<Remote> {
        self.nodes[self.rng.usize(self.clusters[cluster].hosts.clone())].answering()?.writer(key)
    }

    /// Moves the clock to the next event, or to `until` if there is none before it.
    pub fn next_event(&mut self, until: Duration) -> Option<Event> {
        let entry = self.events.first_entry().filter(|entry| entry.key().0 <= until);
        self.now = entry.as_ref().map_or(until, |entry| entry.key().0);
        entry.map(|entry| entry.remove())
    }

    /// Whether the host's turn is now. An earlier one may have replaced it.
    pub fn take_turn(&mut self, host: usize) -> bool {
        self.turns[host].take_if(|queued| *queued == self.now).is_some()
    }

    pub fn deliver(&mut self, from: usize, to: usize, bytes: Vec<u8>) {
        self.wires[to].arrive(from, bytes);
        self.wake(to, Duration::ZERO);
    }

    /// Puts what the host has sent on its way.
    pub fn transmit(&mut self, host: usize) {
        for (to, bytes) in self.wires[host].take_sent() {
            self.carry(host, network::host_at(to), bytes);
        }
    }

    fn carry(&mut self, from: usize, to: usize, bytes: Vec<u8>) {
        let cluster_of =
            |host: usize| self.nodes.get(host).map_or_else(|| host - self.nodes.len(), |node| node.cluster);
        let a = cluster_of(from);
        let b = cluster_of(to);
        let is_isolated =
            [from, to].iter().any(|host| self.nodes.get(*host).is_some_and(|node| node.is_isolated));
        if is_isolated || self.is_cut(a, b) || (self.drops_jumbos && bytes.len() > STANDARD) {
            return;
        }
        self.tally.count("datagrams", 1);
        for bytes in std::iter::repeat_n(bytes, self.weather.copies(&mut self.rng)) {
            let delay = self.trees.delay(a, b) + self.up_to(self.weather.jitter);
            self.after(delay, Event::Arrive { from, to, bytes });
        }
    }
}
