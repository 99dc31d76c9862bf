//! The client at the other end of a connection: its rights, and the topics and groups as it may see them.

use super::login::Login;
use crate::{
    broker::Broker,
    code::{Code, Failure},
};
use std::{cmp::Ordering, net::IpAddr, sync::Arc, time::Duration};
use tailcast_api::{
    Definition,
    group::{Call, GroupRequest},
};
use tailcast_proto::Name;
use tailcast_trust::{Need, Right};

/// For a call that waits for no other member.
const CALL_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Caller {
    pub broker: Arc<Broker>,
    pub address: IpAddr,
    pub login: Login,
}

impl Caller {
    pub fn is_anonymous(&self) -> bool {
        self.broker.settings.credential.is_some() && self.login.holder().is_none()
    }

    pub fn check(&self, need: Need<'_>) -> Result<(), String> {
        let Some(own) = &self.broker.settings.credential else { return Ok(()) };
        match self.login.holder() {
            Some(holder) => own.check(&holder, need),
            None => Err(
                "it has shown no credential; give it one as its certificate, or use SASL PLAIN with `tailcast certs password`"
                    .into(),
            ),
        }
    }

    /// Counts a refusal, and puts it into the audit log.
    pub fn deny(&self, action: &str, why: &str) {
        self.broker.host.deny(self.login.actor().denial(action, why));
    }

    /// Logs why the client is refused, and returns the code.
    pub fn report(&self, what: &str, failure: &Failure) -> Code {
        self.broker.warn(format!("a Kafka client at {} cannot {what}: {}", self.address, failure.text));
        failure.code
    }

    /// Without a right, any will do. It says nothing of whether the topic exists.
    pub fn name(&self, topic: &str, right: Option<Right>) -> Result<Name, Failure> {
        let name: Name = topic.parse().map_err(|bad| Code::INVALID_TOPIC_EXCEPTION.because(bad))?;
        self.check(right.map_or(Need::AnyRight(&name), |right| Need::Right(right, &name))).map_err(
            |why| {
                self.deny(&format!("use topic {name}"), &why);
                let failure = Code::TOPIC_AUTHORIZATION_FAILED.because(why);
                self.report("use a topic", &failure);
                failure
            },
        )?;
        Ok(name)
    }

    /// It also finds a topic that another node has just created.
    pub async fn topic(&self, topic: &str, right: Option<Right>) -> Result<Definition, Failure> {
        let host = &self.broker.host;
        let unknown =
            || Code::UNKNOWN_TOPIC_OR_PARTITION.because(format!("this cluster holds no stream {topic}"));
        let name = self
            .name(topic, right)
            .map_err(|it| if it.code == Code::INVALID_TOPIC_EXCEPTION { unknown() } else { it })?;
        if let Some(stream) = host.stream(&name) {
            return Ok(stream);
        }
        host.refresh().await;
        host.stream(&name).ok_or_else(unknown)
    }

    pub async fn group<C: Call>(&self, group: &str, call: C) -> Result<C::Reply, Failure> {
        self.group_waiting(group, call, CALL_WAIT).await
    }

    pub async fn group_waiting<C: Call>(
        &self,
        group: &str,
        call: C,
        wait: Duration,
    ) -> Result<C::Reply, Failure> {
        let wait_ms = wait.as_millis() as u64;
        let request = GroupRequest { group: group.into(), call: call.into(), wait_ms, forwarded_for: None };
        let failure: Failure =
            match self.broker.host.group(request, self.login.actor()).await.and_then(C::reply) {
                Ok(reply) => return Ok(reply),
                Err(error) => error.into(),
            };
        match failure.code {
            // These are part of a group's daily life.
            Code::REBALANCE_IN_PROGRESS
            | Code::UNKNOWN_MEMBER_ID
            | Code::ILLEGAL_GENERATION
            | Code::GROUP_ID_NOT_FOUND => {}
            _ => _ = self.report(&format!("use group {group:?}"), &failure),
        }
        Err(failure)
    }
}

/// The shard that a partition is. `leader_epoch` is the one that the client knows, or negative.
pub fn shard_of(
    stream: &Result<Definition, Failure>,
    index: i32,
    leader_epoch: i32,
) -> Result<(&Definition, u32), Failure> {
    let stream = stream.as_ref().map_err(Failure::clone)?;
    let shard = u32::try_from(index).ok().filter(|shard| *shard < stream.shards).ok_or_else(|| {
        Code::UNKNOWN_TOPIC_OR_PARTITION.because(format!("stream {} has no shard {index}", stream.name))
    })?;
    match u32::try_from(leader_epoch).map(|known| known.cmp(&stream.generation)) {
        Ok(Ordering::Less) => Err(Code::FENCED_LEADER_EPOCH.because("the stream has been promoted")),
        Ok(Ordering::Greater) => {
            Err(Code::UNKNOWN_LEADER_EPOCH.because("the cluster has yet to hear of a promotion"))
        }
        _ => Ok((stream, shard)),
    }
}

/// The bits of Kafka's operations, by their numbers.
pub mod operation {
    pub const READ: i32 = 1 << 3;
    pub const WRITE: i32 = 1 << 4;
    pub const CREATE: i32 = 1 << 5;
    pub const DELETE: i32 = 1 << 6;
    pub const DESCRIBE: i32 = 1 << 8;
    pub const DESCRIBE_CONFIGS: i32 = 1 << 10;
    pub const ALTER_CONFIGS: i32 = 1 << 11;
    pub const IDEMPOTENT_WRITE: i32 = 1 << 12;
}
