//! Grants consumers on this host a read-only mapping of a stream's cache.

use super::permits::ConnectionPermits;
use crate::{security::Security, served::ServedStreams, storage::DataDir};
use anyhow::{Context, Result, bail};
use std::{
    convert::Infallible,
    io,
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tailcast_cache::{
    grant::{self, SocketFile},
    lending,
};
use tailcast_config::Config;
use tailcast_engine::SharedCache;
use tailcast_trust::{Actor, Purpose};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    sync::watch,
    time::timeout,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
    _file: SocketFile,
}

impl Socket {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A socket that the config names is required. The default one is not, as some file systems cannot hold it.
    pub fn bind(config: &Config, data: &DataDir) -> Result<Option<Self>> {
        let path =
            std::path::absolute(config.socket.clone().unwrap_or_else(|| data.root().join("cache.sock")))?;
        match listen(&path)
            .with_context(|| format!("cannot listen on {}; set `socket` to another path", path.display()))
        {
            Ok((listener, _file)) => Ok(Some(Self { listener, path, _file })),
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

pub struct MappingGrants {
    instance: u64,
    security: Arc<Security>,
    served: Arc<ServedStreams>,
    permits: ConnectionPermits,
}

impl MappingGrants {
    pub fn new(
        instance: u64,
        security: Arc<Security>,
        served: Arc<ServedStreams>,
        permits: ConnectionPermits,
    ) -> Self {
        Self { instance, security, served, permits }
    }

    pub async fn serve(self: Arc<Self>, socket: Option<Socket>) -> Infallible {
        let Some(socket) = socket else { return std::future::pending().await };
        loop {
            match socket.listener.accept().await {
                Ok((consumer, _)) => drop(tokio::spawn(self.clone().grant(consumer))),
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
    async fn grant(self: Arc<Self>, mut consumer: UnixStream) -> Option<()> {
        let mut request = [0; grant::REQUEST_BYTES];
        timeout(REQUEST_TIMEOUT, consumer.read_exact(&mut request)).await.ok()?.ok()?;
        let granting = async {
            let permit = self.permits.take()?;
            let _granting = self.served.begin_grant().await;
            let (cache, open) = self.admit(&request)?;
            let export = self.served.export(&cache).await?;
            let sockets =
                lending::pair().context("the node is short of descriptors; raise its limit on open files")?;
            anyhow::Ok((permit, cache, open, export, sockets))
        };
        let (_permit, cache, mut open, export, (ours, theirs)) = match granting.await {
            Ok(granted) => granted,
            Err(reason) => return consumer.write_all(&grant::refusal(&reason.to_string())).await.ok(),
        };
        cache.mappings.fetch_add(1, Ordering::SeqCst);
        if grant::send(&consumer, export.region().as_fd(), theirs).is_ok() {
            // A loan may outlive the connection, so its pins are heeded until the consumer has closed that socket too.
            tokio::select! {
                _ = async { tokio::join!(consumer.read_u8(), lending::serve(ours, cache.lender.clone())) } => {}
                _ = open.changed() => {}
            }
        }
        cache.mappings.fetch_sub(1, Ordering::SeqCst);
        Some(())
    }

    /// The cache that was asked for, and what ends when it is no longer served.
    fn admit(&self, request: &[u8; grant::REQUEST_BYTES]) -> Result<(Arc<SharedCache>, watch::Receiver<()>)> {
        let (id, proof) = grant::requested(self.instance, request).context("the socket is another node's")?;
        let stream = self.served.resolve(id);
        if !self.security.tickets(stream).accept(Purpose::Mapping(self.instance), proof) {
            let reason =
                "the consumer has no ticket to the stream; give it a credential with the consume right";
            self.security.deny(Actor::default().denial(format!("map the cache of stream {stream}"), reason));
            bail!(reason);
        }
        let found = self.served.with(stream, |served| (served.cache().clone(), served.watch()));
        let found = found.filter(|(cache, _)| [stream, cache.alias].contains(&id));
        found.context("the node does not serve the stream, or not yet")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, stream};
    use tailcast_trust::Tickets;

    #[tokio::test]
    async fn a_mapping_holds_a_permit_until_its_consumer_goes() {
        let bench = Bench::sole();
        let stream = stream(1, "a");
        bench.served.open(&stream, true).await.unwrap();
        let grants =
            Arc::new(MappingGrants::new(1, Arc::default(), bench.served.clone(), ConnectionPermits::new(1)));
        let (mut consumer, accepted) = UnixStream::pair().unwrap();
        let granting = tokio::spawn(grants.clone().grant(accepted));
        let proof = Tickets::default().prove(Purpose::Mapping(1));
        consumer.write_all(&grant::request(1, stream.id, proof)).await.unwrap();
        consumer.read_u8().await.unwrap();
        assert!(bench.served.mappings() == 1 && grants.permits.take().is_err());
        drop(consumer);
        granting.await.unwrap();
        assert!(bench.served.mappings() == 0 && grants.permits.take().is_ok());
    }
}
