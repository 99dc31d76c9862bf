//! A shard's snapshots, which are records in the same shard of its stream's companion.
//!
//! A snapshot is a run of **parts**, which hold its entries, and then a **manifest**, which lists every snapshot that
//! is kept. A shard is copied in order, so a cluster whose files hold a manifest holds all that it lists.

use super::Entries;
use crate::{
    Client, Consumer, ConsumerOptions, Error, ErrorKind, Producer, Start, producer::check_size, shard_of,
};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::SystemTime};
use tailcast_api::Access;
use tailcast_proto::{Head, Sequence, ShardId, Time, frame::Body};

/// The first two bytes of a record: the version and the kind.
const PART: [u8; 2] = [1, 1];
const MANIFEST: [u8; 2] = [1, 2];
/// After them, a part has its snapshot's id.
const PART_HEADER_BYTES: usize = 10;
/// The entries are one run of bytes, which is cut into parts of this size.
const PART_BYTES: usize = 128 << 10;
const MAX_KEPT: usize = 1000;

/// The keys and values of one shard, as they were before a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// The shard.
    pub shard: u32,
    /// The sequence of the first record that it does not reflect.
    pub position: u64,
    /// The number of its keys.
    pub entries: u64,
    /// The size of its keys and values.
    pub bytes: u64,
    /// When it was published, in milliseconds since 1970.
    pub published_ms: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Listed {
    #[serde(flatten)]
    pub snapshot: Snapshot,
    id: u64,
    /// The sequence of its first part.
    first: u64,
}

/// The companion of a stream, in one cluster.
pub(super) struct Shelf<'a> {
    client: &'a Client,
    access: Arc<Access>,
    options: ConsumerOptions,
}

fn foreign(shard: u32) -> Error {
    Error::new(
        ErrorKind::Damaged,
        format!(
            "a snapshot of shard {shard} is damaged, or of a newer format; publish another, or upgrade this client"
        ),
    )
}

impl<'a> Shelf<'a> {
    /// `None` if the stream has never had a snapshot. `options` say how to read.
    pub async fn of(
        client: &'a Client,
        stream: &Access,
        options: &ConsumerOptions,
    ) -> Result<Option<Self>, Error> {
        if !stream.stream.has_companion {
            return Ok(None);
        }
        let access = client.access(&stream.stream.name, Some(stream.stream.companion_id())).await;
        let access = access.map_err(|error| {
            Error::unavailable(format!("the snapshots have not reached this cluster: {error}"))
        })?;
        let options = ConsumerOptions {
            stop_at_durable: true,
            skips_gaps: false,
            failover_after: None,
            ..options.clone()
        };
        Ok(Some(Self { client, access, options }))
    }

    async fn read(&self, shard: u32, start: Start) -> Result<(Consumer, Head), Error> {
        let consumer =
            Consumer::of(self.client, &self.access, self.options.clone().shards([shard]).start(start))
                .await?;
        let head = consumer.source().first_head(ShardId(shard)).await?;
        Ok((consumer, head))
    }

    /// The snapshots that are whole in this cluster, oldest first.
    pub async fn list(&self, shard: u32) -> Result<Vec<Listed>, Error> {
        let (_source, head) = self.read(shard, Start::End).await?;
        // The last record is the manifest, unless a snapshot is on its way or was given up.
        let last = head.latest.sequence.0.saturating_sub(1).max(head.start.sequence.0);
        for start in [Start::Sequence(last), Start::Oldest] {
            let ((mut consumer, head), mut manifest) = (self.read(shard, start).await?, None);
            while let Some(record) = consumer.next().await? {
                if let Some(json) = record.value.strip_prefix(&MANIFEST) {
                    manifest = Some(serde_json::from_slice::<Vec<Listed>>(json).map_err(|_| foreign(shard))?);
                } else if !record.value.starts_with(&PART) {
                    return Err(foreign(shard));
                }
            }
            if let Some(listed) = manifest {
                return Ok(listed
                    .into_iter()
                    .filter(|listed| listed.first >= head.start.sequence.0)
                    .collect());
            }
        }
        Ok(Vec::new())
    }

    pub async fn load(&self, listed: &Listed) -> Result<Entries, Error> {
        let Snapshot { shard, entries: count, .. } = listed.snapshot;
        let (mut consumer, _) = self.read(shard, Start::Sequence(listed.first)).await?;
        let (mut entries, mut unparsed, mut parsed, header) =
            (Entries::new(), Vec::new(), 0, part_header(listed.id));
        while parsed < count {
            let record = consumer.next().await?.ok_or_else(|| foreign(shard))?;
            unparsed.extend_from_slice(record.value.strip_prefix(&header[..]).unwrap_or_default());
            let mut rest = &unparsed[..];
            while let mut next = rest
                && let Ok(Body { key: Some(key), value, .. }) = Body::get(&mut next)
            {
                entries.insert(key.into(), value.into());
                (rest, parsed) = (next, parsed + 1);
            }
            unparsed.drain(..unparsed.len() - rest.len());
        }
        Ok(entries)
    }

    /// Writes the parts, and returns once they are durable.
    async fn write<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        producer: &Producer,
        mut snapshot: Snapshot,
        entries: impl Iterator<Item = (K, V)>,
    ) -> Result<Listed, Error> {
        let (id, shard, mut pending) = (fastrand::u64(..) >> 11, snapshot.shard, Vec::new());
        let send =
            async |bytes: &[u8]| producer.send_to(shard, &[&part_header(id)[..], bytes].concat()).await;
        let first = send(&[]).await?;
        for (key, value) in entries {
            let (key, body) = (key.as_ref(), Body::keyed(key.as_ref(), Some(value.as_ref())));
            check_size(body)?;
            if let other = shard_of(key, producer.shards())
                && other != shard
            {
                let text = format!(
                    "the key \"{}\" belongs to shard {other}, not {shard}; publish each shard's keys apart",
                    key.escape_ascii()
                );
                return Err(Error::new(ErrorKind::InvalidInput, text));
            }
            body.put(&mut pending);
            (snapshot.entries, snapshot.bytes) = (snapshot.entries + 1, snapshot.bytes + body.bytes() as u64);
            let whole = pending.len() / PART_BYTES * PART_BYTES;
            for part in pending[..whole].chunks(PART_BYTES) {
                send(part).await?;
            }
            pending.drain(..whole);
        }
        send(&pending).await?.durable().await?;
        Ok(Listed { snapshot, id, first: first.durable().await?.sequence })
    }
}

fn part_header(id: u64) -> [u8; PART_HEADER_BYTES] {
    let mut header = [PART[0]; PART_HEADER_BYTES];
    header[..2].copy_from_slice(&PART);
    header[2..].copy_from_slice(&id.to_le_bytes());
    header
}

/// See [`Client::publish_snapshot`].
pub(crate) async fn publish<K: AsRef<[u8]>, V: AsRef<[u8]>>(
    client: &Client,
    stream: &str,
    (shard, position): (u32, u64),
    entries: impl Iterator<Item = (K, V)>,
    keep: usize,
) -> Result<Snapshot, Error> {
    let refuse = |text: String| Err(Error::new(ErrorKind::InvalidInput, text));
    if !(1..=MAX_KEPT).contains(&keep) {
        return refuse(format!("keep 1 to {MAX_KEPT} snapshots, not {keep}"));
    }
    let (mut access, options) = (client.look_up(stream).await?, ConsumerOptions::new().failover_after(None));
    let updates = Consumer::of(client, &access, options.clone().shards([shard]).start(Start::End)).await?;
    let head = updates.source().first_head(ShardId(shard)).await?;
    if let (oldest, next) = (head.start.sequence.0, head.latest.sequence.0)
        && !(oldest..=next).contains(&position)
    {
        return refuse(format!(
            "a snapshot of shard {shard} can stand before record {oldest} to {next}, not {position}"
        ));
    }
    if !access.stream.has_companion {
        client.caller.add_companion(&access.stream.name).await.map_err(Error::from_api)?;
        access = client.look_up_again(&access.stream).await?;
    }
    let shelf = Shelf::of(client, &access, &options)
        .await?
        .ok_or_else(|| Error::unavailable("the stream has no place for snapshots yet; try again"))?;
    let (producer, before) =
        (Producer::open(client.clone(), shelf.access.clone())?, shelf.list(shard).await?);
    if let Some(newest) =
        before.last().map(|listed| listed.snapshot.position).filter(|newest| *newest > position)
    {
        return refuse(format!(
            "shard {shard} has a newer snapshot, at record {newest}; publish one that is at least as new"
        ));
    }
    let snapshot = Snapshot {
        shard,
        position,
        entries: 0,
        bytes: 0,
        published_ms: Time::from(SystemTime::now()).0 / 1_000_000,
    };
    let listed = shelf.write(&producer, snapshot, entries).await?;
    if shelf.list(shard).await?.last() != before.last() {
        return refuse(format!(
            "another snapshot of shard {shard} was published meanwhile; publish one at a time"
        ));
    }
    let kept = [&before[before.len().saturating_sub(keep - 1)..], &[listed]].concat();
    producer
        .send_to(shard, &[&MANIFEST[..], &serde_json::to_vec(&kept).unwrap_or_default()].concat())
        .await?;
    producer.close().await?;
    shelf.read(shard, Start::End).await?.0.source().collect(ShardId(shard), Sequence(kept[0].first)).await?;
    updates.source().collect(ShardId(shard), Sequence(kept[0].snapshot.position)).await?;
    Ok(listed.snapshot)
}

pub(crate) async fn list(client: &Client, stream: &str) -> Result<Vec<Snapshot>, Error> {
    let (access, mut all) = (client.look_up(stream).await?, Vec::new());
    if let Some(shelf) = Shelf::of(client, &access, &ConsumerOptions::new()).await? {
        for shard in 0..access.stream.shards {
            all.extend(shelf.list(shard).await?.iter().map(|listed| listed.snapshot));
        }
    }
    Ok(all)
}
