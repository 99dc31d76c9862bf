//! What the Kafka listener needs of the node. The listener has threads of its own, and whatever waits or changes
//! something runs on the control plane's.

use crate::{
    catalog::Catalog,
    monitoring::StreamMonitor,
    placement::ScheduleStore,
    security::Security,
    streams::{Editor, Reconciler, StreamQuota},
};
use anyhow::{Context, Result};
use std::{net::SocketAddr, sync::Arc, time::Duration};
use tailcast_api::{
    AdminClient, Definition, NewStream, Settings,
    group::{AnyReply, GroupError, GroupErrorKind, GroupRequest, Scope},
};
use tailcast_config::Config;
use tailcast_groups::Groups;
use tailcast_kafka::{Host, Listener, Node, Task};
use tailcast_proto::{Name, StreamId};
use tailcast_schedule::Shards;
use tailcast_trust::{Actor, CredentialFile, Denial};
use tokio::runtime::Handle;

/// Or a quarter of the files that the process may open, if that is less.
const MAX_CONNECTIONS: usize = 20_000;

pub struct KafkaHost {
    pub control: Handle,
    pub security: Arc<Security>,
    pub catalog: Arc<Catalog>,
    pub schedule: Arc<ScheduleStore>,
    pub reconciler: Arc<Reconciler>,
    pub editor: Arc<Editor>,
    pub quota: Arc<StreamQuota>,
    pub groups: Arc<Groups>,
    pub streams: Arc<StreamMonitor>,
}

fn text(error: anyhow::Error) -> String {
    format!("{error:#}")
}

/// It is no error, since a client may be set not to check the host.
pub fn warn_of_unnamed_host(credential: &CredentialFile, advertised: &str) {
    let host = advertised.rsplit_once(':').map_or(advertised, |(host, _)| host.trim_matches(['[', ']']));
    if let Err(why) = credential.current().holder.check_host(host) {
        tracing::warn!("Kafka clients will not trust this node, since {why}");
    }
}

impl KafkaHost {
    /// `server` is the address of the node's admin API.
    pub fn into_listener(self, config: &Config, admin: &AdminClient, server: SocketAddr) -> Result<Listener> {
        let settings = tailcast_kafka::Settings {
            cluster: config.cluster.clone(),
            node: config.node.clone(),
            credential: self.security.credential().cloned(),
            quotas: self.security.quotas().clone(),
            auto_create: config.kafka.auto_create,
            default_shards: config.kafka.auto_create_shards,
            threads: config.kafka.threads,
            cache_bytes: config.kafka.cache_size.0 as usize,
            max_connections: (tailcast_cache::grant::connection_permits() / 2).min(MAX_CONNECTIONS),
        };
        Listener::new(settings, Arc::new(self), &admin.at(server))
            .context("cannot start the Kafka listener's threads")
    }

    fn is_topic(&self, stream: &Definition) -> bool {
        !stream.is_companion && stream.is_held_by(self.catalog.cluster())
    }

    /// Runs a change to its end and puts it into the audit log, even if its client goes.
    fn edit(
        &self,
        actor: Actor,
        action: String,
        change: impl Future<Output = Result<Definition>> + Send + 'static,
    ) -> Task<'_, Result<Definition, String>> {
        let audit = self.security.audit().clone();
        let editing = self.control.spawn(async move {
            let result = change.await.map_err(text);
            audit.change(&actor, &format!("Kafka: {action}"), result.as_ref().err().map(String::as_str));
            result
        });
        Box::pin(async { editing.await.map_err(|error| error.to_string())? })
    }
}

impl Host for KafkaHost {
    fn nodes(&self) -> Vec<Node> {
        let owners = self.schedule.owners();
        let coordinator = owners.view().coordinator().map(|node| node.instance);
        let nodes = owners.view().nodes().iter().map(|node| Node {
            name: node.name.clone(),
            address: node.kafka.clone(),
            is_coordinator: Some(node.instance) == coordinator,
        });
        nodes.collect()
    }

    fn stream(&self, name: &Name) -> Option<Definition> {
        self.catalog.named(name).ok().filter(|stream| self.is_topic(stream))
    }

    fn stream_by_id(&self, id: StreamId) -> Option<Definition> {
        self.catalog.get(id).filter(|stream| self.is_topic(stream))
    }

    fn streams(&self) -> Vec<Definition> {
        let mut names: Vec<Name> = self.catalog.live().iter().map(|stream| stream.name.clone()).collect();
        names.sort_unstable();
        names.dedup();
        names.iter().filter_map(|name| self.stream(name)).collect()
    }

    fn is_taken(&self, name: &Name) -> bool {
        self.catalog.named(name).is_ok()
    }

    fn refresh(&self) -> Task<'_, ()> {
        Box::pin(self.reconciler.clone().refresh_apart(self.control.clone()))
    }

    fn owners(&self, stream: &Definition) -> Vec<Option<Name>> {
        let owners = self.schedule.owners();
        let writers = owners.writers(Shards::of(stream, self.catalog.cluster()));
        writers.into_iter().map(|owner| Some(owners.view().nodes().get(owner?.node)?.name.clone())).collect()
    }

    fn staleness(&self, stream: StreamId) -> Task<'_, Option<Duration>> {
        let streams = self.streams.clone();
        let looking = self.control.spawn(async move { streams.health(stream).await });
        Box::pin(async { looking.await.ok()?.staleness_ms.map(Duration::from_millis) })
    }

    fn draft(&self, new: &NewStream) -> Result<Definition, String> {
        self.editor.draft(new).map_err(text)
    }

    fn check_update(&self, stream: &Definition, settings: &Settings) -> Result<(), String> {
        self.editor.check_update(stream, settings).map_err(text)
    }

    fn create(&self, new: NewStream, actor: Actor) -> Task<'_, Result<Definition, String>> {
        let action = format!("create {}", serde_json::json!(new));
        let quota = self.quota.clone();
        self.edit(actor.clone(), action, async move { quota.create(new, &actor).await })
    }

    fn update(&self, name: Name, settings: Settings, actor: Actor) -> Task<'_, Result<Definition, String>> {
        let action = format!("update {name} {}", serde_json::json!(settings));
        let editor = self.editor.clone();
        self.edit(actor, action, async move { editor.update(&name, settings).await })
    }

    fn delete(&self, name: Name, id: StreamId, actor: Actor) -> Task<'_, Result<Definition, String>> {
        let editor = self.editor.clone();
        self.edit(actor, format!("delete {name}"), async move { editor.delete(&name, Some(id)).await })
    }

    fn group(&self, request: GroupRequest, actor: Actor) -> Task<'_, Result<AnyReply, GroupError>> {
        let groups = self.groups.clone();
        let security = self.security.clone();
        let calling = self.control.spawn(async move {
            let change = request.change();
            let reply =
                groups.call(request, actor.holder.as_deref().map_or_else(Scope::all, Scope::of)).await;
            let error = reply.as_ref().err();
            match (error.filter(|error| error.kind == GroupErrorKind::Denied), change) {
                (Some(why), _) => security.deny(actor.denial("Kafka: use a group", why.to_string())),
                (_, Some(change)) => security.audit().change(
                    &actor,
                    &format!("Kafka: {change}"),
                    error.map(ToString::to_string).as_deref(),
                ),
                _ => {}
            }
            reply
        });
        Box::pin(async { calling.await.map_err(|error| GroupErrorKind::Unavailable.because(error))? })
    }

    fn deny(&self, denial: Denial) {
        self.security.deny(Denial { action: format!("Kafka: {}", denial.action), ..denial });
    }
}
