//! Grants consumers RDMA connections to a stream's cache. The device then answers their reads by itself.

use super::{
    exposure::{Exposure, Registrations},
    permits::ConnectionPermits,
};
use crate::{lock::lock, served::ServedStreams};
use anyhow::{Context, Result};
use axum::body::Body;
use futures_util::{StreamExt, stream};
use std::{
    collections::BTreeMap,
    convert::Infallible,
    io,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};
use tailcast_api::{RdmaGrant, RdmaRequest};
use tailcast_engine::SharedCache;
use tailcast_proto::StreamId;
use tailcast_verbs::{Choice, Device, try_connection};
use tokio::{sync::watch, task::spawn_blocking, time::sleep};

/// An empty line this often makes TCP notice a consumer's host that has vanished.
const HEARTBEAT: Duration = Duration::from_secs(10);
/// A segment stays readable this long after the consumer was told that it is gone. A later read breaks the connection.
const GRACE: Duration = Duration::from_secs(2);

type Problem = Arc<Mutex<Option<String>>>;

fn note(problem: &Problem, error: Option<&io::Error>) {
    *lock(problem) = error.map(|error| format!("a stream cannot be read by RDMA: {error}"));
}

/// What a connection's consumer is told after the grant.
struct Lines {
    exposure: Arc<Exposure>,
    open: watch::Receiver<()>,
    /// `None` for a consumer of the first release, which reads only the heads.
    segments_changed: Option<watch::Receiver<()>>,
    registrations: Registrations,
    problem: Problem,
}

impl Lines {
    /// `None` once the stream is no longer served.
    async fn next(&mut self) -> Option<String> {
        let changed = async { self.segments_changed.as_mut()?.changed().await.ok() };
        tokio::select! {
            _ = self.open.changed() => return None,
            () = sleep(HEARTBEAT) => return Some("\n".into()),
            Some(()) = changed => {}
        }
        let exposure = self.exposure.clone();
        let (segments, registrations, failure) = spawn_blocking(move || exposure.segments()).await.ok()?;
        note(&self.problem, failure.as_ref());
        let earlier = std::mem::replace(&mut self.registrations, registrations);
        tokio::spawn(async move {
            sleep(GRACE).await;
            drop(earlier);
        });
        Some(serde_json::to_string(&segments).ok()? + "\n")
    }
}

pub struct RdmaGrants {
    device: Option<Arc<Device>>,
    served: Arc<ServedStreams>,
    permits: ConnectionPermits,
    /// Each connection holds a clone.
    connections: Arc<()>,
    /// By the stream's alias.
    exposures: tokio::sync::Mutex<BTreeMap<StreamId, Weak<Exposure>>>,
    problem: Problem,
}

impl RdmaGrants {
    /// A device that the config names is required.
    pub fn open(choice: &Choice, served: Arc<ServedStreams>, permits: ConnectionPermits) -> Result<Self> {
        let device =
            Device::open(choice).map(Arc::new).and_then(|device| try_connection(&device).map(|()| device));
        let device = match (device, choice) {
            (Ok(device), _) => Some(device),
            (Err(error), Choice::Named { .. }) => {
                return Err(error).context("cannot use the port that `rdma` names");
            }
            (Err(error), _) => {
                tracing::debug!("no RDMA: {error}");
                None
            }
        };
        Ok(Self {
            device,
            served,
            permits,
            connections: Arc::default(),
            exposures: Default::default(),
            problem: Problem::default(),
        })
    }

    /// The device's port, if the node has one.
    pub fn port(&self) -> Option<String> {
        self.device.as_ref().map(ToString::to_string)
    }

    pub fn connections(&self) -> usize {
        Arc::strong_count(&self.connections) - 1
    }

    pub fn problem(&self) -> Option<String> {
        lock(&self.problem).clone()
    }

    /// The connection lasts for as long as the body is held, and the stream is served.
    pub async fn grant(&self, request: RdmaRequest) -> Result<Body> {
        let device = self.device.clone().context("the node has no RDMA device; see its `rdma` key")?;
        let permit = self.permits.take()?;
        let _granting = self.served.begin_grant().await;
        let served = self.served.with(request.id, |served| {
            let is_current = request.alias.is_none_or(|alias| alias == served.cache().alias);
            is_current.then(|| (served.cache().clone(), served.watch()))
        });
        let (cache, open) = served.flatten().context("the node does not serve the stream, or not yet")?;
        let exposure = self.expose(device, cache).await?;
        let heads = exposure.heads().clone();
        let key = heads.key();
        let responder = spawn_blocking(move || heads.accept(&request.endpoint)).await??;
        let grant = RdmaGrant { endpoint: responder.endpoint(), key, bytes: exposure.heads_bytes() };
        let grant = serde_json::to_string(&grant)? + "\n";
        let mut segments_changed = request.has_segments.then(|| exposure.cache().lender.watch_segments());
        segments_changed.iter_mut().for_each(watch::Receiver::mark_changed);
        let lines = Lines {
            exposure,
            open,
            segments_changed,
            registrations: Vec::new(),
            problem: self.problem.clone(),
        };
        let held = (responder, self.connections.clone(), permit);
        let lines = stream::unfold((lines, held), |(mut lines, held)| async move {
            Some((lines.next().await?, (lines, held)))
        });
        Ok(Body::from_stream(stream::iter([grant]).chain(lines).map(Ok::<_, Infallible>)))
    }

    async fn expose(&self, device: Arc<Device>, cache: Arc<SharedCache>) -> Result<Arc<Exposure>> {
        let mut exposures = self.exposures.lock().await;
        let alias = cache.alias;
        let known = exposures.get(&alias).and_then(Weak::upgrade);
        if let Some(exposure) = known.filter(|known| Arc::ptr_eq(known.cache(), &cache)) {
            return Ok(exposure);
        }
        let export = self.served.export(&cache).await?;
        let exposure = spawn_blocking(move || Exposure::new(&device, cache, export)).await?;
        note(&self.problem, exposure.as_ref().err());
        let exposure = Arc::new(exposure?);
        exposures.retain(|_, exposure| exposure.strong_count() > 0);
        exposures.insert(alias, Arc::downgrade(&exposure));
        Ok(exposure)
    }
}
