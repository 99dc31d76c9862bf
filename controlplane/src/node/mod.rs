//! A running node: starts the loops, and keeps the streams that they serve in step with the catalog.

mod admin;
mod catalog;
mod chain;
mod changes;
mod data_dir;
mod loops;
mod neighbours;
mod ports;
mod served;
mod share;
mod status;

use crate::config::Config;
use anyhow::{Context, Result};
use catalog::Catalog;
use data_dir::DataDir;
use loops::Loops;
use served::Served;
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};
use tailcast_api::NodeAccess;
use tailcast_hugepages::{Backing, Pool};
use tailcast_proto::{Name, StreamId};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::watch,
};

/// What changes while a node runs. Its lock is never held across an await.
struct State {
    catalog: Catalog,
    pool: Pool,
    served: BTreeMap<StreamId, Served>,
    /// Why a stream could not be opened or removed. It is tried again.
    stream_problems: BTreeMap<StreamId, String>,
    neighbour_problems: BTreeMap<Name, String>,
}

struct Node {
    config: Config,
    data: DataDir,
    loops: Loops,
    access: NodeAccess,
    state: Mutex<State>,
    /// Held for the whole of a change to a stream.
    changing: tokio::sync::Mutex<()>,
    /// Advances when the catalog or the set of served streams does.
    revision: watch::Sender<u64>,
}

impl Node {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs a node until SIGINT or SIGTERM.
pub fn serve(config: Config) -> Result<()> {
    raise_file_limit();
    let data = DataDir::open(config.data.as_deref(), &config.cluster)?;
    // One worker for the API, and blocking threads for recovery.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("control")
        .enable_all()
        .build()?;
    let result = runtime.block_on(run(config, data));
    runtime.shutdown_background();
    result
}

async fn run(config: Config, data: DataDir) -> Result<()> {
    let listener = TcpListener::bind(config.listen).await.with_context(|| {
        format!("cannot listen on {}; stop what uses it, or set `listen` in a config file", config.listen)
    })?;
    let backing = if config.cache.memory == crate::config::Memory::Hugetlb {
        Backing::Hugetlb
    } else {
        Backing::Ordinary
    };
    let (catalog, pool) =
        (Catalog::load(&data)?, after_predecessor(|| Pool::new(backing, config.cache.bytes()))?);
    let (loops, mut running) = Loops::start(&config, &data.identity).await?;
    let share = share::Listener::bind(&config, &data)?;
    let instance = getrandom::u64().context("cannot draw a random number")? >> 11;
    let access = NodeAccess {
        name: config.node.clone(),
        instance,
        loops: loops.addresses.clone(),
        certificate: data.identity.certificate.clone(),
        socket: share.as_ref().map(|share| share.path.clone()),
    };
    let (served, stream_problems, neighbour_problems) = Default::default();
    let state = Mutex::new(State { catalog, pool, served, stream_problems, neighbour_problems });
    let revision = watch::Sender::new(instance);
    let node = Arc::new(Node { config, data, loops, access, state, changing: Default::default(), revision });

    node.open_catalog().await;
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::spawn(node.clone().retry_problems());
    neighbours::follow_all(&node)?;
    tracing::info!("{}", node.greeting(listener.local_addr()?).await?);
    let mut admin = tokio::spawn(axum::serve(listener, admin::router(node.clone())).into_future());
    tokio::select! {
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        never = share::serve(share, node.clone()) => match never {},
        _ = running.join_next() => anyhow::bail!("a loop has ended; see the messages above"),
        ended = &mut admin => anyhow::bail!("the admin API has ended: {ended:?}"),
    }
    admin.abort();
    node.loops.stop(running).await;
    tracing::info!("stopped");
    Ok(())
}

/// Retries for a second. A node that was just killed needs a moment to let go of its lock, and its consumers to let
/// go of its hugepages.
fn after_predecessor<T, E>(mut take: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    for _ in 0..20 {
        if let Ok(taken) = take() {
            return Ok(taken);
        }
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    take()
}

/// Each shard keeps a file open, and each mapping a socket.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If it is refused, the error comes later and names the limit.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
