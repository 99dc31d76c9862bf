//! Components on a temporary directory and a fake loop, for this crate's tests. The node is `n1` of cluster `a`.

use crate::{
    catalog::Catalog,
    change_log::ChangeLog,
    loops::Loops,
    membership::Membership,
    placement::{HeldShards, Inventory, Placer, ScheduleStore},
    provenance::{Screen, Signatures},
    revocations::RevocationList,
    routing::Routing,
    served::ServedStreams,
    settings::Settings,
    storage::{DataDir, Storage},
    streams::Reconciler,
    trigger::Trigger,
};
use std::sync::{Arc, mpsc::Receiver};
use tailcast_api::{AdminClient, Definition, Link, NodeAccess, Topology};
use tailcast_config::Config;
use tailcast_engine::Command;
use tailcast_proto::{Name, StreamId, placement::Duty};
use tempfile::TempDir;

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// No test makes a call by it.
pub fn admin() -> AdminClient {
    AdminClient::new("127.0.0.1:1").unwrap()
}

pub fn node(instance: u64) -> NodeAccess {
    let address = ([127, 0, 0, 1], instance as u16).into();
    NodeAccess {
        name: name(&format!("n{instance}")),
        server: address,
        duty: Duty::Active,
        roles: Config::default().roles,
        instance,
        loops: vec![address],
        certificate: Vec::new(),
        socket: None,
        has_rdma: false,
        bound: None,
        kafka: None,
        has_sealed_reads: false,
        has_epochs: true,
    }
}

/// It is named `s`, and has one shard.
pub fn stream(id: u128, source: &str) -> Definition {
    let json = serde_json::json!({
        "id": StreamId(id), "name": "s", "version": 1, "created_ms": id as u64, "source": source, "shards": 1,
        "to": [], "tree": tailcast_api::Tree::default(), "roll_bytes": 4096, "roll_age_ms": 1000, "deleted": false,
    });
    serde_json::from_value(json).unwrap()
}

/// Clusters `a` and `b`, with a link.
pub fn topology(version: u64) -> Topology {
    Topology {
        version,
        clusters: ["a", "b"].map(|cluster| (name(cluster), vec!["127.0.0.1:1".to_owned()])).into(),
        links: vec![Link { between: [name("a"), name("b")], cost: 1, delay_us: 0 }],
        ..Topology::default()
    }
}

pub struct Bench {
    pub config: Arc<Config>,
    pub storage: Arc<Storage>,
    pub changes: Arc<ChangeLog>,
    pub trigger: Arc<Trigger>,
    pub catalog: Arc<Catalog>,
    pub membership: Arc<Membership>,
    pub routing: Arc<Routing>,
    pub served: Arc<ServedStreams>,
    pub schedule: Arc<ScheduleStore>,
    pub inventory: Arc<Inventory>,
    held: Arc<HeldShards>,
    loops: Arc<Loops>,
    commands: Receiver<Command>,
    _directory: TempDir,
}

impl Bench {
    pub fn sole() -> Self {
        Self::new(false)
    }

    pub fn shared() -> Self {
        Self::new(true)
    }

    fn new(is_shared: bool) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let config = tailcast_config::parse(
            b"node = 'n1'\ncluster = 'a'\ncache.size = '64MiB'\ncache.stream_quota = '4MiB'",
        )
        .unwrap();
        let config = Arc::new(Config {
            storage: is_shared.then(|| directory.path().into()),
            topology: topology(0),
            ..config
        });
        let storage =
            Arc::new(Storage::open(&config, &DataDir::open(directory.path().into()).unwrap()).unwrap());
        let (loops, commands) = Loops::fake();
        let changes = Arc::new(ChangeLog::new(1));
        let trigger = Arc::new(Trigger::default());
        let membership = Arc::new(Membership::new(
            config.clone(),
            node(1),
            loops.clone(),
            changes.clone(),
            trigger.clone(),
        ));
        let routing = Routing::open(config.clone(), storage.clone(), changes.clone(), trigger.clone());
        let pool = tailcast_service::memory::open_pool(&config).unwrap();
        let served = Arc::new(ServedStreams::new(config.clone(), 1, storage.clone(), loops.clone(), pool));
        let schedule = Arc::new(ScheduleStore::new(membership.clone(), changes.clone(), trigger.clone()));
        let held = Arc::new(HeldShards::default());
        let inventory = Inventory::new(
            name("n1"),
            loops.clone(),
            served.clone(),
            held.clone(),
            schedule.clone(),
            admin(),
        );
        Self {
            config,
            storage,
            changes,
            trigger,
            catalog: Arc::new(Catalog::new(name("a"))),
            membership,
            routing: Arc::new(routing.unwrap()),
            served,
            schedule,
            inventory: Arc::new(inventory),
            held,
            loops,
            commands,
            _directory: directory,
        }
    }

    pub fn signatures(&self) -> Arc<Signatures> {
        Arc::new(Signatures::new(name("a"), None, self.changes.clone()))
    }

    pub fn screen(&self) -> Arc<Screen> {
        let settings = Settings::new(self.config.clone(), self.loops.clone()).into();
        Arc::new(Screen::new(
            self.catalog.clone(),
            self.routing.clone(),
            settings,
            Arc::default(),
            self.signatures(),
        ))
    }

    pub async fn revocations(&self) -> Arc<RevocationList> {
        let Self { storage, loops, served, changes, .. } = self;
        RevocationList::start(storage.clone(), Arc::default(), loops.clone(), served.clone(), changes.clone())
            .await
    }

    pub fn placer(&self) -> Placer {
        Placer::new(
            self.config.clone(),
            self.storage.clone(),
            self.loops.clone(),
            self.routing.clone(),
            self.schedule.clone(),
            self.held.clone(),
            self.inventory.clone(),
        )
    }

    pub fn reconciler(&self) -> Arc<Reconciler> {
        Arc::new(Reconciler::new(
            self.storage.clone(),
            self.catalog.clone(),
            self.served.clone(),
            self.placer(),
            self.changes.clone(),
        ))
    }

    /// The kinds of the commands that the loop has been sent since the last call.
    pub fn commands(&self) -> Vec<&'static str> {
        let kind = |command| match command {
            Command::Place(_) => "place",
            Command::Attach { .. } => "attach",
            Command::Own(_) => "own",
            Command::Upstream { .. } => "upstream",
            _ => "other",
        };
        self.commands.try_iter().map(kind).collect()
    }
}
