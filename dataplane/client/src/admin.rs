//! Creating, changing, inspecting and deleting streams.

use crate::{Error, ErrorKind, cluster::Cluster};
use serde::Serialize;
use std::{ops::Range, time::Duration};
use tailcast_api::{NewStream, Settings, StreamStatus};
use tailcast_proto::{Name, batch};

/// How producers compress a stream's batches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Compression {
    /// Not at all.
    #[default]
    None,
    /// With LZ4, which is the quicker.
    Lz4,
    /// With Zstandard, which saves more.
    Zstd,
}

/// The settings to give a stream. One that is not set keeps its value, or has its default in a new stream.
///
/// ```
/// use tailcast_client::StreamSettings;
///
/// let settings = StreamSettings::new().to(["eu", "us"]).retain_bytes(Some(1 << 30));
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct StreamSettings {
    to: Option<Vec<String>>,
    others: Settings,
}

/// Zero means no limit to a node, so nothing else may round to it.
fn milliseconds(time: Duration) -> u64 {
    time.as_millis().clamp(1, u64::MAX.into()) as u64
}

fn name(text: &str) -> Result<Name, Error> {
    text.parse().map_err(|error| Error::new(ErrorKind::InvalidInput, error))
}

impl StreamSettings {
    /// None is set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The clusters that the stream is copied to. One that is no longer named drops its copy.
    pub fn to(mut self, clusters: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.to = Some(clusters.into_iter().map(Into::into).collect());
        self
    }

    /// Each cluster keeps at least so many bytes of each shard. `None` is no limit.
    pub fn retain_bytes(mut self, limit: Option<u64>) -> Self {
        self.others.retain_bytes = Some(limit.map_or(0, |bytes| bytes.max(1)));
        self
    }

    /// Each cluster keeps a record for at least this long. `None` is no limit.
    pub fn retain_age(mut self, limit: Option<Duration>) -> Self {
        self.others.retain_age_ms = Some(limit.map_or(0, milliseconds));
        self
    }

    /// A shard begins a new file at this size. Retention drops whole files.
    pub fn roll_bytes(mut self, bytes: u64) -> Self {
        self.others.roll_bytes = Some(bytes);
        self
    }

    /// A shard begins a new file at this age.
    pub fn roll_age(mut self, age: Duration) -> Self {
        self.others.roll_age_ms = Some(milliseconds(age));
        self
    }

    /// A record is acknowledged once so many clusters have synced it, the source included.
    pub fn min_copies(mut self, copies: u32) -> Self {
        self.others.min_copies = Some(copies);
        self
    }

    /// What the producers that open from now on compress with.
    pub fn compression(mut self, compression: Compression) -> Self {
        self.others.compression = Some(match compression {
            Compression::None => batch::Compression::None,
            Compression::Lz4 => batch::Compression::Lz4,
            Compression::Zstd => batch::Compression::Zstd,
        });
        self
    }

    fn check(self) -> Result<Settings, Error> {
        let to =
            self.to.map(|clusters| clusters.iter().map(|cluster| name(cluster)).collect()).transpose()?;
        Ok(Settings { to, ..self.others })
    }
}

/// A stream, as one cluster knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct StreamInfo {
    /// The stream's name.
    pub name: String,
    /// The cluster that takes its appends.
    pub source: String,
    /// The clusters that it is copied to.
    pub to: Vec<String>,
    /// The number of its shards.
    pub shards: u32,
    /// See [`StreamSettings::min_copies`].
    pub min_copies: u32,
    /// See [`StreamSettings::retain_bytes`].
    pub retain_bytes: Option<u64>,
    /// See [`StreamSettings::retain_age`].
    pub retain_age: Option<Duration>,
    /// Each shard that the cluster serves now, and the sequences of the records that it has.
    pub sequences: Vec<(u32, Range<u64>)>,
}

impl StreamInfo {
    fn of(StreamStatus { definition, shard_status, .. }: StreamStatus) -> Self {
        Self {
            name: definition.name.to_string(),
            source: definition.source.to_string(),
            to: definition.to.iter().map(Name::to_string).collect(),
            shards: definition.shards,
            min_copies: definition.min_copies,
            retain_bytes: definition.retain_bytes,
            retain_age: definition.retain_age_ms.map(Duration::from_millis),
            sequences: shard_status.iter().map(|it| (it.shard, it.oldest..it.records)).collect(),
        }
    }
}

pub(crate) async fn create(
    cluster: &Cluster,
    stream: &str,
    shards: u32,
    settings: StreamSettings,
) -> Result<(), Error> {
    let stream = NewStream { name: name(stream)?, shards, cache_bytes: None, settings: settings.check()? };
    cluster.admin.create(&stream).await.map(drop).map_err(Error::from_api)
}

pub(crate) async fn update(cluster: &Cluster, stream: &str, settings: StreamSettings) -> Result<(), Error> {
    cluster.admin.update(&name(stream)?, &settings.check()?).await.map(drop).map_err(Error::from_api)
}

pub(crate) async fn delete(cluster: &Cluster, stream: &str) -> Result<(), Error> {
    cluster.admin.delete(&name(stream)?).await.map(drop).map_err(Error::from_api)
}

pub(crate) async fn inspect(cluster: &Cluster, stream: &str) -> Result<StreamInfo, Error> {
    cluster.admin.stream(&name(stream)?).await.map(StreamInfo::of).map_err(Error::from_api)
}

pub(crate) async fn list(cluster: &Cluster) -> Result<Vec<String>, Error> {
    let streams = cluster.admin.streams().await.map_err(Error::from_api)?;
    let mut names: Vec<String> = streams.iter().map(|stream| stream.definition.name.to_string()).collect();
    names.sort_unstable();
    names.dedup();
    Ok(names)
}
