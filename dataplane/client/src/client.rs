//! The entry point, which opens producers, consumers, tables and files.

use crate::{
    Consumer, ConsumerOptions, Error, ErrorKind, FileReader, GroupConsumer, GroupOptions, Producer, Snapshot,
    StreamInfo, StreamSettings, Table, admin,
    context::{Context, Shared},
    table::{publisher, snapshots},
};
use std::{fmt, path::Path, time::Duration};
use tailcast_api::AdminClient;
use tailcast_trust::{CredentialFile, Right};

/// A cluster, as seen from this process. Consumers on one runtime whose clients name the same servers and
/// credential share their mappings, sockets and watches.
#[derive(Clone)]
pub struct Client {
    pub(crate) context: Context,
}

impl Client {
    /// Takes the `HOST:PORT` of a node, or of several with commas between them. Nothing is contacted yet.
    /// The cluster's other nodes are learned from the first that answers.
    pub fn new(servers: &str) -> Result<Self, Error> {
        AdminClient::new(servers).map(Self::of).map_err(|error| Error::new(ErrorKind::InvalidInput, error))
    }

    pub(crate) fn of(admin: AdminClient) -> Self {
        Self { context: Context::new(admin, Shared::of_process()) }
    }

    /// Proves itself with a file from `tailcast certs client`, which it reads again when that is renewed.
    pub fn credential(mut self, path: impl AsRef<Path>) -> Result<Self, Error> {
        let file = CredentialFile::open(path.as_ref())
            .map_err(|error| Error::quoting(ErrorKind::InvalidInput, error))?;
        self.context.cluster = self.context.cluster.with_credential(file);
        Ok(self)
    }

    /// How long a running producer or consumer retries through an outage: 30 seconds unless set.
    /// Opening one does not retry an unreachable node.
    pub fn retry_for(mut self, limit: Duration) -> Self {
        self.context.cluster.retry_for = limit;
        self
    }

    /// How long producers gather a shard's records before they send them: not at all unless set, and a minute at most.
    /// Larger batches cost fewer syncs and compress better. A full batch leaves at once, and so does all at a close.
    pub fn linger(mut self, time: Duration) -> Self {
        self.context.cluster.linger = time.min(Duration::from_secs(60));
        self
    }

    /// Creates a stream of 1 to 1,024 shards, with this cluster as its source.
    pub async fn create_stream(
        &self,
        stream: &str,
        shards: u32,
        settings: StreamSettings,
    ) -> Result<(), Error> {
        admin::create(&self.context.cluster, stream, shards, settings).await
    }

    /// Changes a stream whose source is this cluster. Unlike the command, it does not ask before a change drops the last
    /// copy of a record.
    pub async fn update_stream(&self, stream: &str, settings: StreamSettings) -> Result<(), Error> {
        admin::update(&self.context.cluster, stream, settings).await
    }

    /// Deletes a stream whose source is this cluster, and its records in every cluster.
    pub async fn delete_stream(&self, stream: &str) -> Result<(), Error> {
        admin::delete(&self.context.cluster, stream).await
    }

    /// A stream's settings, and which records this cluster has.
    pub async fn stream_info(&self, stream: &str) -> Result<StreamInfo, Error> {
        admin::inspect(&self.context.cluster, stream).await
    }

    /// The names of the streams that the cluster knows and the credential has a right to, in order.
    pub async fn streams(&self) -> Result<Vec<String>, Error> {
        admin::list(&self.context.cluster).await
    }

    /// Opens a producer. The cluster must be the stream's source now, and the producer follows any later promotion.
    pub async fn producer(&self, stream: &str) -> Result<Producer, Error> {
        let cluster = &self.context.cluster;
        let access = cluster.look_up(stream).await?;
        cluster.require(Right::Produce, &access.stream.name).await?;
        Producer::open(cluster.clone(), access)
    }

    /// Opens a consumer. It waits a few seconds for a stream that has not reached the cluster yet.
    pub async fn consumer(&self, stream: &str, options: ConsumerOptions) -> Result<Consumer, Error> {
        self.consumer_of(&[stream], options).await
    }

    /// Opens one consumer of several streams, which take turns. One that is slow or down holds up no other.
    /// The options apply to each.
    pub async fn consumer_of(&self, streams: &[&str], options: ConsumerOptions) -> Result<Consumer, Error> {
        Consumer::open(&self.context, streams, options, false).await
    }

    /// Joins a group of this cluster, and returns once the member has its share of the streams' shards. A group begins
    /// with its first member. Its name is any text of 1 to 1,000 bytes.
    pub async fn group_consumer(
        &self,
        group: &str,
        streams: &[&str],
        options: GroupOptions,
    ) -> Result<GroupConsumer, Error> {
        GroupConsumer::open(&self.context, group, streams, options).await
    }

    /// Loads the newest snapshot of each shard and the records after it, and returns once it has all that the cluster
    /// has. The options choose the shards and the path, and whether it follows; their start does not count.
    pub async fn table(&self, stream: &str, options: ConsumerOptions) -> Result<Table, Error> {
        Table::open(&self.context, stream, options).await
    }

    /// Publishes `entries`, the keys and values of a shard as they were before record `position`. The cluster must be
    /// the stream's source. The snapshot is copied to every cluster, and appears in each only when it is whole.
    ///
    /// The newest `keep` snapshots stay, and the files of records older than those are removed. No snapshot holds
    /// a record without a key, so the first such record stays with all after it, and a warning is logged. An empty
    /// snapshot of a shard that has keys is refused. A shard takes one publisher at a time.
    pub async fn publish_snapshot<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        stream: &str,
        shard: u32,
        position: u64,
        entries: impl IntoIterator<Item = (K, V)>,
        keep: usize,
    ) -> Result<Snapshot, Error> {
        publisher::publish(
            &self.context,
            stream,
            (shard, position, publisher::Origin::User),
            entries.into_iter(),
            keep,
        )
        .await
    }

    /// The kept snapshots that are whole in this cluster, by shard and then oldest first. One is left out while the
    /// cluster has not had the records that it reflects, and for good if those were lost.
    pub async fn snapshots(&self, stream: &str) -> Result<Vec<Snapshot>, Error> {
        snapshots::list(&self.context, stream).await
    }

    /// Opens a file that `tailcast ship` sends to `stream`, by its path in the shipped directory.
    pub async fn file(
        &self,
        stream: &str,
        name: &str,
        options: ConsumerOptions,
    ) -> Result<FileReader, Error> {
        FileReader::open(&self.context, stream, name, options).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("servers", &self.context.cluster.admin.given()).finish_non_exhaustive()
    }
}
