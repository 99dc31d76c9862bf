//! Grants consumers RDMA connections to a stream's cache. The device then answers their reads by itself.

use super::Node;
use crate::config::Config;
use anyhow::{Context, Result};
use axum::body::Body;
use futures_util::{StreamExt, stream};
use std::{convert::Infallible, sync::Arc, time::Duration};
use tailcast_api::{RdmaGrant, RdmaRequest};
use tailcast_verbs::{Choice, Device, Exposed};
use tokio::{task::spawn_blocking, time::timeout};

/// An empty line this often makes TCP notice a consumer's host that has vanished.
const HEARTBEAT: Duration = Duration::from_secs(10);

pub struct Rdma {
    pub device: Arc<Device>,
    /// Each connection holds a clone.
    connections: Arc<()>,
}

impl Rdma {
    /// A device that the config names is required.
    pub fn open(config: &Config) -> Result<Option<Self>> {
        match (Device::open(&config.rdma), &config.rdma) {
            (Ok(device), _) => Ok(Some(Self { device: device.into(), connections: Arc::default() })),
            (Err(error), Choice::Named { .. }) => Err(error).context("cannot use the port that `rdma` names"),
            (Err(error), _) => {
                tracing::debug!("no RDMA: {error}");
                Ok(None)
            }
        }
    }

    pub fn connections(&self) -> usize {
        Arc::strong_count(&self.connections) - 1
    }
}

impl Node {
    /// The connection lasts for as long as the body is held, and the stream is served.
    pub async fn grant_rdma(&self, request: RdmaRequest) -> Result<Body> {
        let rdma = self.rdma.as_ref().context("the node has no RDMA device; see its `rdma` key")?;
        let seat = self.seat()?;
        let served = self.state().served.get(&request.id).map(|served| {
            ((**served.region.memory()).clone(), served.exposed.clone(), served.open.subscribe())
        });
        let (memory, exposed, open) = served.context("the node does not serve the stream, or not yet")?;
        let (device, bytes) = (rdma.device.clone(), memory.bytes());
        let exposing =
            || async { spawn_blocking(move || Exposed::new(&device, memory.base(), bytes)).await? };
        let exposed = exposed.get_or_try_init(exposing).await;
        self.state().rdma_problem =
            exposed.as_ref().err().map(|error| format!("a stream cannot be read by RDMA: {error}"));
        let (exposed, connection) = (exposed?.clone(), rdma.connections.clone());
        let key = exposed.key();
        let responder = spawn_blocking(move || exposed.accept(&request.endpoint)).await??;
        let grant = serde_json::to_string(&RdmaGrant { endpoint: responder.endpoint(), key, bytes })? + "\n";
        let heartbeats =
            stream::unfold((open, (responder, connection, seat)), |(mut open, held)| async move {
                timeout(HEARTBEAT, open.changed()).await.is_err().then(|| ("\n".to_owned(), (open, held)))
            });
        Ok(Body::from_stream(stream::iter([grant]).chain(heartbeats).map(Ok::<_, Infallible>)))
    }
}
