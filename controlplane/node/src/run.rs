//! A node as a process: its listeners, its signals and its stop.

use crate::{
    admin,
    membership::{GOSSIP_SLACK, Membership, Orders},
    monitoring::StatusMonitor,
    start::{Started, start},
    storage::{DataDir, Storage},
};
use anyhow::Result;
use futures_util::future::OptionFuture;
use std::{net::SocketAddr, sync::Arc, time::Duration};
use tailcast_api::{NodeStatus, Order};
use tailcast_config::{Config, DiskIo};
use tailcast_proto::placement::Duty;
use tailcast_service::{
    ports,
    process::{StopSignals, raise_file_limit},
    systemd,
};
use tailcast_trust::Actor;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

/// A storage that hangs must not keep a node from stopping.
const WITHDRAW_WAIT: Duration = Duration::from_secs(3);

/// Runs a node until SIGINT or SIGTERM, and then drains it for `drain_for` at most. `check_host` is called once
/// the data directory is locked, and before any device is opened.
pub fn serve(mut config: Config, drain_for: Duration, check_host: fn(&Config)) -> Result<()> {
    raise_file_limit();
    let data = DataDir::open(config.data_directory()?)?;
    check_host(&config);
    let storage = Storage::open(&config, &data)?;
    // With io_uring a loop opens, inspects and closes some files itself, and would wait for their server.
    if config.disk.io == DiskIo::Auto && tailcast_store::is_remote(storage.root()) {
        config.disk.io = DiskIo::Threads;
    }
    // One worker for the API, and blocking threads for recovery.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("control")
        .enable_all()
        .build()?;
    let result = runtime.block_on(run(config.into(), data, storage.into(), drain_for));
    runtime.shutdown_background();
    result
}

async fn listen(address: SocketAddr, key: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.map_err(|error| ports::cannot_listen(address, key, error))
}

async fn run(config: Arc<Config>, data: DataDir, storage: Arc<Storage>, drain_for: Duration) -> Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let listener = listen(config.listen, "listen").await?;
    let read_only = OptionFuture::from(config.status_listen.map(|address| listen(address, "status_listen")))
        .await
        .transpose()?;
    let kafka_socket = OptionFuture::from(config.kafka.listen.map(|address| listen(address, "kafka.listen")))
        .await
        .transpose()?;
    let kafka_address = kafka_socket.as_ref().map(TcpListener::local_addr).transpose()?;
    let Started {
        api,
        read_only_api,
        security,
        socket,
        mappings,
        status,
        settings,
        routing,
        membership,
        absentees,
        orders,
        gossip,
        loops,
        kafka,
        mut running,
    } = start(&config, &data, &storage, listener.local_addr()?, kafka_address).await?;

    let (leave, left) = oneshot::channel::<()>();
    let gossip = gossip.map(|gossip| tokio::spawn(gossip.run(left)));
    let mut stop = StopSignals::catch()?;
    let ready_line = status.ready_line().await?;
    let audit = security.audit().clone();
    let mut admin = admin::serve(listener, api, security);
    if let Some(listener) = read_only {
        admin::serve_read_only(listener, read_only_api);
    }
    if let Some((kafka, socket)) = kafka.as_ref().zip(kafka_socket) {
        kafka.serve(socket.into_std()?)?;
    }
    let watched = loops.clone();
    tokio::spawn(async move { systemd::feed_watchdog(|| watched.advance()).await });
    tracing::info!("{ready_line}");
    systemd::ready(&ready_line);
    let reload = async || {
        systemd::reloading();
        settings.reload(routing.routes().topology()).await;
        audit.change(&Actor::default(), "reloaded the config", settings.problem().as_deref());
        systemd::ready(&status.ready_line().await.unwrap_or_default());
    };
    let serving = async {
        loop {
            tokio::select! { () = stop.arrival() => break, _ = hangup.recv() => reload().await }
        }
        systemd::stopping();
        // An operator has drained it, which is how a node is taken away.
        if membership.order() == Order::Drain {
            let _ = tokio::time::timeout(WITHDRAW_WAIT, absentees.withdraw()).await;
        }
        if !drain_for.is_zero() {
            tokio::select! {
                () = stop.arrival() => {}
                _ = tokio::time::timeout(drain_for, drain(&config, &orders, &membership, &status)) => {}
            }
        }
    };
    tokio::select! {
        () = serving => {}
        never = mappings.serve(socket) => match never {},
        _ = running.join_next() => anyhow::bail!("a loop has ended; see the messages above"),
        ended = &mut admin => anyhow::bail!("the admin API has ended: {ended:?}"),
    }
    admin.abort();
    drop(leave);
    if let Some(gossip) = gossip {
        gossip.await?;
    }
    loops.stop(running).await;
    let _ = tokio::time::timeout(WITHDRAW_WAIT, tokio::task::spawn_blocking(move || audit.close())).await;
    tracing::info!("stopped");
    Ok(())
}

/// Before a stop: hands the shards over, and waits for the chunks to expire if they have no other replica. It
/// returns early if no node is left to take them.
async fn drain(config: &Config, orders: &Orders, membership: &Membership, monitor: &StatusMonitor) {
    if orders.give(&config.node, Order::Drain).await.is_err() {
        return;
    }
    while let Ok(status) = monitor.status().await {
        let others = |node: &NodeStatus| node.name != status.node && node.duty.takes_writes();
        let are_chunks_safe = config.cache.replicas > 1 || status.duty == Duty::Standby;
        if !membership.nodes().iter().any(others) {
            return;
        }
        if are_chunks_safe && !status.has_shards() {
            // The others must have heard, or they would still send it chunks.
            tokio::time::sleep(GOSSIP_SLACK / 2).await;
            return tracing::info!("drained");
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
