//! Grants consumers on this host a read-only mapping of a stream's cache.

use super::{Node, data_dir::DataDir};
use crate::config::Config;
use anyhow::{Context, Result, bail};
use std::{
    convert::Infallible,
    io,
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tailcast_cache::grant::{self, SocketFile};
use tailcast_trust::Purpose;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    sync::OwnedSemaphorePermit,
    time::timeout,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Listener {
    socket: UnixListener,
    pub path: PathBuf,
    _file: SocketFile,
}

impl Listener {
    /// A socket that the config names is required. The default one is not, as some file systems cannot hold it.
    pub fn bind(config: &Config, data: &DataDir) -> Result<Option<Self>> {
        let path =
            std::path::absolute(config.socket.clone().unwrap_or_else(|| data.root.join("cache.sock")))?;
        match listen(&path)
            .with_context(|| format!("cannot listen on {}; set `socket` to another path", path.display()))
        {
            Ok((socket, _file)) => Ok(Some(Self { socket, path, _file })),
            Err(error) if config.socket.is_some() => Err(error),
            Err(error) => {
                tracing::warn!("consumers on this host will read by the network: {error:#}");
                Ok(None)
            }
        }
    }
}

fn listen(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    path.to_str().ok_or_else(|| io::Error::other("the path is not UTF-8"))?;
    let (socket, file) = grant::listen(path)?;
    Ok((UnixListener::from_std(socket)?, file))
}

impl Node {
    /// A consumer that holds a mapping or a queue pair holds a socket, and must not take the last from the files.
    pub fn seat(&self) -> Result<OwnedSemaphorePermit> {
        let seat = self.seats.clone().try_acquire_owned().ok();
        seat.context("the node has too many consumers; run `tailcast agent` on their hosts, or raise its limit on open files")
    }
}

pub async fn serve(listener: Option<Listener>, node: Arc<Node>) -> Infallible {
    let Some(listener) = listener else { return std::future::pending().await };
    loop {
        match listener.socket.accept().await {
            Ok((consumer, _)) => drop(tokio::spawn(lend(consumer, node.clone()))),
            Err(error) => {
                tracing::warn!(
                    "cannot accept a consumer on this host: {error}; raise the limit on open files"
                );
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

/// Holds the connection until the consumer or the stream goes.
async fn lend(mut consumer: UnixStream, node: Arc<Node>) -> Option<()> {
    let mut request = [0; grant::REQUEST_BYTES];
    timeout(REQUEST_TIMEOUT, consumer.read_exact(&mut request)).await.ok()?.ok()?;
    let granted = node.seat().and_then(|seat| {
        let (stream, proof) =
            grant::requested(node.access.instance, &request).context("the socket is another node's")?;
        if !node.tickets(stream).accept(Purpose::Mapping(node.access.instance), proof) {
            node.count_denial();
            bail!("the consumer has no ticket to the stream; give it a credential with the consume right");
        }
        let state = node.state();
        let served = state.served.get(&stream).context("the node does not serve the stream, or not yet")?;
        served.cache.mappings.fetch_add(1, Ordering::SeqCst);
        Ok((
            seat,
            served.cache.clone(),
            served.open.subscribe(),
            grant::send(&consumer, served.region.as_fd()),
        ))
    });
    let (_seat, cache, mut open, sent) = match granted {
        Ok(granted) => granted,
        Err(reason) => return consumer.write_all(&grant::refusal(&reason.to_string())).await.ok(),
    };
    if sent.is_ok() {
        tokio::select! {
            _ = consumer.read_u8() => {}
            _ = open.changed() => {}
        }
    }
    cache.mappings.fetch_sub(1, Ordering::SeqCst);
    Some(())
}
