//! Finding the process's source for a stream, or starting one.

use super::{Source, heads::Heads, roam, view::View};
use crate::{Client, ConsumerOptions, Error, Via, failover::Refuge, sharing::Registry};
use std::{
    path::Path,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tailcast_api::{Access, Origin};
use tailcast_proto::{Name, ShardId, StreamId};
use tailcast_trust::Right;
use tokio::{runtime, sync::Mutex, task::JoinSet};

/// All that two consumers must agree on to share a source. Its tasks end with their runtime.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    runtime: runtime::Id,
    origin: Origin,
    is_away: bool,
    stream: StreamId,
    cluster: Name,
    via: Via,
    may_use_agent: bool,
    agent_socket: Option<Arc<Path>>,
    poll: Option<Duration>,
    failover_after: Option<Duration>,
}

/// The latest source, and the latest failure to start one, which is the answer to all who were waiting for it.
pub(super) type Slot = Mutex<(Weak<Source>, Option<(Instant, Error)>)>;

static SOURCES: Registry<Key, Slot> = Registry::new();

impl Source {
    /// A source that has fresh heads for `shards`. Without a `refuge`, it makes one if the options ask for failover.
    pub async fn attach(
        client: &Client,
        access: Arc<Access>,
        options: &ConsumerOptions,
        shards: &[ShardId],
        refuge: Option<&Arc<Refuge>>,
    ) -> Result<Arc<Self>, Error> {
        client.require(Right::Consume, &access.stream.name)?;
        let slot = SOURCES.get(Key {
            runtime: runtime::Handle::current().id(),
            origin: refuge.map_or(client, |refuge| &refuge.home).caller.origin(),
            is_away: client.is_away,
            stream: access.stream.id,
            cluster: access.cluster.clone(),
            via: options.via,
            may_use_agent: options.may_use_agent,
            agent_socket: options.agent_socket.clone(),
            poll: options.poll,
            failover_after: options.failover_after,
        });
        let (asked_at, mut latest) = (Instant::now(), slot.lock().await);
        let current =
            latest.0.upgrade().filter(|source| source.check().is_ok() && source.view.agrees_with(&access));
        let source = match (current, &latest.1) {
            (Some(source), _) => source,
            (None, Some((failed_at, error))) if *failed_at > asked_at => return Err(error.clone()),
            (None, _) => {
                let view = Box::pin(View::open(client.clone(), access, options)).await;
                latest.1 = view.as_ref().err().map(|error| (Instant::now(), error.clone()));
                Self::start(view?.into(), options, refuge, slot.clone())
            }
        };
        latest.0 = Arc::downgrade(&source);
        drop(latest);
        source.follow(shards).await?;
        Ok(source)
    }

    fn start(
        view: Arc<View>,
        options: &ConsumerOptions,
        refuge: Option<&Arc<Refuge>>,
        slot: Arc<Slot>,
    ) -> Arc<Self> {
        let (access, paths) = (&view.access, &view.paths);
        let text = format!(
            "reading stream {} in cluster {} by {}: {}",
            access.stream.name,
            access.cluster,
            paths.via(),
            paths.why()
        );
        if options.via == Via::Agent && paths.awaits_agent {
            tracing::warn!("{text}")
        } else {
            tracing::debug!("{text}")
        }
        let new_refuge = || Some(Arc::new(Refuge::new(view.client.clone(), access, options.failover_after?)));
        let refuge = refuge.cloned().or_else(new_refuge);
        Arc::new_cyclic(|source| {
            let mut followers = JoinSet::new();
            if (access.is_shared || paths.pass.ticket().is_some()) && paths.agent.is_none() {
                followers.spawn(view.clone().follow_cluster());
            }
            if paths.awaits_agent {
                followers.spawn(view.clone().await_agent(options.agent_socket.clone()));
            }
            if let Some(refuge) = &refuge {
                followers.spawn(roam::watch(source.clone(), view.clone(), refuge.clone()));
            }
            Self {
                view: view.clone(),
                heads: Heads::new(view.clone(), options.poll),
                fresh_heads: (0..access.stream.shards).map(|_| Default::default()).collect(),
                is_followed_by_agent: (0..access.stream.shards).map(|_| false.into()).collect(),
                budgets: Default::default(),
                poll: options.poll,
                refuge,
                _followers: followers,
                _slot: slot,
            }
        })
    }
}
