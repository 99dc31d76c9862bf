//! Describing and changing configs.

use super::{
    caller::Caller,
    configs::{self, OWN_PREFIX, TOPIC_CONFIGS, TopicConfig},
};
use crate::{
    code::{Code, Failure, text_of},
    limits,
    messages::admin::*,
};
use std::collections::BTreeSet;
use tailcast_api::{Definition, NewStream, Settings};
use tailcast_proto::Name;
use tailcast_trust::Right;

/// The kinds of resources.
const TOPIC: i8 = 2;
const BROKER: i8 = 4;
/// Where a value comes from.
const FROM_TOPIC: i8 = 1;
const FROM_BROKER_FILE: i8 = 4;
const FROM_DEFAULT: i8 = 5;
/// The operations on a config.
const SET: i8 = 0;
const DELETE: i8 = 1;
const APPEND: i8 = 2;
const SUBTRACT: i8 = 3;

/// A stream of this name that has been given no setting.
pub fn defaults(caller: &Caller, name: &Name) -> Result<Definition, Failure> {
    let new = NewStream { name: name.clone(), shards: 1, cache_bytes: None, settings: Settings::default() };
    caller.broker.host.draft(&new).map_err(|why| Code::INVALID_CONFIG.because(why))
}

pub fn of_topic(caller: &Caller, stream: &Definition) -> Result<Vec<DescribedConfig>, Failure> {
    let defaults = defaults(caller, &stream.name)?;
    let describe = |config: &TopicConfig| {
        let value = (config.get)(stream);
        let is_default = value == (config.get)(&defaults);
        DescribedConfig {
            name: config.name.into(),
            value,
            is_read_only: config.is_fixed(),
            is_default,
            source: if is_default { FROM_DEFAULT } else { FROM_TOPIC },
            value_type: config.value_type,
            ..Default::default()
        }
    };
    Ok(TOPIC_CONFIGS.iter().map(describe).collect())
}

fn of_broker(caller: &Caller) -> Vec<DescribedConfig> {
    let settings = &caller.broker.settings;
    let configs = [
        ("auto.create.topics.enable", configs::BOOLEAN, settings.auto_create.to_string()),
        ("num.partitions", configs::INT, settings.default_shards.to_string()),
        ("default.replication.factor", configs::INT, "1".into()),
        ("message.max.bytes", configs::INT, limits::BATCH_BYTES.to_string()),
        ("socket.request.max.bytes", configs::INT, limits::REQUEST_BYTES.to_string()),
        ("connections.max.idle.ms", configs::LONG, limits::IDLE_TIMEOUT.as_millis().to_string()),
        ("log.retention.ms", configs::LONG, "-1".into()),
    ];
    let describe = |(name, value_type, value): (&str, _, _)| DescribedConfig {
        name: name.into(),
        value,
        is_read_only: true,
        source: FROM_BROKER_FILE,
        value_type,
        ..Default::default()
    };
    configs.into_iter().map(describe).collect()
}

pub async fn describe(caller: &Caller, request: DescribeConfigs) -> DescribeConfigsResponse {
    let mut response = DescribeConfigsResponse::default();
    let mut seen = BTreeSet::new();
    for WantedConfigs { kind, name, keys } in request.resources {
        let result = match kind {
            _ if !seen.insert((kind, name.clone())) => continue,
            TOPIC => caller.topic(&name, None).await.and_then(|stream| of_topic(caller, &stream)),
            // The empty name stands for what has been set for all brokers while they run.
            BROKER if name.is_empty() => Ok(Vec::new()),
            BROKER => Ok(of_broker(caller)),
            _ => Err(Code::INVALID_REQUEST.because("only topics and brokers have configs")),
        };
        let described = DescribedConfigs {
            code: Code::of(&result),
            message: text_of(&result),
            kind,
            name,
            configs: Vec::new(),
        };
        let mut configs = result.unwrap_or_default();
        configs.retain(|config| keys.is_empty() || keys.contains(&config.name));
        for config in configs.iter_mut().filter(|_| request.wants_synonyms) {
            config.synonyms.push(Synonym {
                name: config.name.clone(),
                value: config.value.clone(),
                source: config.source,
            });
        }
        response.resources.push(DescribedConfigs { configs, ..described });
    }
    response
}

/// A config that the request leaves out gets its default, unless it is one of Tailcast's own: a tool that does not know
/// of those would remove the stream's copies.
pub async fn replace(caller: &Caller, request: AlterConfigs) -> AlterConfigsResponse {
    let as_changes = |NewConfigs { kind, name, configs }| {
        let reset = TOPIC_CONFIGS.iter().filter(|config| !config.name.starts_with(OWN_PREFIX));
        let reset =
            reset.map(|config| ConfigChange { name: config.name.into(), operation: DELETE, value: None });
        let set =
            configs.into_iter().map(|Config { name, value }| ConfigChange { name, operation: SET, value });
        ConfigChanges { kind, name, changes: reset.chain(set).collect() }
    };
    let resources = request.resources.into_iter().map(as_changes).collect();
    change(caller, IncrementalAlterConfigs { resources, validates_only: request.validates_only }).await
}

pub async fn change(caller: &Caller, request: IncrementalAlterConfigs) -> AlterConfigsResponse {
    let mut response = AlterConfigsResponse::default();
    for resource in request.resources {
        let result = change_one(caller, &resource, request.validates_only).await;
        let ConfigChanges { kind, name, .. } = resource;
        response.resources.push(AlteredConfigs {
            code: Code::of(&result),
            message: text_of(&result),
            kind,
            name,
        });
    }
    response
}

async fn change_one(caller: &Caller, resource: &ConfigChanges, validates_only: bool) -> Result<(), Failure> {
    if resource.kind != TOPIC {
        return Err(Code::INVALID_REQUEST
            .because("only a topic's configs can be changed here; edit the node's config file"));
    }
    let stream = caller.topic(&resource.name, Some(Right::Admin)).await?;
    let defaults = defaults(caller, &stream.name)?;
    let mut settings = Settings::default();
    for change in &resource.changes {
        let config = TopicConfig::named(&change.name)?;
        config.set(&mut settings, changed_value(config, change, &stream)?.as_deref(), &defaults)?;
    }
    let host = &caller.broker.host;
    let invalid = |why| Code::INVALID_CONFIG.because(why);
    host.check_update(&stream, &settings).map_err(invalid)?;
    if validates_only {
        Ok(())
    } else {
        host.update(stream.name, settings, caller.login.actor()).await.map(drop).map_err(invalid)
    }
}

/// `None` for the default.
fn changed_value(
    config: &TopicConfig,
    change: &ConfigChange,
    stream: &Definition,
) -> Result<Option<String>, Failure> {
    let given = change.value.as_deref().unwrap_or_default();
    let is_given = |item: &&str| given.split(',').any(|it| it.trim() == *item);
    let present = (config.get)(stream);
    let others = present.split(',').filter(|item| !item.is_empty() && !is_given(item));
    match change.operation {
        SET => Ok(change.value.clone()),
        DELETE => Ok(None),
        APPEND if config.value_type == configs::LIST => {
            Ok(Some(others.chain([given]).collect::<Vec<_>>().join(",")))
        }
        SUBTRACT if config.value_type == configs::LIST => Ok(Some(others.collect::<Vec<_>>().join(","))),
        _ => Err(Code::INVALID_CONFIG.because(format!("{} can only be set or deleted", config.name))),
    }
}
