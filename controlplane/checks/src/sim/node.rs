//! A machine, and the process that may be running on it.

use super::{
    disk::Trouble,
    network::{self, Wire},
    settings::Settings,
    trees,
};
use anyhow::{Result, anyhow};
use fastrand::Rng;
use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tailcast_api::{Definition, NodeAccess, Part, StreamHistory};
use tailcast_cache::LaneWriter;
use tailcast_engine::{Command, Setup, SharedCache, Stepped};
use tailcast_net::poll::Polling;
use tailcast_proto::{
    Name, ShardKey, StreamId, Term,
    placement::{Duty, Replicas, Role},
};
use tailcast_quic::{
    Remote,
    settings::{Identity, SERVER_NAME},
};
use tailcast_schedule::{Holdings, Owners, Schedule, Shards, View, policy, recovery::own_history};

const REPLICAS: Replicas = Replicas { data: 3, metadata: 3 };
const RATE: u64 = 50 << 20;

/// With Ed25519 and a fixed serial number, every handshake has the same size.
static IDENTITY: LazyLock<Identity> = LazyLock::new(|| {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).expect("a key");
    let mut fields = rcgen::CertificateParams::new([SERVER_NAME.to_owned()]).expect("a plain name");
    fields.serial_number = Some(1.into());
    Identity {
        certificate: fields.self_signed(&key).expect("a certificate").der().to_vec(),
        key: key.serialize_der(),
    }
});

/// A stream's number, which is also its first source cluster's.
pub fn number(stream: StreamId) -> usize {
    stream.0 as usize
}

pub fn seed(rng: &mut Rng) -> [u8; 32] {
    std::array::from_fn(|_| rng.u8(..))
}

pub struct Node {
    pub cluster: usize,
    pub process: Option<Process>,
    pub is_paused: bool,
    /// It reaches its storage and nothing else.
    pub is_isolated: bool,
    pub trouble: Option<Trouble>,
    /// In nanoseconds.
    pub clock_error: i64,
    /// When its cluster last heard from it.
    pub gossiped_at: Duration,
    pub has_disk_event: bool,
}

impl Node {
    pub fn new(cluster: usize) -> Self {
        Self {
            cluster,
            process: None,
            is_paused: false,
            is_isolated: false,
            trouble: None,
            clock_error: 0,
            gossiped_at: Duration::ZERO,
            has_disk_event: false,
        }
    }

    /// Its process, if that can answer another host.
    pub fn answering(&self) -> Option<&Process> {
        self.process.as_ref().filter(|_| !self.is_paused && !self.is_isolated)
    }
}

pub struct Served {
    /// The catalog's, as far as this node has read that.
    pub definition: Rc<Definition>,
    pub cache: Arc<SharedCache>,
    pub holdings: Holdings,
    /// By shard: the loop of the parent cluster that sends it, as far as this node has heard.
    pub feeds: Vec<Option<Remote>>,
    /// While the stream is being closed: whether the loop has let go of it.
    is_detached: Option<Arc<AtomicBool>>,
}

impl Served {
    pub fn is_open(&self) -> bool {
        self.is_detached.is_none()
    }
}

/// What a node remembers of one recovery.
pub struct Gathering {
    pub term: Term,
    pub began: Duration,
    pub heard: BTreeMap<Name, (Duration, StreamHistory)>,
}

pub struct Process {
    pub engine: Stepped,
    pub served: Vec<Served>,
    /// The streams and the clusters that the start check has yet to compare.
    pub unchecked: BTreeSet<(usize, usize)>,
    /// Since when it holds appends for that.
    pub holds_since: Option<Duration>,
    /// By stream.
    pub gatherings: BTreeMap<usize, Gathering>,
    cluster: Name,
    chunk_lifetime: Duration,
    access: NodeAccess,
    owners: Owners,
    /// Advances with each change to `owners`.
    generation: u64,
}

impl Process {
    /// It serves no stream yet.
    pub fn start(
        host: usize,
        cluster: Name,
        wire: Wire,
        settings: &Settings,
        rng: &mut Rng,
        now: Instant,
    ) -> Result<Self> {
        let access = NodeAccess {
            name: trees::name("n", host),
            server: network::address(host),
            duty: Duty::Active,
            roles: vec![
                Role::Ingest,
                Role::Writer,
                Role::Reader,
                Role::Scheduler,
                Role::DataCache,
                Role::MetadataCache,
            ],
            instance: rng.u64(1..),
            loops: vec![network::address(host)],
            certificate: IDENTITY.certificate.clone(),
            socket: None,
            has_rdma: false,
            bound: None,
            kafka: None,
            has_sealed_reads: false,
            has_epochs: true,
        };
        let alone = Arc::new(View::new(Vec::new(), REPLICAS, access.instance));
        let setup = Setup {
            index: 0,
            sleeper: None,
            core: 0,
            polling: Polling::Busy,
            port: Box::new(wire),
            identity: IDENTITY.clone(),
            guard: None,
            disk: settings.commits.draw(rng),
            cluster: alone.for_loops(),
            rates: tailcast_engine::Rates { disk_read: RATE, refill: RATE, catch_up: RATE },
        };
        let engine = Stepped::new(setup, seed(rng), now)?;
        let owners = Owners::new(alone, Arc::default());
        let process = Self {
            engine,
            served: Vec::new(),
            unchecked: BTreeSet::new(),
            holds_since: None,
            gatherings: BTreeMap::new(),
            cluster,
            chunk_lifetime: settings.chunk_lifetime,
            access,
            owners,
            generation: 0,
        };
        process.send(Command::HoldAppends(true)).map(|()| process)
    }

    pub fn open(&self, definition: Rc<Definition>, now: Instant) -> Result<Served> {
        let lane = LaneWriter::private(definition.id, definition.shards, self.chunk_lifetime)?;
        let cache = Arc::new(SharedCache::new(
            lane.lender().clone(),
            self.access.instance,
            definition.local.incarnation,
        ));
        self.send(Command::Attach {
            name: definition.name.clone(),
            cache: cache.clone(),
            lane: Some(lane.into()),
            policy: policy(&definition, &self.cluster),
        })?;
        Ok(Served {
            cache,
            holdings: Holdings::new(Shards::of(&definition, &self.cluster), now),
            feeds: vec![None; definition.shards as usize],
            is_detached: None,
            definition,
        })
    }

    /// Comes one step closer to the catalog's definition. Returns whether it has opened the stream anew.
    pub fn apply(&mut self, definition: &Rc<Definition>, now: Instant) -> Result<bool> {
        let stream = definition.id;
        let served = &mut self.served[number(stream)];
        let command = match &served.is_detached {
            Some(is_detached) if is_detached.load(Ordering::Relaxed) => {
                self.served[number(stream)] = self.open(definition.clone(), now)?;
                return Ok(true);
            }
            Some(_) => return Ok(false),
            None if Rc::ptr_eq(&served.definition, definition) => return Ok(false),
            None if served.cache.incarnation == definition.local.incarnation => {
                if served.definition.tree != definition.tree {
                    served.feeds.fill(None);
                }
                served.definition = definition.clone();
                served.holdings.forget_plan();
                Command::Policy { stream, policy: policy(definition, &self.cluster) }
            }
            None => {
                let is_detached = served.is_detached.insert(Arc::default()).clone();
                Command::Detach {
                    stream,
                    reply: Box::new(move |()| is_detached.store(true, Ordering::Relaxed)),
                }
            }
        };
        self.send(command).map(|()| false)
    }

    /// Its own shards.
    pub fn history(&self, stream: usize) -> StreamHistory {
        let definition = &self.served[stream].definition;
        own_history(definition, self.owners.view(), &self.engine.states(definition.id))
    }

    pub fn send(&self, command: Command) -> Result<()> {
        self.engine.send(command).map_err(|_| anyhow!("a loop takes no commands"))
    }

    pub fn access(&self) -> &NodeAccess {
        &self.access
    }

    pub fn owners(&self) -> &Owners {
        &self.owners
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn set_view(&mut self, nodes: Vec<NodeAccess>) -> Result<()> {
        let old = self.owners.view().nodes();
        if nodes == old {
            return Ok(());
        }
        let is_first = old.is_empty();
        let view = Arc::new(View::new(nodes, REPLICAS, self.access.instance));
        self.send(Command::Place(view.for_loops()))?;
        self.owners = Owners::new(view, self.owners.schedule().clone());
        self.generation += 1;
        if is_first { self.send(Command::Refill) } else { Ok(()) }
    }

    pub fn set_schedule(&mut self, schedule: Arc<Schedule>) {
        if schedule != *self.owners.schedule() {
            self.owners = Owners::new(self.owners.view().clone(), schedule);
            self.generation += 1;
        }
    }

    /// The loop that writes the shard in its cluster, as far as this node knows.
    pub fn writer(&self, key: ShardKey) -> Option<Remote> {
        let writers = self.owners.writers(self.served[number(key.stream)].holdings.shards());
        Some(self.owners.view().remote(writers[key.shard.index()]?))
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> {
        self.served
            .iter()
            .filter(|served| served.is_open())
            .map(|served| served.holdings.part(&self.owners, &served.cache, Vec::new()))
    }
}
