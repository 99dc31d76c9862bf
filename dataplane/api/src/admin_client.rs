//! Calls a node's admin API over HTTP/1.1, one connection per call.

use crate::{
    Access, Boxed, ConsumerStatus, Definition, Failure, Health, MetadataChanges, NewOrder, NewStream,
    NodeStatus, Order, Part, PathStatus, Progress, Promoted, Promotion, RdmaGrant, RdmaRequest, Rebuild,
    RepairRequest, Sample, Settings, Status, StreamHistory, StreamStatus, Survey, SurveyRequest, Topology,
    TreeStatus,
    address::with_port,
    exchange::{Extent, Remainder, describe_tls, exchange, tls_cause},
    group::{AnyReply, Call, GroupError, GroupErrorKind, GroupRequest, GroupStatus},
};
use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, StatusCode, header};
use tailcast_trust::{Credential, CredentialFile, Need, Right, Signed, fault_of_node};

use serde::{
    Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};
use tailcast_proto::{Name, StreamId};
use tokio::time::timeout;

/// A node answers a question at once, or after a wait that the caller chose.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
/// A change may have to make and sync a directory for every shard.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(120);
const METADATA_WAIT: Duration = Duration::from_secs(3);

/// Why a call failed. Each text names the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// No server gave an answer, or the stream cannot be served at present. Retrying may help.
    #[error("{0}")]
    Unavailable(String),
    /// The cluster has never heard of the stream.
    #[error("{0}")]
    Unknown(String),
    /// The stream is deleted or is not copied to this cluster.
    #[error("{0}")]
    Gone(String),
    #[error("{0}")]
    Refused(String),
    /// The credential is missing, is not trusted, or lacks the right.
    #[error("{0}")]
    Denied(String),
}

/// The servers of one cluster, tried in order. One that fails goes to the back. Clones share the list.
#[derive(Clone, Debug)]
pub struct AdminClient {
    given: Arc<[String]>,
    servers: Arc<Mutex<Vec<String>>>,
    credential: Option<Arc<CredentialFile>>,
    /// With a credential, a server must prove that it is of this cluster.
    cluster: Option<Name>,
}

/// Equal for clients that may share answers: the servers that they were made with, and their credential.
pub type Origin = (Arc<[String]>, Option<PathBuf>);

struct Answer {
    server: String,
    status: StatusCode,
    body: Vec<u8>,
    remainder: Remainder,
}

impl AdminClient {
    /// Takes `HOST[:PORT]`, or several with commas between them.
    pub fn new(servers: &str) -> Result<Self, Error> {
        let parsed: Option<Arc<[String]>> = servers.split(',').map(str::trim).map(with_port).collect();
        let remedy = || {
            format!("{servers:?} is not a server address; use HOST:PORT, or several with commas between them")
        };
        parsed
            .map(|given| Self {
                servers: Arc::new(Mutex::new(given.to_vec())),
                given,
                credential: None,
                cluster: None,
            })
            .ok_or_else(|| Error::Refused(remedy()))
    }

    pub fn with_credential(self, credential: Option<Arc<CredentialFile>>) -> Self {
        Self { credential, ..self }
    }

    /// A client of other servers, with the same credential.
    pub fn to(&self, servers: &str) -> Result<Self, Error> {
        Ok(Self::new(servers)?.with_credential(self.credential.clone()))
    }

    /// The same for the servers of a cluster whose name is known.
    pub fn to_cluster(&self, cluster: &Name, servers: &[String]) -> Result<Self, Error> {
        Ok(self.to(&servers.join(","))?.of_cluster(cluster))
    }

    pub fn of_cluster(self, cluster: &Name) -> Self {
        Self { cluster: Some(cluster.clone()), ..self }
    }

    /// A client of one server of the same cluster.
    pub fn at(&self, server: SocketAddr) -> Self {
        let servers = vec![server.to_string()];
        Self {
            given: servers[..].into(),
            servers: Arc::new(Mutex::new(servers)),
            credential: self.credential.clone(),
            cluster: self.cluster.clone(),
        }
    }

    pub fn origin(&self) -> Origin {
        (self.given.clone(), self.credential.as_ref().map(|file| file.path().to_owned()))
    }

    /// The servers that it was made with.
    pub fn given(&self) -> String {
        self.given.join(",")
    }

    pub fn credential(&self) -> Option<Arc<Credential>> {
        self.credential.as_ref().map(|file| file.current())
    }

    fn servers(&self) -> MutexGuard<'_, Vec<String>> {
        self.servers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Also tries the cluster's other nodes from now on, so that any one of them is enough to start from.
    pub fn learn(&self, nodes: impl Iterator<Item = SocketAddr>) {
        let mut live: Vec<String> = nodes.map(|node| node.to_string()).collect();
        let mut servers = self.servers();
        servers.retain(|server| live.contains(server) || self.given.contains(server));
        live.retain(|server| !servers.contains(server));
        servers.extend(live);
    }

    pub async fn nodes(&self) -> Result<Vec<NodeStatus>, Error> {
        self.get("/v1/nodes", Duration::ZERO).await
    }

    /// The dead nodes too. A node of an earlier release knows only the live ones.
    pub async fn all_nodes(&self) -> Result<Vec<crate::ListedNode>, Error> {
        self.get("/v1/nodes?all=true", Duration::ZERO).await
    }

    /// Has the cluster forget a dead node.
    pub async fn remove_node(&self, node: &Name) -> Result<(), Error> {
        self.change(Method::DELETE, &format!("/v1/nodes/{node}"), &()).await
    }

    pub async fn order(&self, node: &Name, order: Order) -> Result<NodeStatus, Error> {
        let body = encode(&NewOrder { order })?;
        self.call(Method::PATCH, &format!("/v1/nodes/{node}"), body, 2 * ANSWER_TIMEOUT).await
    }

    /// The answering node's own part of every stream.
    /// Of one stream, or of all. A node of the first release always answers for all.
    pub async fn parts(&self, stream: Option<StreamId>) -> Result<Vec<Part>, Error> {
        let query = stream.map(|id| format!("?id={id}")).unwrap_or_default();
        self.get(&format!("/v1/parts{query}"), Duration::ZERO).await
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.get("/v1/status", Duration::ZERO).await
    }

    /// The `last` seconds of the answering node, oldest first.
    pub async fn history(&self, last: usize) -> Result<Vec<Sample>, Error> {
        self.get(&format!("/v1/history?last={last}"), Duration::ZERO).await
    }

    /// Has the answering node probe its peers' ports.
    pub async fn paths(&self) -> Result<Vec<PathStatus>, Error> {
        self.get("/v1/paths", ANSWER_TIMEOUT).await
    }

    /// The named consumers that report to the answering node.
    pub async fn consumers(&self) -> Result<Vec<ConsumerStatus>, Error> {
        self.get("/v1/consumers", Duration::ZERO).await
    }

    pub async fn report(&self, stream: &Name, consumer: &Name, progress: &Progress) -> Result<(), Error> {
        self.call(
            Method::PUT,
            &format!("/v1/streams/{stream}/consumers/{consumer}"),
            encode(progress)?,
            ANSWER_TIMEOUT,
        )
        .await
    }

    pub async fn groups(&self) -> Result<Vec<GroupStatus>, Error> {
        self.get("/v1/groups", ANSWER_TIMEOUT).await
    }

    /// Any node passes the call on to the cluster's coordinator, which may hold the answer back for `wait`.
    pub async fn group<C: Call>(&self, group: &str, call: C, wait: Duration) -> Result<C::Reply, GroupError> {
        let wait_ms = wait.as_millis() as u64;
        let request = GroupRequest { group: group.into(), call: call.into(), wait_ms, forwarded_for: None };
        C::reply(self.group_request(&request).await?)
    }

    pub fn group_request<'a>(&'a self, request: &'a GroupRequest) -> Boxed<'a, Result<AnyReply, GroupError>> {
        Box::pin(async move {
            let limit = ANSWER_TIMEOUT + Duration::from_millis(request.wait_ms);
            let asking = async {
                let Answer { server, status, body, .. } =
                    self.send(Method::POST, "/v1/groups", encode(request)?, limit, Extent::Whole).await?;
                if status == StatusCode::NOT_FOUND {
                    return Err(Error::Unavailable(format!(
                        "{server} does not know of groups; upgrade that node"
                    )));
                }
                decode(&server, status, &body)
            };
            asking.await.map_err(|error| match error {
                Error::Denied(why) => GroupErrorKind::Denied.because(why),
                error => GroupErrorKind::Unavailable.because(error),
            })?
        })
    }

    pub async fn streams(&self) -> Result<Vec<StreamStatus>, Error> {
        self.get("/v1/streams", Duration::ZERO).await
    }

    pub async fn stream(&self, name: &Name) -> Result<StreamStatus, Error> {
        self.get(&format!("/v1/streams/{name}"), Duration::ZERO).await
    }

    /// With `id`, asks for that stream and no later one of its name.
    pub async fn access(&self, name: &Name, id: Option<StreamId>) -> Result<Access, Error> {
        let query = id.map(|id| format!("?id={id}")).unwrap_or_default();
        self.get(&format!("/v1/streams/{name}/access{query}"), Duration::ZERO).await
    }

    /// A node refuses this, and audits that, if the credential lacks the right. One of an earlier release does not.
    pub async fn check_right(&self, name: &Name, right: Right) -> Result<(), Error> {
        self.get::<IgnoredAny>(&format!("/v1/streams/{name}/access?right={right}"), Duration::ZERO)
            .await
            .map(drop)
    }

    /// The node keeps its end of the RDMA connection until the remainder ends or is dropped.
    pub async fn connect_rdma(
        &self,
        name: &Name,
        request: &RdmaRequest,
    ) -> Result<(RdmaGrant, Remainder), Error> {
        let path = format!("/v1/streams/{name}/rdma");
        self.open(Method::POST, &path, encode(request)?, 2 * ANSWER_TIMEOUT, Extent::FirstLine).await
    }

    pub async fn health(&self, stream: &Definition) -> Result<Health, Error> {
        self.get(&format!("/v1/streams/{}/health?id={}", stream.name, stream.id), Duration::ZERO).await
    }

    /// Which history of each shard the cluster has. A node of an earlier release does not know the request.
    pub async fn history_of(&self, stream: &Definition) -> Result<StreamHistory, Error> {
        self.get(&format!("/v1/streams/{}/epochs?id={}", stream.name, stream.id), Duration::ZERO).await
    }

    /// The answering node's own shards of these streams.
    pub async fn own_histories(&self, streams: &[StreamId]) -> Result<Vec<StreamHistory>, Error> {
        self.call(Method::POST, "/v1/histories", encode(&streams)?, ANSWER_TIMEOUT).await
    }

    /// Each server is given `limit` to answer. `None` if the node is of an earlier release, and so does not know the
    /// request.
    pub async fn survey(&self, request: &SurveyRequest, limit: Duration) -> Result<Option<Survey>, Error> {
        let Answer { server, status, body, .. } =
            self.send(Method::POST, "/v1/survey", encode(request)?, limit, Extent::Whole).await?;
        (status != StatusCode::NOT_FOUND).then(|| decode(&server, status, &body)).transpose()
    }

    /// Makes the cluster the stream's source.
    pub async fn promote(&self, name: &Name, promotion: Promotion) -> Result<Promoted, Error> {
        self.change(Method::POST, &format!("/v1/streams/{name}/promotion"), &promotion).await
    }

    /// Has the cluster set its copy aside, and copy the stream anew.
    pub async fn rebuild(&self, name: &Name, rebuild: &Rebuild) -> Result<Definition, Error> {
        self.change(Method::POST, &format!("/v1/streams/{name}/rebuild"), rebuild).await
    }

    /// Has the shard's owner check the file that holds `offset` soon. It returns before anything is repaired. A node
    /// of an earlier release does not know the request.
    pub async fn request_repair(&self, stream: &Definition, shard: u32, offset: u64) -> Result<(), Error> {
        let body = encode(&RepairRequest { id: stream.id, shard, offset })?;
        self.call(Method::POST, &format!("/v1/streams/{}/repair", stream.name), body, ANSWER_TIMEOUT).await
    }

    pub async fn tree(&self, name: &Name) -> Result<TreeStatus, Error> {
        self.get(&format!("/v1/streams/{name}/tree"), ANSWER_TIMEOUT).await
    }

    /// The health of the answering cluster, and of those beyond it in the tree as seen from `cluster`, that answer
    /// within `wait`.
    pub async fn branch(
        &self,
        stream: &Definition,
        cluster: &Name,
        wait: Duration,
    ) -> Result<BTreeMap<Name, Health>, Error> {
        let query = format!(
            "id={}&version={}&cluster={cluster}&wait_ms={}",
            stream.id,
            stream.version,
            wait.as_millis()
        );
        self.get(&format!("/v1/branch?{query}"), wait).await
    }

    pub async fn topology(&self) -> Result<Topology, Error> {
        self.get("/v1/topology", Duration::ZERO).await
    }

    /// The node sets the version and the author.
    pub async fn set_topology(&self, topology: &Topology) -> Result<Topology, Error> {
        self.change(Method::PUT, "/v1/topology", topology).await
    }

    /// Waits a few seconds for a revision other than `seen`. `cluster` is the caller's.
    pub async fn metadata_changes(
        &self,
        cluster: &Name,
        seen: Option<u64>,
    ) -> Result<MetadataChanges, Error> {
        let wait = seen.map(|seen| format!("&seen={seen}&wait_ms={}", METADATA_WAIT.as_millis()));
        let held = seen.map_or(Duration::ZERO, |_| METADATA_WAIT);
        self.get(&format!("/v1/news?cluster={cluster}{}", wait.unwrap_or_default()), held).await
    }

    pub async fn revocations(&self) -> Result<Vec<Signed>, Error> {
        self.get("/v1/revocations", Duration::ZERO).await
    }

    /// Returns once the answering node has stored it and acted on it.
    pub async fn revoke(&self, revocation: &Signed) -> Result<(), Error> {
        self.call(Method::POST, "/v1/revocations", encode(revocation)?, 3 * ANSWER_TIMEOUT).await
    }

    pub async fn create(&self, stream: &NewStream) -> Result<Definition, Error> {
        self.change(Method::POST, "/v1/streams", stream).await
    }

    pub async fn update(&self, name: &Name, settings: &Settings) -> Result<Definition, Error> {
        self.change(Method::PATCH, &format!("/v1/streams/{name}"), settings).await
    }

    /// Gives the stream a companion for its snapshots, unless it has one, and returns that.
    pub async fn add_companion(&self, name: &Name) -> Result<Definition, Error> {
        self.change(Method::PUT, &format!("/v1/streams/{name}/companion"), &()).await
    }

    pub async fn delete(&self, name: &Name) -> Result<Definition, Error> {
        self.change(Method::DELETE, &format!("/v1/streams/{name}"), &()).await
    }

    /// Deletes one of several streams that have one name.
    pub async fn delete_by_id(&self, name: &Name, id: StreamId) -> Result<Definition, Error> {
        self.change(Method::DELETE, &format!("/v1/streams/{name}/ids/{id}"), &()).await
    }

    async fn get<T: DeserializeOwned>(&self, path: &str, wait: Duration) -> Result<T, Error> {
        self.call(Method::GET, path, Bytes::new(), ANSWER_TIMEOUT + wait).await
    }

    async fn change<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Error> {
        // Find out quickly whether anyone is there, since the change itself may take long. The status would do, but
        // it goes through every stream.
        self.get::<serde::de::IgnoredAny>("/v1/history?last=0", Duration::ZERO).await?;
        self.call(method, path, encode(body)?, CHANGE_TIMEOUT).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
        limit: Duration,
    ) -> Result<T, Error> {
        Ok(self.open(method, path, body, limit, Extent::Whole).await?.0)
    }

    async fn open<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
        limit: Duration,
        extent: Extent,
    ) -> Result<(T, Remainder), Error> {
        let Answer { server, status, body, remainder } = self.send(method, path, body, limit, extent).await?;
        Ok((decode(&server, status, &body)?, remainder))
    }

    /// Asks each server in turn until one answers.
    fn send<'a>(
        &'a self,
        method: Method,
        path: &'a str,
        body: Bytes,
        limit: Duration,
        extent: Extent,
    ) -> Boxed<'a, Result<Answer, Error>> {
        Box::pin(async move {
            let mut failures = Vec::new();
            let mut distrusted = 0;
            let mut unfit = 0;
            let servers = self.servers().clone();
            let credential = self.credential();
            if let Some(warning) = self.credential.as_ref().and_then(|file| file.take_warning()) {
                tracing::warn!("{warning}");
            }
            for server in &servers {
                let tls = credential.as_ref().map(|credential| credential.client(self.cluster.as_ref()));
                let request =
                    Request::builder().method(method.clone()).uri(path).header(header::HOST, server);
                let request =
                    request.header(header::CONTENT_TYPE, "application/json").body(Full::new(body.clone()));
                let request =
                    request.map_err(|error| Error::Refused(format!("cannot ask {server}: {error}")))?;
                match timeout(limit, exchange(server, tls, request, extent)).await {
                    Ok(Ok((status, body, remainder))) => {
                        return Ok(Answer { server: server.clone(), status, body, remainder });
                    }
                    Ok(Err(error)) => {
                        let tls = tls_cause(&*error);
                        let fault = tls.and_then(fault_of_node);
                        distrusted += usize::from(tls.is_some() && fault.is_none());
                        unfit += usize::from(fault.is_some());
                        let why = fault.unwrap_or_else(|| tls.map_or(error.to_string(), describe_tls));
                        failures.push(format!("{server} ({why})"));
                    }
                    Err(_) => failures.push(format!("{server} (no answer in {} s)", limit.as_secs())),
                }
                self.servers().sort_by_key(|other| other == server);
            }
            let failures = failures.join(", ");
            if distrusted == servers.len() {
                let is_current =
                    |own: &Credential| own.holder.check(Need::AnyCredential, SystemTime::now().into());
                credential.as_deref().map_or(Ok(()), is_current).map_err(Error::Denied)?;
                return Err(Error::Denied(format!(
                    "no trust with {failures}; both sides need current credentials from one authority, or neither any"
                )));
            }
            if unfit == servers.len() {
                return Err(Error::Unavailable(format!("cannot use {failures}")));
            }
            Err(Error::Unavailable(format!(
                "cannot reach {failures}; start `tailcast serve` there, or check the server address"
            )))
        })
    }
}

fn encode(body: &impl Serialize) -> Result<Bytes, Error> {
    serde_json::to_vec(body).map(Bytes::from).map_err(|error| Error::Refused(error.to_string()))
}

fn decode<T: DeserializeOwned>(server: &str, status: StatusCode, body: &[u8]) -> Result<T, Error> {
    let foreign = |_| {
        Error::Refused(format!("{server} answered ({status}), but not as a Tailcast node; check the address"))
    };
    if status.is_success() {
        return serde_json::from_slice(body).map_err(foreign);
    }
    if status == StatusCode::METHOD_NOT_ALLOWED {
        return Err(Error::Refused(format!(
            "{server} does not know this request; upgrade that node, or check the address"
        )));
    }
    let Failure { error } = serde_json::from_slice(body).map_err(foreign)?;
    Err(match status {
        StatusCode::NOT_FOUND => Error::Unknown(error),
        StatusCode::GONE => Error::Gone(error),
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Error::Denied(error),
        StatusCode::SERVICE_UNAVAILABLE => Error::Unavailable(error),
        _ => Error::Refused(error),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_get_the_default_port_and_other_text_is_refused() {
        let admin = AdminClient::new("node-1, 127.0.0.1,::1,[::1]:9,localhost:80").unwrap();
        assert_eq!(*admin.given, ["node-1:7400", "127.0.0.1:7400", "[::1]:7400", "[::1]:9", "localhost:80"]);
        for bad in ["", "a,", "http://a:1", "a:b", "a:70000", "a b", "a\r\nb"] {
            assert!(AdminClient::new(bad).is_err(), "{bad:?}");
        }
    }
}
