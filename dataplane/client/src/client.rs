//! The entry point, and what producers and consumers share.

use crate::{
    Consumer, ConsumerOptions, Error, ErrorKind, FileReader, Producer, Snapshot, Table,
    channel::Connections,
    sharing::{Coalesced, Registry},
    table::snapshots,
};
use std::{
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};
use tailcast_api::{Access, Caller, Definition, Origin};
use tailcast_proto::{Name, StreamId, limits::MAX_SHARDS};
use tailcast_trust::{CredentialFile, Need, Right};

type Lookup = Coalesced<Result<Arc<Access>, tailcast_api::Error>>;

static LOOKUPS: Registry<(Origin, Name, Option<StreamId>), Lookup> = Registry::new();

/// A cluster, as seen from this process. Consumers on one runtime whose clients name the same servers and
/// credential share their mappings, sockets and watches.
#[derive(Clone)]
pub struct Client {
    pub(crate) caller: Caller,
    /// It stands in for the cluster that the user named.
    pub(crate) is_away: bool,
    pub(crate) retry_for: Duration,
    pub(crate) linger: Duration,
    pub(crate) connections: Arc<Connections>,
}

impl Client {
    /// Takes the `HOST:PORT` of a node, or of several with commas between them. Nothing is contacted yet.
    /// The cluster's other nodes are learned from the first that answers.
    pub fn new(servers: &str) -> Result<Self, Error> {
        Caller::new(servers).map(Self::of).map_err(|error| Error::new(ErrorKind::InvalidInput, error))
    }

    pub(crate) fn of(caller: Caller) -> Self {
        Self {
            caller,
            is_away: false,
            retry_for: Duration::from_secs(30),
            linger: Duration::ZERO,
            connections: Arc::default(),
        }
    }

    /// Proves itself with a file from `tailcast certs client`, which it reads again when that is renewed.
    pub fn credential(self, path: impl AsRef<Path>) -> Result<Self, Error> {
        let file = CredentialFile::open(path.as_ref())
            .map_err(|error| Error::new(ErrorKind::InvalidInput, error))?;
        Ok(Self::of(self.caller.with_credential(Some(file.into())))
            .retry_for(self.retry_for)
            .linger(self.linger))
    }

    /// How long a running producer or consumer retries through an outage: 30 seconds unless set.
    /// Opening one does not retry an unreachable node.
    pub fn retry_for(self, limit: Duration) -> Self {
        Self { retry_for: limit, ..self }
    }

    /// How long producers gather a shard's records before they send them: not at all unless set, and a minute at most.
    /// Larger batches cost fewer syncs and compress better. A full batch leaves at once, and so does all at a close.
    pub fn linger(self, time: Duration) -> Self {
        Self { linger: time.min(Duration::from_secs(60)), ..self }
    }

    /// Opens a producer. The cluster must be the stream's source.
    pub async fn producer(&self, stream: &str) -> Result<Producer, Error> {
        let access = self.look_up(stream).await?;
        self.require(Right::Produce, &access.stream.name)?;
        Producer::open(self.clone(), access)
    }

    /// Opens a consumer. It waits a few seconds for a stream that has not reached the cluster yet.
    pub async fn consumer(&self, stream: &str, options: ConsumerOptions) -> Result<Consumer, Error> {
        self.consumer_of(&[stream], options).await
    }

    /// Opens one consumer of several streams, which take turns. One that is slow or down holds up no other.
    /// The options apply to each.
    pub async fn consumer_of(&self, streams: &[&str], options: ConsumerOptions) -> Result<Consumer, Error> {
        Consumer::open(self, streams, options, false).await
    }

    /// Loads the newest snapshot of each shard and the records after it, and returns once it has all that the cluster
    /// has. The options choose the shards and the path, and whether it follows; their start does not count.
    pub async fn table(&self, stream: &str, options: ConsumerOptions) -> Result<Table, Error> {
        Table::open(self, stream, options).await
    }

    /// Publishes `entries`, the keys and values of a shard as they were before record `position`. The cluster must be
    /// the stream's source. The snapshot is copied to every cluster, and appears in each only when it is whole.
    ///
    /// The newest `keep` snapshots stay, and the files of records older than those are removed. A shard takes one
    /// publisher at a time.
    pub async fn publish_snapshot<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        stream: &str,
        shard: u32,
        position: u64,
        entries: impl IntoIterator<Item = (K, V)>,
        keep: usize,
    ) -> Result<Snapshot, Error> {
        snapshots::publish(self, stream, (shard, position), entries.into_iter(), keep).await
    }

    /// The kept snapshots that are whole in this cluster, by shard and then oldest first.
    pub async fn snapshots(&self, stream: &str) -> Result<Vec<Snapshot>, Error> {
        snapshots::list(self, stream).await
    }

    /// Opens a file that `tailcast ship` sends to `stream`, by its path in the shipped directory.
    pub async fn file(
        &self,
        stream: &str,
        name: &str,
        options: ConsumerOptions,
    ) -> Result<FileReader, Error> {
        FileReader::open(self, stream, name, options).await
    }

    /// Nodes check this too. Here it fails early and in one way, whatever the path.
    pub(crate) fn require(&self, right: Right, stream: &Name) -> Result<(), Error> {
        let Some(credential) = self.caller.credential() else { return Ok(()) };
        let checked = credential.holder.check(Need::Right(right, stream), SystemTime::now().into());
        checked.map_err(|why| Error::new(ErrorKind::Denied, why))
    }

    pub(crate) async fn look_up(&self, stream: &str) -> Result<Arc<Access>, Error> {
        let name: Name = stream.parse().map_err(|error| Error::new(ErrorKind::InvalidInput, error))?;
        self.access(&name, None).await
    }

    /// Fails if the stream was deleted, even if another has taken its name.
    pub(crate) async fn look_up_again(&self, stream: &Definition) -> Result<Arc<Access>, Error> {
        self.access(&stream.name, Some(stream.id)).await
    }

    pub(crate) async fn access(&self, name: &Name, id: Option<StreamId>) -> Result<Arc<Access>, Error> {
        let lookup = LOOKUPS.get((self.caller.origin(), name.clone(), id));
        let access = lookup
            .ask(|| async { self.caller.access(name, id).await.map(Arc::new) })
            .await
            .map_err(Error::from_api)?;
        let shards = access.stream.shards;
        if (1..=MAX_SHARDS).contains(&shards)
            && (0..shards as usize).all(|shard| access.owner(shard).is_some())
        {
            self.caller.learn(access.nodes.iter().filter(|_| access.is_shared).map(|node| node.server));
            return Ok(access);
        }
        Err(Error::new(
            ErrorKind::Refused,
            "the node describes the stream in a way this client does not know; upgrade it",
        ))
    }
}

/// Checks a shard number that the user gave.
pub(crate) fn check_shard(stream: &Definition, shard: u32) -> Result<(), Error> {
    if shard < stream.shards {
        return Ok(());
    }
    let text = format!("stream {} has no shard {shard}; use 0 to {}", stream.name, stream.shards - 1);
    Err(Error::new(ErrorKind::InvalidInput, text))
}
