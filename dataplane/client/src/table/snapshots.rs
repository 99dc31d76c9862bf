//! A shard's snapshots, which are records in the same shard of its stream's companion.
//!
//! A snapshot is a run of **parts**, which hold its entries, and then a **manifest**, which lists every snapshot that
//! is kept. A shard is copied in order, so a cluster whose files hold a manifest holds all that it lists.
//!
//! In a stream of several shards, a second run of parts holds the snapshot's [`Appendix`]. It has an id of its own, so a
//! release that does not know of it passes over it.
//!
//! The companion and its stream are copied apart, so a snapshot may outlive records that it reflects. It therefore
//! names their epoch, and counts only in a cluster that has had them.

use super::{
    appendix::{self, Appendix},
    change::Change,
};
use crate::{
    Consumer, ConsumerOptions, Error, ErrorKind, Producer, Receipt, Start,
    consumer::Stop,
    context::Context,
    epochs::{Histories, epoch_before},
    producer::check_size,
};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use tailcast_api::{Access, ShardHistory};
use tailcast_proto::{EpochId, Head, Offset, Sequence, ShardId, Time, frame::Body};

/// The first two bytes of a record: the version and the kind.
const PART: [u8; 2] = [1, 1];
const MANIFEST: [u8; 2] = [1, 2];
/// After them, a part has its snapshot's id.
const PART_HEADER_BYTES: usize = 10;
/// The entries are one run of bytes, which is cut into parts of this size.
const PART_BYTES: usize = 128 << 10;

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
    /// `None` if an earlier release wrote the manifest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub omits: Option<Omissions>,
    /// Of the last record that it reflects. An earlier release does not write it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epoch: Option<EpochId>,
    /// `None` in a stream of one shard, and if an earlier release wrote the manifest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub appendix: Option<AppendixParts>,
}

/// Where a snapshot's appendix lies.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct AppendixParts {
    format: u32,
    id: u64,
    /// The sequence of its first part.
    first: u64,
    bytes: u64,
}

/// What a snapshot does not stand for. That stays until a user lets it go.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Omissions {
    /// The first record before its position that no snapshot holds.
    pub record: Option<u64>,
    /// Whether it lacks keys of the snapshot before it that no record has deleted.
    pub keys: bool,
}

/// Whether `shard` has had the records before `position`, the last of which was of `epoch` if that is known.
pub(super) fn has_had(shard: &ShardHistory, position: u64, epoch: Option<EpochId>) -> bool {
    let theirs = shard.epochs.as_ref().and_then(|epochs| epoch_before(epochs, Sequence(position)));
    position <= shard.latest.sequence.0 && theirs.zip(epoch).is_none_or(|(theirs, epoch)| theirs.id == epoch)
}

/// The companion of a stream, in one cluster.
pub(super) struct SnapshotStore<'a> {
    context: &'a Context,
    access: Arc<Access>,
    options: ConsumerOptions,
    /// Of the stream itself, and of the companion.
    histories: Histories,
    own_histories: Histories,
}

fn unreadable(shard: u32) -> Error {
    Error::new(
        ErrorKind::Damaged,
        format!(
            "a snapshot of shard {shard} is damaged, or of a newer format; publish another, or upgrade this client"
        ),
    )
}

impl<'a> SnapshotStore<'a> {
    /// `None` if the stream has never had a snapshot. `options` say how to read.
    pub async fn of(
        context: &'a Context,
        stream: &Arc<Access>,
        options: &ConsumerOptions,
    ) -> Result<Option<Self>, Error> {
        if !stream.stream.has_companion {
            return Ok(None);
        }
        let access = context.cluster.access(&stream.stream.name, Some(stream.stream.companion_id())).await;
        let access = access.map_err(|error| {
            Error::unavailable(format!("the snapshots have not reached this cluster: {error}"))
        })?;
        let options = ConsumerOptions {
            stop: Stop::AtDurable,
            skips_gaps: false,
            rewinds: false,
            failover_after: None,
            ..options.clone()
        };
        let histories = Histories::new(context.cluster.clone(), stream.clone());
        let own_histories = Histories::new(context.cluster.clone(), access.clone());
        Ok(Some(Self { context, access, options, histories, own_histories }))
    }

    async fn read(&self, shard: u32, start: Start) -> Result<(Consumer, Head), Error> {
        let consumer =
            Consumer::of(self.context, &self.access, self.options.clone().shards([shard]).start(start))
                .await?;
        let head = consumer.fetcher().first_head(ShardId(shard)).await?;
        Ok((consumer, head))
    }

    /// The snapshots that are whole in this cluster and are of its history, oldest first.
    pub async fn list(&self, shard: u32) -> Result<Vec<Listed>, Error> {
        let mut listed = self.manifest(shard).await?;
        if listed.is_empty() {
            return Ok(listed);
        }
        let Some(history) = self.histories.of(ShardId(shard), Offset::MAX).await? else { return Ok(listed) };
        listed.retain(|listed| has_had(&history, listed.snapshot.position, listed.epoch));
        // One that names no epoch is still known to be lost if it was published before the promotion that its records
        // now follow.
        if listed.iter().any(|listed| listed.epoch.is_none())
            && let Some(own) = self.own_histories.of(ShardId(shard), Offset::MAX).await?
            && let Some((own, epochs)) = own.epochs.zip(history.epochs)
        {
            let term = |epochs, next| {
                epoch_before(epochs, Sequence(next)).map(|epoch| epoch.term).unwrap_or_default()
            };
            listed.retain(|listed| {
                listed.epoch.is_some()
                    || term(&epochs, listed.snapshot.position) <= term(&own, listed.first.saturating_add(1))
            });
        }
        Ok(listed)
    }

    /// Those in the last manifest whose parts are still kept.
    async fn manifest(&self, shard: u32) -> Result<Vec<Listed>, Error> {
        let (_consumer, head) = self.read(shard, Start::End).await?;
        // The last record is the manifest, unless a snapshot is on its way or was given up.
        let last = head.latest.sequence.0.saturating_sub(1).max(head.start.sequence.0);
        for start in [Start::Sequence(last), Start::Oldest] {
            let (mut consumer, head) = self.read(shard, start).await?;
            let mut manifest = None;
            while let Some(record) = consumer.next().await? {
                if let Some(json) = record.value.strip_prefix(&MANIFEST) {
                    manifest =
                        Some(serde_json::from_slice::<Vec<Listed>>(json).map_err(|_| unreadable(shard))?);
                } else if !record.value.starts_with(&PART) {
                    return Err(unreadable(shard));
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

    /// Passes on each key of the snapshot, also those that it keeps as deleted.
    pub async fn load(&self, listed: &Listed, mut found: impl FnMut(Change<'_>)) -> Result<(), Error> {
        let Snapshot { shard, entries: count, .. } = listed.snapshot;
        let mut times = Vec::new().into_iter();
        if let Some(parts) = listed.appendix {
            let bytes = self.read_appendix(shard, parts).await?;
            let appendix = Appendix::decode(&bytes, count).map_err(|_| unreadable(shard))?;
            appendix
                .deletions
                .iter()
                .for_each(|(key, time)| found(Change { shard, key, value: None, time: *time }));
            times = appendix.times.into_iter();
        }
        let (mut consumer, _) = self.read(shard, Start::Sequence(listed.first)).await?;
        let mut unparsed = Vec::new();
        let mut parsed = 0;
        let header = part_header(listed.id);
        while parsed < count {
            let record = consumer.next().await?.ok_or_else(|| unreadable(shard))?;
            unparsed.extend_from_slice(record.value.strip_prefix(&header[..]).unwrap_or_default());
            let mut rest = &unparsed[..];
            while let mut next = rest
                && let Ok(Body { key: Some(key), value, .. }) = Body::get(&mut next)
            {
                // A release that wrote no times had each key in one shard, so the key's records in others are later.
                found(Change { shard, key, value: Some(value), time: times.next().unwrap_or(Time(0)) });
                rest = next;
                parsed += 1;
            }
            unparsed.drain(..unparsed.len() - rest.len());
        }
        Ok(())
    }

    async fn read_appendix(&self, shard: u32, parts: AppendixParts) -> Result<Vec<u8>, Error> {
        if parts.format != appendix::FORMAT {
            return Err(unreadable(shard));
        }
        let (mut consumer, _) = self.read(shard, Start::Sequence(parts.first)).await?;
        let header = part_header(parts.id);
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < parts.bytes {
            let record = consumer.next().await?.ok_or_else(|| unreadable(shard))?;
            bytes.extend_from_slice(record.value.strip_prefix(&header[..]).unwrap_or_default());
        }
        Ok(bytes)
    }

    /// It fails if any part is lost, since the manifest would list it.
    pub async fn producer(&self, shard: u32) -> Result<Producer, Error> {
        Producer::open_strict(self.context.cluster.clone(), self.access.clone(), ShardId(shard)).await
    }

    /// Makes `kept` the shard's snapshots, and lets the parts of older ones go.
    pub async fn set_list(&self, producer: Producer, shard: u32, kept: &[Listed]) -> Result<(), Error> {
        let manifest = [&MANIFEST[..], &serde_json::to_vec(kept).unwrap_or_default()].concat();
        producer.send_to(shard, &manifest).await?;
        producer.close().await?;
        let first = Sequence(kept.first().map_or(0, |oldest| oldest.first));
        self.read(shard, Start::End).await?.0.fetcher().trim(ShardId(shard), first).await
    }

    /// Writes the parts, and returns once they are durable. `written` is told of each key, in their order.
    pub async fn write<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        producer: &Producer,
        mut snapshot: Snapshot,
        entries: impl Iterator<Item = Result<(K, V), Error>>,
        mut written: impl FnMut(&[u8]),
    ) -> Result<Listed, Error> {
        let id = new_id();
        let shard = snapshot.shard;
        let mut pending = Vec::new();
        let first = send_part(producer, shard, id, &[]).await?;
        for entry in entries {
            let (key, value) = entry?;
            let body = Body::keyed(key.as_ref(), Some(value.as_ref()));
            check_size(body)?;
            body.put(&mut pending);
            written(key.as_ref());
            snapshot.entries += 1;
            snapshot.bytes += body.bytes() as u64;
            let whole = pending.len() / PART_BYTES * PART_BYTES;
            for part in pending[..whole].chunks(PART_BYTES) {
                send_part(producer, shard, id, part).await?;
            }
            pending.drain(..whole);
        }
        send_part(producer, shard, id, &pending).await?.durable().await?;
        let first = first.durable().await?.sequence;
        Ok(Listed { snapshot, id, first, omits: None, epoch: None, appendix: None })
    }

    /// It follows its snapshot's parts, and so is kept as long as they are.
    pub async fn write_appendix(
        &self,
        producer: &Producer,
        shard: u32,
        appendix: &Appendix,
    ) -> Result<AppendixParts, Error> {
        let id = new_id();
        let bytes = appendix.encode();
        let first = send_part(producer, shard, id, &[]).await?;
        for part in bytes.chunks(PART_BYTES) {
            send_part(producer, shard, id, part).await?;
        }
        producer.flush().await?;
        let first = first.durable().await?.sequence;
        Ok(AppendixParts { format: appendix::FORMAT, id, first, bytes: bytes.len() as u64 })
    }
}

/// Any reader of JSON holds it exactly.
fn new_id() -> u64 {
    fastrand::u64(..) >> 11
}

async fn send_part(producer: &Producer, shard: u32, id: u64, bytes: &[u8]) -> Result<Receipt, Error> {
    producer.send_to(shard, &[&part_header(id)[..], bytes].concat()).await
}

fn part_header(id: u64) -> [u8; PART_HEADER_BYTES] {
    let mut header = [PART[0]; PART_HEADER_BYTES];
    header[..2].copy_from_slice(&PART);
    header[2..].copy_from_slice(&id.to_le_bytes());
    header
}

pub(crate) async fn list(context: &Context, stream: &str) -> Result<Vec<Snapshot>, Error> {
    let access = context.cluster.look_up(stream).await?;
    let mut all = Vec::new();
    if let Some(store) = SnapshotStore::of(context, &access, &ConsumerOptions::new()).await? {
        for shard in 0..access.stream.shards {
            all.extend(store.list(shard).await?.iter().map(|listed| listed.snapshot));
        }
    }
    Ok(all)
}
