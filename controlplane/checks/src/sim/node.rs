//! A machine, and the process that may be running on it.

use super::{
    disk::Trouble,
    network::{self, Wire},
    trees,
};
use anyhow::{Result, anyhow};
use fastrand::Rng;
use std::{
    rc::Rc,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};
use tailcast_api::{NodeAccess, Operation, Part, Tree};
use tailcast_cache::{LaneWriter, Layout};
use tailcast_engine::{Cluster, Command, Policy, Setup, SharedCache, Stepped, Upstream};
use tailcast_hugepages::{Backing, Region};
use tailcast_net::poll::Polling;
use tailcast_proto::{
    ShardId, ShardKey, StreamId,
    placement::{Duty, Placement, Replicas, Role},
};
use tailcast_quic::{
    Remote,
    settings::{Identity, SERVER_NAME},
};
use tailcast_schedule::{Holdings, Schedule};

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

/// What all nodes of a run are set to.
#[derive(Clone, Copy)]
pub struct Settings {
    pub streams: usize,
    pub shards: u32,
    pub policy: Policy,
    pub chunk_lifetime: Duration,
}

impl Settings {
    pub fn keys(&self) -> impl Iterator<Item = ShardKey> + use<> {
        let shards = self.shards;
        (0..self.streams as u128).flat_map(move |stream| {
            (0..shards).map(move |shard| ShardKey { stream: StreamId(stream), shard: ShardId(shard) })
        })
    }
}

/// A stream's number, which is also its source cluster's.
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
    pub cache: Arc<SharedCache>,
    pub holdings: Holdings,
    pub tree: Rc<(u64, Tree)>,
    pub upstreams: Vec<Upstream>,
}

pub struct Process {
    pub access: NodeAccess,
    pub engine: Stepped,
    pub served: Vec<Served>,
    pub view: Vec<NodeAccess>,
    pub placement: Arc<Placement>,
    pub schedule: Schedule,
}

fn cluster(view: &[NodeAccess], instance: u64) -> Arc<Cluster> {
    Arc::new(Cluster {
        placement: tailcast_api::placement(view, REPLICAS).into(),
        nodes: view.iter().map(|node| (node.loops.clone(), node.certificate[..].into())).collect(),
        me: view.iter().position(|node| node.instance == instance),
    })
}

impl Process {
    pub fn start(
        host: usize,
        wire: Wire,
        settings: Settings,
        trees: &[Rc<(u64, Tree)>],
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
        };
        let alone = cluster(&[], 0);
        let setup = Setup {
            index: 0,
            sleepers: Vec::new(),
            core: 0,
            polling: Polling::Busy,
            port: Box::new(wire),
            identity: IDENTITY.clone(),
            guard: None,
            try_io_uring: false,
            cluster: alone.clone(),
            rates: tailcast_engine::Rates { disk_read: RATE, repair: RATE, catch_up: RATE },
        };
        let (engine, placement) = (Stepped::new(setup, seed(rng), now)?, alone.placement.clone());
        let mut process = Self {
            access,
            engine,
            served: Vec::new(),
            view: Vec::new(),
            placement,
            schedule: Schedule::default(),
        };
        for (stream, tree) in (0..).map(StreamId).zip(trees.iter().cloned()) {
            let layout = Layout::fit(stream, settings.shards, 1, 0);
            let region = Region::create(Backing::Ordinary, layout.bytes())?;
            let lane =
                LaneWriter::for_region(region.memory(), layout, settings.chunk_lifetime, now).remove(0);
            let cache = Arc::new(SharedCache::new(lane.reader().clone()));
            process.send(Command::Attach {
                name: trees::name("s", number(stream)),
                cache: cache.clone(),
                lane: Some(lane.into()),
                policy: settings.policy,
            })?;
            let upstreams = vec![Upstream::default(); settings.shards as usize];
            process.served.push(Served {
                cache,
                holdings: Holdings::new(settings.shards, now),
                tree,
                upstreams,
            });
        }
        Ok(process)
    }

    pub fn send(&self, command: Command) -> Result<()> {
        self.engine.send(command).map_err(|_| anyhow!("a loop takes no commands"))
    }

    pub fn see(&mut self, view: Vec<NodeAccess>) -> Result<()> {
        if view == self.view {
            return Ok(());
        }
        let (cluster, is_first) = (cluster(&view, self.access.instance), self.view.is_empty());
        (self.placement, self.view) = (cluster.placement.clone(), view);
        self.send(Command::Place(cluster))?;
        if is_first { self.send(Command::Repair) } else { Ok(()) }
    }

    /// The node that owns the shard in its cluster, as far as this one knows.
    pub fn owner(&self, key: ShardKey, is_source: bool) -> Option<&NodeAccess> {
        let scheduled = self.schedule.get(&writer_of(key));
        let role = if is_source { Role::Ingest } else { Role::Writer };
        let given = scheduled.and_then(|given| self.view.iter().find(|node| node.instance == given.node));
        given.or_else(|| self.view.get(self.placement.owner(key, role)?))
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> {
        self.served.iter().map(|Served { cache, holdings, .. }| {
            let (cache, id) = (&cache.reader, cache.reader.layout().stream);
            let shards = (0..cache.layout().shards).map(ShardId);
            Part {
                id,
                owned: Vec::new(),
                cached: shards.clone().map(|shard| cache.head(shard).map(|head| head.cache_len.0)).collect(),
                running: holdings.writers(id, true).collect(),
                lost: holdings.writers(id, false).collect(),
                epoch: shards.map(|shard| cache.lease(shard).greatest().epoch).max().unwrap_or(0),
            }
        })
    }
}

pub fn writer_of(key: ShardKey) -> Operation {
    Operation { stream: key.stream, shard: key.shard.0, child: None }
}

pub fn remote(node: &NodeAccess) -> Remote {
    Remote { address: node.loops[0], certificate: node.certificate[..].into() }
}
