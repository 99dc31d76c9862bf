//! Creating and deleting topics.

use super::{
    caller::Caller,
    cluster::MAX_REPLICAS,
    configs::TopicConfig,
    topic_configs::{defaults, of_topic},
};
use crate::{
    code::{Code, Failure, text_of},
    messages::admin::*,
};
use std::collections::BTreeMap;
use tailcast_api::{Definition, NewStream, Settings};
use tailcast_proto::limits::MAX_SHARDS;
use tailcast_trust::Right;

/// In place of a number of partitions or a replication factor.
const DEFAULT: i32 = -1;

pub async fn create(caller: &Caller, request: CreateTopics) -> CreateTopicsResponse {
    let mut mentions = BTreeMap::<&str, usize>::new();
    request.topics.iter().for_each(|topic| *mentions.entry(&topic.name).or_default() += 1);
    let mut response = CreateTopicsResponse::default();
    for topic in &request.topics {
        let result = match mentions.remove(topic.name.as_str()) {
            None => continue,
            Some(1) => create_one(caller, topic, request.validates_only).await,
            Some(_) => Err(Code::INVALID_REQUEST.because("the request names the topic more than once")),
        };
        let mut created = CreatedTopic {
            name: topic.name.clone(),
            code: Code::of(&result),
            message: text_of(&result),
            ..Default::default()
        };
        if let Ok(stream) = result {
            let configs = of_topic(caller, &stream).unwrap_or_default().into_iter().map(|it| CreatedConfig {
                name: it.name,
                value: it.value,
                is_read_only: it.is_read_only,
                source: it.source,
                is_sensitive: false,
            });
            created.configs = configs.collect();
            created.id = Some(stream.id).filter(|_| !request.validates_only);
            created.partitions = stream.shards as i32;
            created.replication_factor = caller.broker.endpoints().len().min(MAX_REPLICAS) as i16;
        }
        response.topics.push(created);
    }
    response
}

async fn create_one(caller: &Caller, topic: &NewTopic, validates_only: bool) -> Result<Definition, Failure> {
    let host = &caller.broker.host;
    let name = caller.name(&topic.name, Some(Right::Admin))?;
    let exists = || Code::TOPIC_ALREADY_EXISTS.because(format!("Topic '{name}' already exists."));
    host.refresh().await;
    if host.is_taken(&name) {
        return Err(exists());
    }
    let shards = shards_of(caller, topic)?;
    let defaults = defaults(caller, &name)?;
    let mut settings = Settings::default();
    for config in &topic.configs {
        TopicConfig::named(&config.name)?.set(&mut settings, config.value.as_deref(), &defaults)?;
    }
    let new = NewStream { name: name.clone(), shards, cache_bytes: None, settings };
    let draft = host.draft(&new).map_err(|why| Code::INVALID_CONFIG.because(why))?;
    if validates_only {
        return Ok(draft);
    }
    let refused = |why| if host.is_taken(&name) { exists() } else { Code::POLICY_VIOLATION.because(why) };
    let stream = host.create(new, caller.login.actor()).await.map_err(refused)?;
    if topic.replication_factor > 1 {
        caller.broker.warn(format!(
            "topic {name} was created with a replication factor of {}. Any node serves it, and its copies within the \
             cluster are those that the shared storage makes",
            topic.replication_factor
        ));
    }
    Ok(stream)
}

/// Also checks where the topic is to lie.
fn shards_of(caller: &Caller, topic: &NewTopic) -> Result<u32, Failure> {
    let nodes = caller.broker.host.nodes().len();
    let factor = i32::from(topic.replication_factor);
    if !topic.assignments.is_empty() {
        return Err(Code::INVALID_REPLICA_ASSIGNMENT
            .because("Tailcast places the partitions itself; give their number"));
    }
    if factor != DEFAULT && !(1..=nodes as i32).contains(&factor) {
        return Err(Code::INVALID_REPLICATION_FACTOR.because(format!(
            "the cluster has {nodes} node(s), so the replication factor cannot be {factor}; leave it out, and name other \
             clusters in the config tailcast.to for more copies"
        )));
    }
    match topic.partitions {
        DEFAULT => Ok(caller.broker.settings.default_shards),
        count => {
            u32::try_from(count).ok().filter(|count| (1..=MAX_SHARDS).contains(count)).ok_or_else(|| {
                Code::INVALID_PARTITIONS
                    .because(format!("a topic has 1 to {MAX_SHARDS} partitions, not {count}"))
            })
        }
    }
}

pub async fn delete(caller: &Caller, request: DeleteTopics) -> DeleteTopicsResponse {
    let named = request.names.into_iter().map(|name| TopicToDelete { name: Some(name), id: None });
    let mut response = DeleteTopicsResponse::default();
    for topic in request.topics.into_iter().chain(named) {
        let result = delete_one(caller, &topic).await;
        let deleted = DeletedTopic {
            code: Code::of(&result),
            message: text_of(&result),
            name: topic.name,
            id: topic.id,
        };
        response.topics.push(match result {
            Ok(stream) => {
                DeletedTopic { name: Some(stream.name.to_string()), id: Some(stream.id), ..deleted }
            }
            Err(_) => deleted,
        });
    }
    response
}

async fn delete_one(caller: &Caller, topic: &TopicToDelete) -> Result<Definition, Failure> {
    let host = &caller.broker.host;
    let stream = match (topic.id, &topic.name) {
        (None, Some(name)) => caller.topic(name, Some(Right::Admin)).await?,
        (Some(id), None) => {
            host.stream_by_id(id).ok_or_else(|| Code::UNKNOWN_TOPIC_ID.because("no stream has the id"))?
        }
        _ => return Err(Code::INVALID_REQUEST.because("give either a topic's name or its id")),
    };
    let name = caller.name(stream.name.as_str(), Some(Right::Admin))?;
    host.delete(name, stream.id, caller.login.actor())
        .await
        .map_err(|why| Code::POLICY_VIOLATION.because(why))
}

pub async fn create_partitions(caller: &Caller, request: CreatePartitions) -> CreatePartitionsResponse {
    let mut response = CreatePartitionsResponse::default();
    for TopicToGrow { name, .. } in request.topics {
        let fixed =
            "a stream keeps its number of shards; create another topic with more, and move the clients to it";
        let failure = caller
            .topic(&name, Some(Right::Admin))
            .await
            .err()
            .unwrap_or(Code::INVALID_PARTITIONS.because(fixed));
        response.topics.push(RefusedTopic { name, code: failure.code, message: Some(failure.text) });
    }
    response
}
