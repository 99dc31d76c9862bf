//! Starts the host agent from its config.

use anyhow::{Context, Result, ensure};
use futures_util::future::OptionFuture;
use std::{io, path::Path, sync::Arc};
use tailcast_agent::{PortDriver, Settings};
use tailcast_api::AdminClient;
use tailcast_cache::grant::{self, SocketFile};
use tailcast_client::{
    Via,
    internal::{self, Datagrams},
};
use tailcast_config::{Config, PortKind};
use tailcast_net::poll::Sleeper;
use tailcast_service::{
    ports,
    process::{StopSignals, raise_file_limit},
    systemd,
};
use tokio::net::UnixListener;

/// Runs until SIGINT or SIGTERM. It contacts the cluster only when a consumer asks for a stream.
pub async fn run(admin: &AdminClient, config: Config, via: Via) -> Result<()> {
    raise_file_limit();
    let has_own_port = config.port.kind != PortKind::Kernel;
    ensure!(
        !(has_own_port && via == Via::Rdma),
        "the config asks for a DPDK port or an XDP port, which RDMA would not use; drop one of them"
    );
    if via == Via::Rdma {
        internal::check_rdma()?;
    }
    let mut stop = StopSignals::catch()?;
    let path = config.socket.clone().unwrap_or_else(|| internal::agent_sockets().remove(0));
    let (listener, _file) = listen(&path).with_context(|| {
        format!(
            "cannot listen on {}; a host needs one agent for a cluster, and another needs its own --socket",
            path.display()
        )
    })?;
    let pump = has_own_port.then(|| start_port(&config)).transpose()?;
    let settings = Settings {
        client: internal::client(admin),
        via: if has_own_port { Via::Network } else { via },
        pool: tailcast_service::memory::open_pool(&config)?,
        port: pump.clone().map(|pump| pump as Arc<dyn Datagrams>),
        stream_quota: config.cache.stream_quota.0,
        lifetime: config.cache.lifetime,
    };
    let server = admin.given();
    let port = config.port.kind.word();
    let ready_line =
        format!("the agent for {server} is ready at {}: via {}, {port} port", path.display(), settings.via);
    tracing::info!("{ready_line}");
    systemd::ready(&ready_line);
    let advances =
        || async { OptionFuture::from(pump.as_ref().map(|pump| pump.advances())).await != Some(false) };
    tokio::select! {
        () = stop.arrival() => {}
        never = systemd::feed_watchdog(advances) => match never {},
        never = tailcast_agent::serve(listener, settings) => match never {},
    }
    systemd::stopping();
    tracing::info!("stopped");
    Ok(())
}

fn listen(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    let (listener, file) = grant::listen(path)?;
    Ok((UnixListener::from_std(listener)?, file))
}

fn start_port(config: &Config) -> Result<Arc<PortDriver>> {
    let sleeper = Sleeper::new()?;
    let port = ports::open(config, &[sleeper.clone().into()])?.0.remove(0);
    Ok(PortDriver::start(port, config.loops.cores[0], config.loops.polling.into(), sleeper)?)
}
