//! The state of one connection, and which handler takes which request.

use super::{
    appends::Appends, caller::Caller, cluster, fetch, group_admin, group_members, group_offsets,
    login::Login, offsets, produce, sasl::Sasl, topic_admin, topic_configs,
};
use crate::{
    broker::Broker,
    code::Code,
    host::Task,
    messages::{self, Header, Request, cluster::ApiVersions},
    wire::Segments,
};
use bytes::Bytes;
use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
};
use tailcast_trust::Need;

/// A request that has begun.
pub struct Pending {
    /// It is polled once all earlier requests have been answered. An error closes the connection.
    pub response: Task<'static, Result<Segments, String>>,
    pub is_produce: bool,
}

impl Pending {
    fn ready(response: Segments) -> Self {
        Self { response: Box::pin(async { Ok(response) }), is_produce: false }
    }
}

pub struct Session {
    caller: Caller,
    sasl: Sasl,
    appends: Appends,
    overruns: Arc<fetch::Overruns>,
}

impl Session {
    pub fn new(broker: Arc<Broker>, peer: SocketAddr, login: Login) -> Self {
        let caller = Caller { broker, address: peer.ip(), login };
        Self { caller, sasl: Sasl::default(), appends: Appends::default(), overruns: Arc::default() }
    }

    pub fn broker(&self) -> &Arc<Broker> {
        &self.caller.broker
    }

    pub fn login(&self) -> &Login {
        &self.caller.login
    }

    pub fn is_anonymous(&self) -> bool {
        self.caller.is_anonymous()
    }

    pub fn sweep(&mut self) {
        self.appends.sweep();
    }

    /// An error closes the connection.
    pub async fn begin(&mut self, frame: Bytes) -> Result<Pending, String> {
        self.broker().counters.requests.fetch_add(1, Relaxed);
        if let Some(response) = self.sasl.intercept(&self.caller, &frame)? {
            return Ok(Pending::ready(response));
        }
        let (header, request) = messages::parse(frame)?;
        Ok(Pending::ready(match request {
            Request::ApiVersions(ApiVersions { .. }) => header.respond(&cluster::api_versions(Code::NONE)),
            Request::NewerApiVersions => header.respond(&cluster::api_versions(Code::UNSUPPORTED_VERSION)),
            Request::SaslHandshake(it) => {
                header.respond(&self.sasl.handshake(&self.caller, &it, header.version))
            }
            Request::SaslAuthenticate(it) => header.respond(&self.sasl.authenticate(&self.caller, &it.token)),
            request => return self.begin_with_credential(header, request).await,
        }))
    }

    async fn begin_with_credential(&mut self, header: Header, request: Request) -> Result<Pending, String> {
        self.caller.check(Need::AnyCredential).inspect_err(|why| self.caller.deny("send a request", why))?;
        let caller = self.caller.clone();
        let is_produce = matches!(request, Request::Produce(_));
        let response: Task<'static, _> = match request {
            Request::Produce(it) => Box::pin(produce::begin(caller, &mut self.appends, header, it).await),
            Request::Fetch(it) => {
                let overruns = self.overruns.clone();
                Box::pin(async move { Ok(header.respond(&fetch::fetch(&caller, &overruns, it).await)) })
            }
            request => Box::pin(async move { answer(&caller, &header, request).await }),
        };
        Ok(Pending { response, is_produce })
    }
}

async fn answer(caller: &Caller, header: &Header, request: Request) -> Result<Segments, String> {
    let version = header.version;
    Ok(match request {
        Request::Metadata(it) => header.respond(&cluster::metadata(caller, it, version).await),
        Request::DescribeCluster(it) => header.respond(&cluster::describe(caller, &it)),
        Request::FindCoordinator(it) => header.respond(&cluster::find_coordinator(caller, it)),
        Request::InitProducerId(it) => header.respond(&produce::init_producer_id(caller, &it)),
        Request::ListOffsets(it) => header.respond(&offsets::list(caller, it).await),
        Request::OffsetForLeaderEpoch(it) => header.respond(&offsets::for_leader_epoch(caller, it).await),
        Request::JoinGroup(it) => header.respond(&group_members::join(caller, it, header).await),
        Request::ConsumerGroupHeartbeat(it) => {
            header.respond(&group_members::refuse_newer_protocol(caller, &it))
        }
        Request::SyncGroup(it) => header.respond(&group_members::sync(caller, it).await),
        Request::Heartbeat(it) => header.respond(&group_members::heartbeat(caller, it).await),
        Request::LeaveGroup(it) => header.respond(&group_members::leave(caller, it, version).await),
        Request::OffsetCommit(it) => header.respond(&group_offsets::commit(caller, it).await),
        Request::OffsetFetch(it) => header.respond(&group_offsets::fetch(caller, it, version).await),
        Request::OffsetDelete(it) => header.respond(&group_offsets::delete(caller, it).await),
        Request::DescribeGroups(it) => header.respond(&group_admin::describe(caller, it, version).await),
        Request::ListGroups(it) => header.respond(&group_admin::list(caller, &it).await),
        Request::DeleteGroups(it) => header.respond(&group_admin::delete(caller, it).await),
        Request::CreateTopics(it) => header.respond(&topic_admin::create(caller, it).await),
        Request::DeleteTopics(it) => header.respond(&topic_admin::delete(caller, it).await),
        Request::CreatePartitions(it) => header.respond(&topic_admin::create_partitions(caller, it).await),
        Request::DescribeConfigs(it) => header.respond(&topic_configs::describe(caller, it).await),
        Request::AlterConfigs(it) => header.respond(&topic_configs::replace(caller, it).await),
        Request::IncrementalAlterConfigs(it) => header.respond(&topic_configs::change(caller, it).await),
        Request::ApiVersions(_)
        | Request::NewerApiVersions
        | Request::SaslHandshake(_)
        | Request::SaslAuthenticate(_)
        | Request::Produce(_)
        | Request::Fetch(_) => return Err("its request has reached the wrong handler".into()),
    })
}
