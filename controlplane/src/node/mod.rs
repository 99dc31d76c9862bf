//! A running node: starts the loops, and keeps the streams that they serve in step with the catalog.

mod admin;
mod autoscale;
mod catalog;
mod changes;
mod chores;
mod consumers;
mod data_dir;
mod duty;
mod emulation;
mod gate;
mod health;
mod loops;
mod membership;
mod metrics;
mod monitoring;
mod ownership;
mod paths;
mod rdma;
mod reload;
mod routing;
mod sampler;
mod scheduler;
mod sealed_gossip;
mod security;
mod served;
mod share;
mod status;
mod storage;
mod view;

use crate::{
    config::Config,
    json_file,
    process::{StopSignals, raise_file_limit},
    systemd,
};
use anyhow::{Context, Result};
use catalog::Catalog;
use data_dir::DataDir;
use duty::Post;
use emulation::Emulation;
use futures_util::future::OptionFuture;
use loops::Loops;
use membership::Membership;
use routing::{Neighbour, Routes, Topic};
use security::Security;
use served::Served;
use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use storage::Storage;
use tailcast_api::{Caller, LinkReport, Load, NodeAccess, NodeStatus, Order, Sample};
use tailcast_engine::Command;
use tailcast_hugepages::Pool;
use tailcast_proto::{Name, StreamId, placement::Duty};
use tailcast_schedule::Schedule;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::{Notify, Semaphore, oneshot, watch},
};
use view::View;

pub use catalog::check_catalog;
pub use security::{RENEW_BEFORE, open_credential};
pub use storage::COMPANION;

/// What changes while a node runs. Its lock is never held across an await.
struct State {
    catalog: Catalog,
    pool: Pool,
    served: BTreeMap<StreamId, Served>,
    /// Why a stream could not be opened or removed. It is tried again.
    stream_problems: BTreeMap<StreamId, String>,
    routes: Arc<Routes>,
    neighbours: BTreeMap<Name, Neighbour>,
    reports: BTreeMap<Name, LinkReport>,
    schedule: Arc<Schedule>,
    /// The schedule is this node's own work.
    is_scheduling: bool,
    /// The revision at which each topic last changed.
    stamps: BTreeMap<Topic, u64>,
    /// Advances with the view, the schedule and the neighbours' feeds: all that says who holds a shard, and its upstream.
    arrangement: u64,
    member_problems: Vec<String>,
    catalog_problem: Option<String>,
    rdma_problem: Option<String>,
    view: Arc<View>,
    /// The view's nodes, with their orders and loads.
    nodes: Vec<NodeStatus>,
    /// Until then the view may lack nodes, so no shard is taken.
    has_joined: bool,
    post: Post,
    load: Load,
    /// The last minutes, oldest first.
    history: VecDeque<Sample>,
    consumers: consumers::Consumers,
    operations_started: u64,
    rounds_throttled: u64,
    reloaded: Option<Arc<Config>>,
    config_problem: Option<String>,
}

impl State {
    fn new(config: &Config, pool: Pool, routes: Routes) -> Self {
        Self {
            catalog: Catalog::default(),
            pool,
            served: BTreeMap::new(),
            stream_problems: BTreeMap::new(),
            routes: Arc::new(routes),
            neighbours: BTreeMap::new(),
            reports: BTreeMap::new(),
            schedule: Arc::default(),
            is_scheduling: false,
            stamps: BTreeMap::new(),
            arrangement: 0,
            member_problems: Vec::new(),
            catalog_problem: None,
            rdma_problem: None,
            view: Arc::new(View::new(Vec::new(), config.replicas(), 0)),
            nodes: Vec::new(),
            has_joined: false,
            post: Post::new(if config.standby { Order::StandBy } else { Order::Serve }, Instant::now()),
            load: Load::default(),
            history: VecDeque::new(),
            consumers: Default::default(),
            operations_started: 0,
            rounds_throttled: 0,
            reloaded: None,
            config_problem: None,
        }
    }
}

struct Node {
    /// As it was at the start.
    config: Arc<Config>,
    data: DataDir,
    storage: Storage,
    loops: Loops,
    /// As a sole node: active, with all its roles.
    access: NodeAccess,
    state: Mutex<State>,
    /// Held for the whole of a change to a stream.
    changing: tokio::sync::Mutex<()>,
    /// There may be something to bring into line.
    chores: Notify,
    /// Advances with each change that is news to other nodes. It begins at the node's instance.
    revision: watch::Sender<u64>,
    health: health::Recent,
    /// Held while the paths are being sounded, and while the storage is asked for its size.
    sounding: tokio::sync::Mutex<()>,
    storage_probe: Arc<tokio::sync::Mutex<()>>,
    emulation: Option<Arc<Emulation>>,
    rdma: Option<rdma::Rdma>,
    seats: Arc<Semaphore>,
    security: Option<Security>,
    /// It has the credential with which other nodes are called.
    caller: Caller,
}

impl Node {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens the streams, meets the other nodes if there can be any, and takes this node's shards.
    async fn join(self: &Arc<Self>) -> Result<Option<Membership>> {
        self.catch_up().await?;
        if !self.storage.is_shared {
            let NodeAccess { name, server, duty, roles, .. } = self.access.clone();
            let status = NodeStatus { name, server, order: Order::Serve, duty, roles, load: Load::default() };
            self.see(vec![self.access.clone()]).await;
            {
                let mut state = self.state();
                (state.nodes, state.post.duty, state.has_joined) = (vec![status], duty, true);
            }
            self.settle_all(false).await;
            return Ok(None);
        }
        let membership = Membership::join(self.clone()).await?;
        self.state().has_joined = true;
        self.chores.notify_one();
        // A node that is new to the cluster gets only new chunks: growing migrates nothing.
        if self.data.is_restart && self.config.cache.repair_rate.0 > 0 {
            self.loops.send_all(|| Command::Repair).await;
        }
        tokio::spawn(autoscale::run(self.clone()));
        tokio::spawn(scheduler::run(self.clone()));
        Ok(Some(membership))
    }
}

/// Runs a node until SIGINT or SIGTERM, and then drains it for `drain_for` at most.
pub fn serve(config: Config, drain_for: Duration) -> Result<()> {
    raise_file_limit();
    let data = DataDir::open(config.data_directory()?)?;
    crate::doctor::log_failures(&config);
    let storage = Storage::open(&config, &data)?;
    // One worker for the API, and blocking threads for recovery.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("control")
        .enable_all()
        .build()?;
    let result = runtime.block_on(run(config.into(), data, storage, drain_for));
    runtime.shutdown_background();
    result
}

async fn listen(address: SocketAddr, key: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| {
        format!("cannot listen on {address}; stop what uses it, or set `{key}` in a config file")
    })
}

async fn run(config: Arc<Config>, data: DataDir, storage: Storage, drain_for: Duration) -> Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let listener = listen(config.listen, "listen").await?;
    let read_only = OptionFuture::from(config.status_listen.map(|address| listen(address, "status_listen")))
        .await
        .transpose()?;
    let security = Security::open(&config, &storage)?;
    let guard = security.as_ref().map(|security| security.guard(&config.cluster));
    let caller = Caller::new(tailcast_api::DEFAULT_SERVER)?
        .with_credential(security.as_ref().map(|security| security.file.clone()));
    let pool = config.cache.pool()?;
    let (routes, emulation) = (Routes::load(&config, &storage)?, Emulation::start(&config)?);
    let (loops, mut running) = Loops::start(&config, &data.identity, guard, emulation.as_deref()).await?;
    let share = share::Listener::bind(&config, &data)?;
    let rdma = rdma::Rdma::open(&config)?;
    let access = NodeAccess {
        name: config.node.clone(),
        server: listener.local_addr()?,
        duty: Duty::Active,
        roles: config.roles.clone(),
        // Small enough for any reader of JSON.
        instance: getrandom::u64().context("cannot draw a random number")? >> 11,
        loops: loops.addresses.clone(),
        certificate: data.identity.certificate.clone(),
        socket: share.as_ref().map(|share| share.path.clone()),
        has_rdma: rdma.is_some(),
    };
    let (state, revision) =
        (Mutex::new(State::new(&config, pool, routes)), watch::Sender::new(access.instance));
    let (changing, chores, health, sounding, storage_probe) = Default::default();
    let node = Arc::new(Node {
        config,
        data,
        storage,
        loops,
        access,
        state,
        changing,
        chores,
        revision,
        health,
        sounding,
        storage_probe,
        emulation,
        rdma,
        security,
        caller,
        seats: Semaphore::new(tailcast_cache::grant::seats()).into(),
    });

    let (leave, left) = oneshot::channel::<()>();
    let membership = node.join().await?.map(|membership| tokio::spawn(membership.run(left)));
    let mut stop = StopSignals::catch()?;
    tokio::spawn(node.clone().do_chores());
    tokio::spawn(sampler::run(node.clone()));
    tokio::spawn(security::follow_renewals(node.clone()));
    routing::start(&node);
    let (greeting, watched) = (node.greeting().await?, node.clone());
    let mut admin = tokio::spawn(gate::serve(listener, node.clone()));
    read_only.map(|listener| tokio::spawn(gate::serve_read_only(listener, node.clone())));
    tokio::spawn(async move { systemd::feed_watchdog(|| watched.loops.advance()).await });
    tracing::info!("{greeting}");
    systemd::ready(&greeting);
    let serving = async {
        loop {
            tokio::select! { () = stop.arrival() => break, _ = hangup.recv() => node.reload().await }
        }
        systemd::stopping();
        if !drain_for.is_zero() {
            tokio::select! {
                () = stop.arrival() => {}
                _ = tokio::time::timeout(drain_for, node.drain()) => {}
            }
        }
    };
    tokio::select! {
        () = serving => {}
        never = share::serve(share, node.clone()) => match never {},
        _ = running.join_next() => anyhow::bail!("a loop has ended; see the messages above"),
        ended = &mut admin => anyhow::bail!("the admin API has ended: {ended:?}"),
    }
    admin.abort();
    drop(leave);
    if let Some(membership) = membership {
        membership.await?;
    }
    node.loops.stop(running).await;
    tracing::info!("stopped");
    Ok(())
}
