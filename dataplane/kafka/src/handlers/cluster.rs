//! Telling a client what is served, and where.

use super::{
    caller::{Caller, operation},
    produce::no_transactions,
};
use crate::{
    broker::Endpoint,
    code::{Code, Failure},
    messages::{APIS, cluster::*},
};
use std::collections::BTreeSet;
use tailcast_api::{Definition, NewStream};
use tailcast_trust::{Need, Right};

/// Any broker serves any partition. So many are named as its replicas.
pub const MAX_REPLICAS: usize = 3;
/// Further topics of the request are created when the client asks again.
const MAX_CREATED: usize = 100;
const CLUSTER_OPERATIONS: i32 =
    operation::DESCRIBE | operation::DESCRIBE_CONFIGS | operation::IDEMPOTENT_WRITE;
const BROKERS_ENDPOINT: i8 = 1;
/// The kinds of coordinator.
const GROUP: i8 = 0;
const TRANSACTION: i8 = 1;

pub fn api_versions(code: Code) -> ApiVersionsResponse {
    let apis = APIS.iter().map(|api| ApiVersion {
        key: api.key,
        lowest: *api.versions.start(),
        highest: *api.versions.end(),
    });
    ApiVersionsResponse { code, apis: apis.collect(), ..Default::default() }
}

fn controller(brokers: &[Endpoint]) -> i32 {
    brokers.first().map_or(-1, |broker| broker.id)
}

pub async fn metadata(caller: &Caller, request: Metadata, version: i16) -> MetadataResponse {
    let host = &caller.broker.host;
    let brokers = caller.broker.endpoints();
    let describe =
        |stream: &Definition| describe_topic(caller, stream, &brokers, request.wants_topic_operations);
    let mut topics = Vec::new();
    match request.topics.as_ref().filter(|topics| version > 0 || !topics.is_empty()) {
        None => {
            host.refresh().await;
            let streams = host.streams();
            topics.extend(
                streams.iter().filter(|it| caller.check(Need::AnyRight(&it.name)).is_ok()).map(describe),
            );
        }
        Some(wanted) => {
            let mut seen = BTreeSet::new();
            let mut finder =
                Finder { caller, may_create: request.may_create, has_refreshed: false, created: 0 };
            for topic in wanted {
                if seen.insert((topic.id, &topic.name)) {
                    let unknown = |code| TopicMetadata {
                        code,
                        name: topic.name.clone(),
                        id: topic.id,
                        ..Default::default()
                    };
                    topics.push(
                        finder.find(topic).await.map_or_else(|it| unknown(it.code), |it| describe(&it)),
                    );
                }
            }
        }
    }
    MetadataResponse {
        cluster: Some(caller.broker.settings.cluster.to_string()),
        controller: controller(&brokers),
        brokers: brokers
            .into_iter()
            .map(|it| BrokerMetadata { id: it.id, host: it.host, port: it.port, rack: None })
            .collect(),
        topics,
        operations: if request.wants_cluster_operations { CLUSTER_OPERATIONS } else { NOT_ASKED },
        ..Default::default()
    }
}

/// Finds the topics of one request, and creates them if it may.
struct Finder<'a> {
    caller: &'a Caller,
    may_create: bool,
    has_refreshed: bool,
    created: usize,
}

impl Finder<'_> {
    async fn find(&mut self, topic: &WantedTopic) -> Result<Definition, Failure> {
        let broker = &self.caller.broker;
        if let Some(id) = topic.id {
            let stream = broker
                .host
                .stream_by_id(id)
                .ok_or_else(|| Code::UNKNOWN_TOPIC_ID.because("no stream has the id"))?;
            return self.caller.name(stream.name.as_str(), None).map(|_| stream);
        }
        let name = self.caller.name(topic.name.as_deref().unwrap_or_default(), None)?;
        if broker.host.stream(&name).is_none() && !std::mem::replace(&mut self.has_refreshed, true) {
            broker.host.refresh().await;
        }
        if let Some(stream) = broker.host.stream(&name) {
            return Ok(stream);
        }
        let unknown = |text: String| Code::UNKNOWN_TOPIC_OR_PARTITION.because(text);
        let why_not = if broker.host.is_taken(&name) {
            Some(format!(
                "stream {name} is not copied to this cluster; add that with `tailcast stream update --to`"
            ))
        } else {
            (!broker.settings.auto_create)
                .then(|| format!("there is no stream {name}; run `tailcast stream create {name}`, or set `kafka.auto_create`"))
        };
        match why_not.map(unknown) {
            _ if !self.may_create => return Err(unknown(String::new())),
            Some(failure) => {
                return Err(failure).inspect_err(|it| _ = self.caller.report("find its topic", it));
            }
            None => self.caller.name(name.as_str(), Some(Right::Admin))?,
        };
        self.created += 1;
        let not_yet = |why: String| Code::LEADER_NOT_AVAILABLE.because(why);
        if self.created > MAX_CREATED {
            return Err(not_yet(String::new()));
        }
        let shards = broker.settings.default_shards;
        let new = NewStream { name: name.clone(), shards, cache_bytes: None, settings: Default::default() };
        // Another client may have been quicker.
        let created = broker
            .host
            .create(new, self.caller.login.actor())
            .await
            .or_else(|why| broker.host.stream(&name).ok_or(why));
        created.map_err(not_yet).inspect_err(|failure| _ = self.caller.report("create its topic", failure))
    }
}

fn describe_topic(
    caller: &Caller,
    stream: &Definition,
    brokers: &[Endpoint],
    wants_operations: bool,
) -> TopicMetadata {
    let partition = |(shard, owner): (usize, Option<_>)| {
        // An owner's own listener saves the records a trip.
        let leader = brokers.iter().position(|broker| Some(&broker.node) == owner.as_ref()).unwrap_or(shard);
        let in_turn = brokers.iter().cycle().skip(leader % brokers.len().max(1));
        let replicas: Vec<i32> =
            in_turn.take(brokers.len().min(MAX_REPLICAS)).map(|broker| broker.id).collect();
        PartitionMetadata {
            code: if replicas.is_empty() { Code::LEADER_NOT_AVAILABLE } else { Code::NONE },
            index: shard as i32,
            leader: replicas.first().copied().unwrap_or(-1),
            leader_epoch: stream.generation as i32,
            in_sync: replicas.clone(),
            replicas,
            offline: Vec::new(),
        }
    };
    let by_right = [
        (Right::Consume, operation::READ),
        (Right::Produce, operation::WRITE),
        (Right::Admin, operation::CREATE | operation::DELETE | operation::ALTER_CONFIGS),
    ];
    let held =
        by_right.into_iter().filter(|(right, _)| caller.check(Need::Right(*right, &stream.name)).is_ok());
    let operations =
        || held.fold(operation::DESCRIBE | operation::DESCRIBE_CONFIGS, |all, (_, more)| all | more);
    TopicMetadata {
        name: Some(stream.name.to_string()),
        id: Some(stream.id),
        partitions: caller.broker.host.owners(stream).into_iter().enumerate().map(partition).collect(),
        operations: if wants_operations { operations() } else { NOT_ASKED },
        ..Default::default()
    }
}

pub fn describe(caller: &Caller, request: &DescribeCluster) -> DescribeClusterResponse {
    let brokers = caller.broker.endpoints();
    let describe =
        |it: Endpoint| DescribedBroker { id: it.id, host: it.host, port: it.port, ..Default::default() };
    DescribeClusterResponse {
        code: if request.endpoint_type == BROKERS_ENDPOINT {
            Code::NONE
        } else {
            Code::UNSUPPORTED_ENDPOINT_TYPE
        },
        endpoint_type: BROKERS_ENDPOINT,
        cluster: caller.broker.settings.cluster.to_string(),
        controller: controller(&brokers),
        brokers: brokers.into_iter().map(describe).collect(),
        operations: if request.wants_operations { CLUSTER_OPERATIONS } else { NOT_ASKED },
        ..Default::default()
    }
}

pub fn find_coordinator(caller: &Caller, request: FindCoordinator) -> FindCoordinatorResponse {
    let found = match request.key_type {
        GROUP => caller.broker.endpoints().into_iter().next().ok_or_else(|| {
            Code::COORDINATOR_NOT_AVAILABLE.because("the node has yet to meet the cluster's other nodes")
        }),
        TRANSACTION => Err(no_transactions(caller)),
        _ => Err(Code::INVALID_REQUEST.because("Tailcast has no share groups; use a consumer group")),
    };
    let coordinator = |key: String| match found.clone() {
        Ok(Endpoint { id, host, port, .. }) => Coordinator { key, id, host, port, ..Default::default() },
        Err(Failure { code, text }) => Coordinator { key, code, message: Some(text), ..Default::default() },
    };
    let Coordinator { id, host, port, code, message, .. } = coordinator(request.key);
    let coordinators = request.keys.into_iter().map(coordinator).collect();
    FindCoordinatorResponse { throttle_ms: 0, code, message, id, host, port, coordinators }
}
