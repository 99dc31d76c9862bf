//! One cluster as a client reaches it: its admin API, its QUIC connections, and how long to keep trying.

use crate::{
    Error, ErrorKind,
    channel::{Channel, Connections},
    sharing::{Coalesced, Registry},
};
use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};
use tailcast_api::{Access, AdminClient, Alternative, Boxed, Definition, NodeAccess, Origin};
use tailcast_proto::{Name, ShardId, ShardKey, StreamId, limits::MAX_SHARDS, message::Message};
use tailcast_trust::{CredentialFile, Need, Right};

type Lookup = Coalesced<Result<Arc<Access>, tailcast_api::Error>>;

/// The look-ups that are under way. All who ask for the same stream at once share one request.
pub(crate) type Lookups = Registry<(Origin, Name, Option<StreamId>), Lookup>;

#[derive(Clone)]
pub(crate) struct Cluster {
    pub admin: AdminClient,
    /// It stands in for the cluster that the user named.
    pub is_fallback: bool,
    pub retry_for: Duration,
    pub linger: Duration,
    connections: Arc<Connections>,
    lookups: Arc<Lookups>,
}

impl Cluster {
    pub fn new(admin: AdminClient, lookups: Arc<Lookups>) -> Self {
        Self {
            admin,
            is_fallback: false,
            retry_for: Duration::from_secs(30),
            linger: Duration::ZERO,
            connections: Arc::default(),
            lookups,
        }
    }

    /// A connection keeps the certificate that it began with, so the result has connections of its own.
    pub fn with_credential(self, file: CredentialFile) -> Self {
        Self { admin: self.admin.with_credential(Some(file.into())), connections: Arc::default(), ..self }
    }

    /// The cluster at `admin`, standing in for this one with the same settings.
    fn fallback(&self, admin: AdminClient) -> Self {
        Self { admin, is_fallback: true, ..self.clone() }
    }

    /// Another cluster that holds the stream. `None` if its addresses are not valid.
    pub fn other(&self, other: &Alternative) -> Option<Self> {
        self.admin.to_cluster(&other.cluster, &other.servers).ok().map(|admin| self.fallback(admin))
    }

    /// Opens a channel to the owner of `shard`.
    pub fn open_channel<'a>(
        &'a self,
        access: &'a Access,
        shard: ShardId,
        first: &'a Message,
    ) -> Boxed<'a, Result<Channel, Error>> {
        Box::pin(async move { self.connections.open(&self.admin, access, shard, first).await })
    }

    /// Nodes check this too. Here it fails early and in one way, whatever the path. A node is still asked then, so that
    /// its audit log has the attempt.
    pub async fn require(&self, right: Right, stream: &Name) -> Result<(), Error> {
        let Some(credential) = self.admin.credential() else { return Ok(()) };
        let checked = credential.holder.check(Need::Right(right, stream), SystemTime::now().into());
        if checked.is_err() {
            let _ = Box::pin(self.admin.check_right(stream, right)).await;
        }
        checked.map_err(|why| Error::quoting(ErrorKind::Denied, why))
    }

    pub async fn look_up(&self, stream: &str) -> Result<Arc<Access>, Error> {
        let name: Name = stream.parse().map_err(|error| Error::new(ErrorKind::InvalidInput, error))?;
        self.access(&name, None).await
    }

    /// Fails if the stream was deleted, even if another has taken its name.
    pub async fn look_up_again(&self, stream: &Definition) -> Result<Arc<Access>, Error> {
        self.access(&stream.name, Some(stream.id)).await
    }

    pub fn access<'a>(
        &'a self,
        name: &'a Name,
        id: Option<StreamId>,
    ) -> Boxed<'a, Result<Arc<Access>, Error>> {
        Box::pin(async move {
            let lookup = self.lookups.get((self.admin.origin(), name.clone(), id));
            let ask = || async {
                let mut access = self.admin.access(name, id).await?;
                access.nodes.iter_mut().for_each(NodeAccess::prefer_bound);
                Ok(Arc::new(access))
            };
            let access = lookup.ask(ask).await.map_err(Error::from_api)?;
            let shards = access.stream.shards;
            if (1..=MAX_SHARDS).contains(&shards)
                && (0..shards as usize).all(|shard| access.owner(shard).is_some())
            {
                self.admin.learn(access.nodes.iter().filter(|_| access.is_shared).map(|node| node.server));
                return Ok(access);
            }
            Err(Error::new(
                ErrorKind::Refused,
                "the node describes the stream in a way this client does not know; upgrade it",
            ))
        })
    }
}

/// The key by which to ask the shard's owner. It is refused once that node has restarted or reopened the stream.
pub(crate) fn owners_key(access: &Access, shard: ShardId) -> ShardKey {
    let (node, _) = access.owner(shard.index()).expect("checked when the stream was looked up");
    ShardKey { stream: access.id_at(node), shard }
}

/// Checks a shard number that the user gave.
pub(crate) fn check_shard(stream: &Definition, shard: u32) -> Result<(), Error> {
    if shard < stream.shards {
        return Ok(());
    }
    let text = format!("stream {} has no shard {shard}; use 0 to {}", stream.name, stream.shards - 1);
    Err(Error::new(ErrorKind::InvalidInput, text))
}
