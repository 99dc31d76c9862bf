//! Finding the fetcher that a consumer can share, or starting one.

use super::{
    failover,
    fallbacks::Fallbacks,
    fetcher::{Fetcher, Slot},
    options::{ReadOptions, Via},
    paths::Transports,
    rdma::RdmaDevice,
    view::View,
};
use crate::{Error, cluster::Cluster, sharing::Registry};
use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Access, Origin};
use tailcast_proto::{Name, ShardId, StreamId};
use tailcast_trust::Right;
use tokio::{runtime, task::JoinSet};

/// All that two consumers must agree on to share a fetcher. Its tasks end with their runtime.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    runtime: runtime::Id,
    origin: Origin,
    is_fallback: bool,
    stream: StreamId,
    cluster: Name,
    via: Via,
    may_use_agent: bool,
    agent_socket: Option<Arc<Path>>,
    poll: Option<Duration>,
    failover_after: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Fetchers {
    slots: Registry<Key, Slot>,
    transports: Transports,
}

impl Fetchers {
    pub fn rdma_device(&self) -> &RdmaDevice {
        &self.transports.rdma_device
    }

    /// A fetcher that has fresh heads for `shards`. Without `fallbacks`, it makes its own if the options ask for
    /// failover.
    pub async fn attach(
        &self,
        cluster: &Cluster,
        access: Arc<Access>,
        options: &ReadOptions,
        shards: &[ShardId],
        fallbacks: Option<&Arc<Fallbacks>>,
    ) -> Result<Arc<Fetcher>, Error> {
        cluster.require(Right::Consume, &access.stream.name).await?;
        if !options.shares {
            let transports = Transports { rdma_device: self.rdma_device().clone(), ..Transports::default() };
            let view = Box::pin(View::open(cluster.clone(), access, options, &transports)).await?;
            let fetcher = Self::start(view.into(), options, fallbacks, Arc::default());
            return fetcher.follow(shards).await.map(|()| fetcher.clone());
        }
        let slot = self.slots.get(Key {
            runtime: runtime::Handle::current().id(),
            origin: fallbacks.map_or(cluster, |fallbacks| &fallbacks.home).admin.origin(),
            is_fallback: cluster.is_fallback,
            stream: access.stream.id,
            cluster: access.cluster.clone(),
            via: options.via,
            may_use_agent: options.may_use_agent,
            agent_socket: options.agent_socket.clone(),
            poll: options.poll,
            failover_after: options.failover_after,
        });
        let asked_at = Instant::now();
        let mut latest = slot.lock().await;
        let current = latest.fetcher.upgrade().filter(|fetcher| fetcher.serves(&access));
        let fetcher = match (current, &latest.failure) {
            (Some(fetcher), _) => fetcher,
            (None, Some((failed_at, error))) if *failed_at > asked_at => return Err(error.clone()),
            (None, _) => {
                let view = Box::pin(View::open(cluster.clone(), access, options, &self.transports)).await;
                latest.failure = view.as_ref().err().map(|error| (Instant::now(), error.clone()));
                Self::start(view?.into(), options, fallbacks, slot.clone())
            }
        };
        latest.fetcher = Arc::downgrade(&fetcher);
        drop(latest);
        fetcher.follow(shards).await?;
        Ok(fetcher)
    }

    fn start(
        view: Arc<View>,
        options: &ReadOptions,
        fallbacks: Option<&Arc<Fallbacks>>,
        slot: Arc<Slot>,
    ) -> Arc<Fetcher> {
        let access = &view.access;
        let paths = &view.paths;
        let text = format!(
            "reading stream {} in cluster {} by {}: {}",
            access.stream.name,
            access.cluster,
            paths.via(),
            paths.why()
        );
        if options.via == Via::Agent && paths.awaits_agent() {
            tracing::warn!("{text}")
        } else {
            tracing::debug!("{text}")
        }
        let new_fallbacks =
            || Some(Arc::new(Fallbacks::new(view.cluster.clone(), access, options.failover_after?)));
        let fallbacks = fallbacks.cloned().or_else(new_fallbacks);
        Arc::new_cyclic(|fetcher| {
            let mut tasks = JoinSet::new();
            // An agent follows the cluster for us.
            if paths.agent().is_none() {
                tasks.spawn(view.clone().follow_cluster());
            }
            if paths.awaits_agent() {
                tasks.spawn(view.clone().await_agent(options.agent_socket.clone()));
            }
            if let Some(fallbacks) = &fallbacks {
                tasks.spawn(failover::watch(fetcher.clone(), view.clone(), fallbacks.clone()));
            }
            Fetcher::new(view.clone(), options.poll, fallbacks, tasks, slot)
        })
    }
}
