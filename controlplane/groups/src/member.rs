//! One member of a group.

use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};
use tailcast_api::{
    consumer_protocol::{self, CONSUMER},
    group::{Blob, Join, MemberDescription, MemberId, Protocol},
};
use tailcast_proto::Name;

/// All that the next coordinator must know of a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    pub member: MemberId,
    client: String,
    host: String,
    session_timeout_ms: u32,
    rebalance_timeout_ms: u32,
    pub protocols: Vec<Protocol>,
    /// Those that a consumer reads.
    pub streams: Vec<Name>,
    pub assignment: Blob,
}

/// The streams that a member which joins wants to read.
pub fn streams_of(join: &Join) -> Vec<Name> {
    let protocols = join.protocols.iter().filter(|_| join.protocol_type == CONSUMER);
    let topics = protocols.filter_map(|protocol| consumer_protocol::subscribed(&protocol.subscription));
    let mut streams: Vec<Name> = topics.flatten().filter_map(|topic| topic.parse().ok()).collect();
    streams.sort_unstable();
    streams.dedup();
    streams
}

impl Profile {
    pub fn new(id: String, join: Join) -> Self {
        Self {
            streams: streams_of(&join),
            member: MemberId { id, instance: join.member.instance },
            client: join.client,
            host: join.host,
            session_timeout_ms: join.session_timeout_ms,
            rebalance_timeout_ms: join.rebalance_timeout_ms,
            protocols: join.protocols,
            assignment: Blob::default(),
        }
    }

    pub fn session_timeout(&self) -> Duration {
        Duration::from_millis(self.session_timeout_ms.into())
    }

    pub fn rebalance_timeout(&self) -> Duration {
        Duration::from_millis(self.rebalance_timeout_ms.into())
    }

    pub fn subscription(&self, protocol: &str) -> Option<&Blob> {
        self.protocols.iter().find(|it| it.name == protocol).map(|it| &it.subscription)
    }

    /// About what it takes in memory and in the group's file.
    pub fn bytes(&self) -> usize {
        let protocols = self.protocols.iter().map(|it| it.name.len() + it.subscription.0.len() + 32);
        let instance = self.member.instance.as_ref().map_or(0, String::len);
        protocols.sum::<usize>() + instance + self.client.len() + self.host.len()
    }

    /// With its subscription and its assignment, if the group has settled on a protocol.
    pub fn describe(&self, protocol: Option<&str>) -> MemberDescription {
        MemberDescription {
            member: self.member.clone(),
            client: self.client.clone(),
            host: self.host.clone(),
            subscription: protocol.and_then(|name| self.subscription(name)).cloned().unwrap_or_default(),
            assignment: protocol.map(|_| self.assignment.clone()).unwrap_or_default(),
        }
    }
}

/// A `T` stands for a call that has not been answered.
pub struct Member<T> {
    pub profile: Profile,
    heard_at: Instant,
    pub joining: Option<T>,
    pub syncing: Option<T>,
    pub heartbeat: Option<T>,
    /// It has not asked for its assignment of this round.
    pub owes_sync: bool,
}

impl<T> Member<T> {
    pub fn new(profile: Profile, now: Instant) -> Self {
        Self { profile, heard_at: now, joining: None, syncing: None, heartbeat: None, owes_sync: false }
    }

    pub fn hear(&mut self, now: Instant) {
        self.heard_at = now;
    }

    /// `None` while it waits for the others, and so cannot be expected to call.
    pub fn expiry(&self) -> Option<Instant> {
        (self.joining.is_none() && self.syncing.is_none())
            .then(|| self.heard_at + self.profile.session_timeout())
    }

    pub fn into_calls(self) -> impl Iterator<Item = T> {
        [self.joining, self.syncing, self.heartbeat].into_iter().flatten()
    }
}
