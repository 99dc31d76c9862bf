//! Grants consumers on this host a read-only mapping of a stream's cache.

use super::{Node, data_dir::DataDir};
use crate::config::Config;
use anyhow::{Context, Result};
use std::{
    convert::Infallible,
    fs, io,
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, PermissionsExt},
    },
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tailcast_cache::grant::{self, ShortPath};
use tokio::{
    io::AsyncReadExt,
    net::{UnixListener, UnixStream},
    time::timeout,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Listener {
    socket: UnixListener,
    pub path: PathBuf,
}

impl Listener {
    /// A socket that the config names is required. The default one is not, as some file systems cannot hold it.
    pub fn bind(config: &Config, data: &DataDir) -> Result<Option<Self>> {
        let path =
            std::path::absolute(config.socket.clone().unwrap_or_else(|| data.root.join("cache.sock")))?;
        match listen(&path)
            .with_context(|| format!("cannot listen on {}; set `socket` to another path", path.display()))
        {
            Ok(socket) => Ok(Some(Self { socket, path })),
            Err(error) if config.socket.is_some() => Err(error),
            Err(error) => {
                tracing::warn!("consumers on this host will read by the network: {error:#}");
                Ok(None)
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    path.to_str().ok_or_else(|| io::Error::other("the path is not UTF-8"))?;
    let short = ShortPath::to(path)?;
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(&short.path).is_err() {
        fs::remove_file(path)?;
    }
    let socket = UnixListener::bind(&short.path)?;
    // Every local user can read the same bytes over UDP. The directory's mode decides who gets this far.
    fs::set_permissions(path, fs::Permissions::from_mode(0o666))?;
    Ok(socket)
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

/// Holds the connection until the consumer or the stream goes. A request that is not granted just ends it.
async fn lend(mut consumer: UnixStream, node: Arc<Node>) -> Option<()> {
    let mut request = [0; grant::REQUEST_BYTES];
    timeout(REQUEST_TIMEOUT, consumer.read_exact(&mut request)).await.ok()?.ok()?;
    let stream = grant::requested(node.access.instance, &request)?;
    let (cache, mut open, sent) = {
        let state = node.state();
        let served = state.served.get(&stream)?;
        served.cache.mappings.fetch_add(1, Ordering::SeqCst);
        (served.cache.clone(), served.open.subscribe(), grant::send(&consumer, served.region.as_fd()))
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
